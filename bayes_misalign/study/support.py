"""Where a study's rows lie. Each row is a weighted set of points, of which one point is the usual case."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_misalign.core.errors import InputError
from bayes_misalign.core.options import check_positive
from bayes_misalign.data.coordinates import (
    GEOMETRY,
    Coordinates,
    add_coordinates,
    check_overlap,
    checked_positions,
    geometry_of,
    warn_of_strays,
)
from bayes_misalign.data.labels import distinct_rows
from bayes_misalign.data.tables import Table
from bayes_misalign.field.model import Field
from bayes_misalign.study.shapes import displaced_points, polygon_points


@dataclass(frozen=True, eq=False)
class Support:
    """Rows that share their points and trend variables form a unit.

    Attributes
    ----------
    weights : sparse (units, points)
        Each unit's weights add up to one.
    raw : (points, 2)
    trends : list of (points, terms)
        Each field's trend design.
    place, centre : ndarray
        Each unit's place, by number, and its mean coordinates.
    of_row : ndarray
        Each row's unit.
    """

    weights: sparse.csr_array
    raw: np.ndarray
    trends: list[np.ndarray]
    place: np.ndarray
    centre: np.ndarray
    of_row: np.ndarray

    @property
    def pointlike(self) -> bool:
        """Whether every unit is one point."""
        return len(self.raw) == len(self.place)


@dataclass(frozen=True, eq=False)
class Locator:
    """How to find the rows' points: from their own columns or geometry, or from a joined table of places."""

    coordinates: Coordinates
    polygons: bool
    keys: tuple[np.ndarray, np.ndarray] | None
    place_weights: str | None
    displacement: float | str | None

    @classmethod
    def take(
        cls,
        table: Table,
        like: Coordinates,
        names: tuple[Sequence[str] | None, Sequence[str] | None],
        keys: tuple[np.ndarray, np.ndarray] | None,
        place_weights: str | None,
        displacement: float | str | None,
    ) -> "Locator":
        """Take the columns that say where the rows are; `names` holds lonlat and xy."""
        source, given = table.places if table.places is not None else table, names[0] or names[1]
        geometry = None if given and all(map(source.has, given)) else geometry_of(source)
        polygons = geometry is not None and bool(geometry.geom_type.isin(["Polygon", "MultiPolygon"]).any())
        if geometry is not None and (polygons or keys is not None) and (like.crs or like.geographic):
            source.source = source.source.to_crs(like.crs or 4326)
        if polygons:
            if source.source.crs.is_geographic != like.geographic:
                raise InputError(
                    f"The stations have x/y with no CRS, and {source.name} has degrees. Use one kind."
                )
            coordinates = Coordinates(GEOMETRY, like.geographic, like.crs)
        else:
            coordinates = add_coordinates(source, *names, like)
        if place_weights is not None:
            if keys is None:
                raise InputError("place_weights is a column of places=. For the rows' weights, use weights=.")
            source.add_numbers(place_weights)
        if keys is not None:
            source.refuse_missing()
        if isinstance(displacement, str):
            table.add_numbers(displacement)
        elif displacement is not None and displacement != 0:
            check_positive("displacement", displacement)
        return cls(coordinates, polygons, keys, place_weights, displacement)

    def _places(
        self, table: Table, spacing: float
    ) -> tuple[np.ndarray, sparse.csr_array, np.ndarray, np.ndarray]:
        """Each row's place; the places' weights on points; those points; and the row that each came from."""
        source = table.places if table.places is not None else table
        if self.polygons:
            geometry = geometry_of(source)
            first, key = distinct_rows(pd.factorize(geometry.to_wkb())[0][:, None])
        else:
            raw = checked_positions(source, self.coordinates)
            first, key = distinct_rows(raw)
        place = key
        if self.keys is not None:
            first, key, place = np.arange(len(source)), self.keys[1], self.keys[0][table.frame.index]
        if self.polygons:
            raw, weight, owner = polygon_points(
                geometry.to_numpy()[first], spacing, self.coordinates.geographic
            )
            if (flat := np.bincount(owner, minlength=len(first)) == 0).any():
                rows = source.rows(np.isin(np.arange(len(source)), first[flat]))
                raise InputError(f"Rows {rows} of {source.name} have no area, though others are polygons.")
            owner = first[owner]
        else:
            raw, weight, owner = raw[first], np.ones(len(first)), first
        if self.place_weights is not None:
            sizes = source.frame[self.place_weights].to_numpy()
            if (bad := (sizes < 0) | (np.bincount(key, sizes)[key] <= 0)).any():
                raise InputError(
                    f"{self.place_weights!r} is negative, or zero for a whole place, in rows "
                    f"{source.rows(bad)} of {source.name}."
                )
            weight = weight / np.bincount(owner, weight)[owner] * sizes[owner]
        matrix = sparse.csr_array(
            (weight / np.bincount(key[owner], weight)[key[owner]], (key[owner], np.arange(len(raw))))
        )
        matrix.eliminate_zeros()
        return place, matrix, raw, owner

    def support(self, table: Table, fields: Sequence[Field], required: bool = True) -> Support:
        """Find the kept rows' points; unless `required`, far ones are only warned of."""
        place, of_place, raw, owner = self._places(table, fields[0].spacing)
        radius = np.broadcast_to(
            table.frame[self.displacement]
            if isinstance(self.displacement, str)
            else self.displacement or 0.0,
            len(table),
        )
        if (radius < 0).any():
            raise InputError(
                f"The displacement is negative in rows {table.rows(radius < 0)} of {table.name}."
            )
        designs = [(field.stations.design, field.stations.coordinates.columns) for field in fields]
        names = {
            name for design, own in designs for f in design.factors for name in f.variables if name not in own
        }
        varying = [table.frame[n] if n in table.frame else table.groups[n].cat.codes for n in sorted(names)]
        rows, of_row = distinct_rows(np.column_stack([place, radius, *varying]))
        spread = of_place[place[rows]]
        unit, point, weight = (
            np.repeat(np.arange(len(rows)), np.diff(spread.indptr)),
            spread.indices,
            spread.data,
        )
        frame, raw = fields[0].stations.frame, raw[point]
        centre = np.column_stack([np.bincount(unit, weight * column) for column in frame.unwrapped(raw).T])
        for field in fields:
            if field.stations.coordinates.geographic != self.coordinates.geographic:
                raise InputError("All fields of a study need one kind of coordinates, lon/lat or x/y.")
            check_overlap(table, centre, field.stations.gauge_raw, field.stations.frame, required)
        warn_of_strays(table, centre, of_row, fields[0].stations.gauge_raw, frame)
        if radius.any():
            raw, shares, site = displaced_points(raw, radius[rows][unit], self.coordinates.geographic)
            unit, point, weight = unit[site], point[site], weight[site] * shares
        at_points = table.copy(table.log)
        at_points.frame, at_points.groups = table.frame.iloc[rows[unit]], table.groups.iloc[rows[unit]]
        if table.places is not None:
            _take_by_point(at_points, table.places.copy(table.log), names, owner[point])
        weights = sparse.csr_array((weight, (unit, np.arange(len(unit)))))
        return Support(
            weights, raw, [f.stations.site_trend(at_points, raw) for f in fields], place[rows], centre, of_row
        )


def _take_by_point(table: Table, places: Table, names: set[str], rows: np.ndarray) -> None:
    """A trend variable that only the places hold is taken at each of their points."""
    for name in (name for name in names if not table.has(name)):
        if name in table.frame:
            places.add_numbers(name)
            table.frame = table.frame.assign(**{name: places.frame[name].to_numpy()[rows]})
        else:
            places.add_labels(name, named=True)
            table.groups = table.groups.assign(**{name: places.groups[name].array[rows]})
    places.refuse_missing()
