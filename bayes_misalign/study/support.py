"""Where a study's rows lie. Each row is a weighted set of points, of which one point is the usual case."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import roots_legendre

from bayes_misalign.core.arrays import distinct_rows, sum_by
from bayes_misalign.core.errors import DataWarning, InputError, check_size
from bayes_misalign.core.options import check_positive
from bayes_misalign.data.grids.files import needs
from bayes_misalign.data.grids.grid import Found, Grid, Targets, in_cells
from bayes_misalign.data.grids.sampling import check_inside, weigh_points, weigh_shapes
from bayes_misalign.data.places import (
    EARTH_RADIUS_KM,
    GEOMETRY,
    Coordinates,
    add_coordinates,
    check_overlap,
    checked_positions,
    geometry_of,
    in_one_piece,
    join_places,
    warn_of_strays,
)
from bayes_misalign.data.table import Keys, Table, TableLike
from bayes_misalign.field.domain import Domain, SpatialField
from bayes_misalign.field.exact import GridField, evenly
from bayes_misalign.field.kriged import gauged

# Polygons and displaced sites as weighted points.

KM_PER_DEGREE = EARTH_RADIUS_KM * np.pi / 180
_FEWEST_CUTS = 3
_MOST_CUTS = 16
_ANGLES = 8


def _cut(
    parts: np.ndarray, owner: np.ndarray, spacing: float, geographic: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The pieces, and the part of each."""
    import shapely

    bounds = shapely.bounds(parts)
    sides = bounds[:, 2:] - bounds[:, :2]
    wanted = np.ceil(3 * np.sqrt(sides.prod(axis=1)) * (0.85 * KM_PER_DEGREE if geographic else 1) / spacing)
    share = shapely.area(parts) / np.bincount(owner, shapely.area(parts))[owner]
    cuts = np.clip(wanted, np.where(share > 0.02, _FEWEST_CUTS, 1), _MOST_CUTS).astype(int)
    part = np.repeat(np.arange(len(parts)), cuts**2)
    cell = np.column_stack(np.divmod(np.arange(len(part)) - np.searchsorted(part, part), cuts[part]))
    size = sides[part] / cuts[part, None]
    corner = bounds[part, :2] + cell * size
    return shapely.intersection(parts[part], shapely.box(*corner.T, *(corner + size).T)), part


def polygon_points(
    shapes: Any, spacing: float | None, geographic: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Cut each part along a grid a third of the stations' spacing wide, or finer, if there are stations.

    Returns each piece's centroid, its area, the position of its shape, and the piece itself.
    """
    import shapely

    shapes = in_one_piece(shapes) if geographic else shapes
    parts, owner = shapely.get_parts(shapely.make_valid(shapes, method="structure"), return_index=True)
    real = shapely.area(parts) > 0
    parts = parts[real]
    owner = owner[real]
    pieces, part = (
        (parts, np.arange(len(parts))) if spacing is None else _cut(parts, owner, spacing, geographic)
    )
    real = shapely.area(pieces) > 0
    raw = shapely.get_coordinates(shapely.centroid(pieces[real]))
    area = shapely.area(pieces[real])
    return raw, area * (np.cos(np.radians(raw[:, 1])) if geographic else 1), owner[part[real]], pieces[real]


def displaced_points(
    raw: np.ndarray, radius: np.ndarray, geographic: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where a site may truly be, if it was moved in a uniform direction by a uniform distance up to `radius`.

    Returns the points, their weights, and the position of the site of each.
    """
    nodes, weights = roots_legendre(3)
    angles = 2 * np.pi * (np.arange(_ANGLES) + np.arange(3)[:, None] / 3) / _ANGLES
    steps = ((nodes[:, None, None] + 1) / 2 * np.stack([np.cos(angles), np.sin(angles)], axis=2)).reshape(
        -1, 2
    )
    owner = np.repeat(np.arange(len(raw)), np.where(radius > 0, len(steps), 1))
    which = np.arange(len(owner)) - np.searchsorted(owner, owner)
    moves = radius[owner, None] * steps[which]
    if geographic:
        moves /= KM_PER_DEGREE * np.column_stack([np.cos(np.radians(raw[owner, 1])), np.ones(len(owner))])
    shares = np.where(radius[owner] > 0, np.repeat(weights / 2 / _ANGLES, _ANGLES)[which], 1.0)
    return raw[owner] + moves, shares, owner


@dataclass(frozen=True, eq=False)
class Support:
    """The rows' places. A place is where, and nothing else.

    Attributes
    ----------
    weights : sparse (places, points)
        Each place's weights add up to one, and its points follow each other.
    raw, source : ndarray
        Each point's coordinates, and the row that gave it.
    centre : (places, 2)
    of_row : ndarray
        Each row's place.
    shapes : ndarray or None
        The piece of a polygon that each point stands for.
    in_cells : ndarray or None
        Where a piece is cut further by an exact grid, the centre of each point's cell.
    """

    weights: sparse.csr_array
    raw: np.ndarray
    source: np.ndarray
    centre: np.ndarray
    of_row: np.ndarray
    shapes: np.ndarray | None = None
    in_cells: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.centre)

    @property
    def pointlike(self) -> bool:
        """Whether every place is one point."""
        return len(self.raw) == len(self)

    @property
    def for_grids(self) -> np.ndarray:
        """Where an exact grid is read for each point."""
        return self.raw if self.in_cells is None else self.in_cells

    def take(self, rows: np.ndarray) -> tuple["Support", np.ndarray]:
        """The support of some rows, and which of these places it keeps."""
        places, of_row = np.unique(self.of_row[rows], return_inverse=True)
        spread = self.weights[places]
        weights = sparse.csr_array((spread.data, np.arange(spread.nnz), spread.indptr))
        points = spread.indices
        shapes = None if self.shapes is None else self.shapes[points]
        in_cells = None if self.in_cells is None else self.in_cells[points]
        return Support(
            weights, self.raw[points], self.source[points], self.centre[places], of_row, shapes, in_cells
        ), places


@dataclass(frozen=True)
class Placing:
    """The options of `Study` that say where rows are."""

    lonlat: Sequence[str] | None
    xy: Sequence[str] | None
    on: Keys | None
    place_weights: str | None
    displacement: float | str | None
    density: Grid | None = None


@dataclass(frozen=True, eq=False)
class Locator:
    """How to find the rows' points: from their own columns or geometry, or from a joined table of places."""

    coordinates: Coordinates
    polygons: bool
    keys: tuple[np.ndarray, np.ndarray] | None
    place_weights: str | None
    displacement: float | str | None
    density: Grid | None

    @classmethod
    def take(
        cls, table: Table, places: TableLike, placing: Placing, like: Coordinates, binding: bool = True
    ) -> "Locator":
        """Join the places, and take the columns that say where the rows are, in coordinates `like` these.

        Unless those are `binding`, they serve only where the rows state none of their own.
        """
        keys = join_places(table, places, placing.on)
        source = table.places if table.places is not None else table
        given = placing.lonlat or placing.xy
        geometry = None if given and all(map(source.has, given)) else geometry_of(source)
        polygons = geometry is not None and bool(geometry.geom_type.isin(["Polygon", "MultiPolygon"]).any())
        if not binding and geometry is not None:
            like = Coordinates(GEOMETRY, bool(geometry.crs.is_geographic), geometry.crs.to_string())
        elif not binding and given:
            like = Coordinates(like.columns, placing.lonlat is not None)
        if geometry is not None and (polygons or keys is not None) and (like.crs or like.geographic):
            source.source = source.source.to_crs(like.crs or 4326)
        if not polygons:
            coordinates = add_coordinates(source, placing.lonlat, placing.xy, like)
        elif source.source.crs.is_geographic == like.geographic:
            coordinates = Coordinates(GEOMETRY, like.geographic, like.crs)
        else:
            raise InputError(
                f"The stations have x/y with no CRS, and {source.name} has degrees. Use one kind."
            )
        if placing.place_weights is not None:
            if keys is None:
                raise InputError("place_weights is a column of places=. For the rows' weights, use weights=.")
            source.add_numbers(placing.place_weights)
        if placing.density is not None and keys is None and not polygons:
            raise InputError(
                "A grid in place_weights weighs polygons, or several points of one place. Give places=."
            )
        if keys is not None:
            source.refuse_missing()
        if isinstance(placing.displacement, str):
            table.add_numbers(placing.displacement)
        elif placing.displacement is not None and placing.displacement != 0:
            check_positive("displacement", placing.displacement)
        return cls(coordinates, polygons, keys, placing.place_weights, placing.displacement, placing.density)

    def _by_density(
        self,
        source: Table,
        raw: np.ndarray,
        shapes: np.ndarray | None,
        area: np.ndarray,
        owner: np.ndarray,
        key: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The points and their weights under a raster. `owner` gives their rows, and `key` the places."""
        assert self.density is not None
        if shapes is None:
            mass, outside = weigh_points(self.density, raw, self.coordinates)
        else:
            mass, outside, raw = weigh_shapes(self.density, shapes, raw, self.coordinates)
        place = key[owner]
        beyond = np.bincount(place, area * outside) / np.bincount(place, area)
        first = np.unique(place, return_index=True)[1]
        check_inside(self.density, Found(beyond, beyond, 0 * beyond), source, raw[first], key)
        if (empty := np.bincount(place, mass) <= 0).all():
            raise InputError(f"The grid in place_weights is zero or empty in all of {source.name}.")
        if empty.any():
            source.log.warn(
                f"The grid in place_weights is zero or empty in rows {source.rows(empty[key])} of "
                f"{source.name}. Those places are weighted by area.",
                DataWarning,
            )
        return raw, np.where(empty[place], area, mass)

    def _places(
        self, table: Table, spacing: float | None
    ) -> tuple[np.ndarray, sparse.csr_array, np.ndarray, np.ndarray, np.ndarray | None]:
        """Each row's place; the places' weights on points; those points; each one's row; and its piece."""
        source = table.places if table.places is not None else table
        if self.polygons:
            geometry = geometry_of(source)
            first, key = distinct_rows(pd.factorize(geometry.to_wkb())[0][:, None])
        else:
            raw = checked_positions(source, self.coordinates)
            first, key = distinct_rows(raw)
        place = key
        if self.keys is not None:
            first = np.arange(len(source))
            key = self.keys[1]
            place = self.keys[0][table.frame.index]
        if self.polygons:
            raw, weight, owner, shapes = polygon_points(
                geometry.to_numpy()[first], spacing, self.coordinates.geographic
            )
            if (flat := np.bincount(owner, minlength=len(first)) == 0).any():
                rows = source.rows(np.isin(np.arange(len(source)), first[flat]))
                raise InputError(f"Rows {rows} of {source.name} have no area, though others are polygons.")
            owner = first[owner]
        else:
            raw = raw[first]
            weight = np.ones(len(first))
            owner = first
            shapes = None
        if self.density is not None:
            raw, weight = self._by_density(source, raw, shapes, weight, owner, key)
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
        return place, matrix, raw, owner, shapes

    def _radii(self, table: Table, domain: Domain) -> np.ndarray:
        given = table.frame[self.displacement] if isinstance(self.displacement, str) else self.displacement
        radius = np.broadcast_to(0.0 if given is None else given, len(table))
        if (radius < 0).any():
            raise InputError(
                f"The displacement is negative in rows {table.rows(radius < 0)} of {table.name}."
            )
        if (wide := radius > domain.diameter / 2).any():
            raise InputError(
                f"The displacement is {radius.max():,.4g} in rows {table.rows(wide)} of {table.name}, though "
                f"the stations span {domain.diameter:,.4g}. Give the radius in {domain.coordinates.unit}."
            )
        return radius

    def support(self, table: Table, fields: Sequence[SpatialField], required: bool = True) -> Support:
        """Find the kept rows' points; unless `required`, far ones are only warned of."""
        kriged = list(gauged(fields).values())
        domain = (kriged or fields)[0].domain
        spacing = kriged[0].spacing if kriged else None
        if spacing is None and self.displacement:
            spacing = fields[0].spacing
        location, of_location, raw, source, shapes = self._places(table, spacing)
        radius = self._radii(table, domain)
        rows, of_row = distinct_rows(np.column_stack([location, radius]))
        spread = of_location[location[rows]]
        place = np.repeat(np.arange(len(rows)), np.diff(spread.indptr))
        raw = raw[spread.indices]
        source = source[spread.indices]
        weight = spread.data
        centre = sum_by(place, weight[:, None] * domain.frame.unwrapped(raw), len(rows))
        for field in kriged:
            if field.domain.coordinates.geographic != self.coordinates.geographic:
                raise InputError("All fields of a study need one kind of coordinates, lon/lat or x/y.")
            check_overlap(table, centre, field.domain.landmarks, field.domain.frame, required)
        if kriged:
            warn_of_strays(table, centre, of_row, domain.landmarks, domain.frame)
        shapes = None if shapes is None or radius.any() else shapes[spread.indices]
        if radius.any():
            raw, shares, site = displaced_points(raw, radius[rows][place], self.coordinates.geographic)
            place = place[site]
            source = source[site]
            weight = weight[site] * shares
        return Support(
            sparse.csr_array((weight, (place, np.arange(len(place))))), raw, source, centre, of_row, shapes
        )


def average_over_places(table: Table, support: Support, controls: set[str], by_point: set[str]) -> None:
    """Settle the columns that only the places hold, and that differ between the places of one key.

    Numbers among `controls` are averaged as the field is. Those that are only read `by_point` may differ.
    """
    if table.places is None:
        return
    places = table.places.copy(table.log)
    first = support.weights.indptr[:-1]
    for name in dict.fromkeys([*table.frame, *table.groups]):
        if table.has(name) or not places.has(name) or name in by_point - controls:
            continue
        numeric = name in table.frame
        places.add_numbers(name) if numeric else places.add_labels(name)
        values = (places.frame[name] if numeric else places.groups[name].cat.codes).to_numpy()[support.source]
        differs = np.maximum.reduceat(values, first) != np.minimum.reduceat(values, first)
        if not differs.any():
            continue
        if name not in controls or name in table.groups:
            raise InputError(
                f"Only {places.name} holds {name!r}, and it differs between the places of rows "
                f"{table.rows(differs[support.of_row])}. Give each row its own value in {table.name}."
            )
        places.refuse_missing()
        table.frame = table.frame.assign(**{name: (support.weights @ values)[support.of_row]})
        table.log.note(f"{name!r} is averaged over each row's places, as the field is.")


# A study's places among the cells of the grids that it takes as exact.

# A cell that is empty in this many periods, spread over the study's, is taken to lie at sea.
_PROBES = 6


def _lattice(fields: Sequence[GridField]) -> Grid:
    """The finest grid, with its cells cut by those of all that share its projection."""
    finest = min(fields, key=lambda field: field.spacing).grid
    others = [
        own.grid.axes for own in fields if own.grid is not finest and own.grid.axes.crs == finest.axes.crs
    ]
    return replace(finest, axes=functools.reduce(lambda axes, other: axes.cut_by(other), others, finest.axes))


def _points_of(support: Support, point: np.ndarray, shares: np.ndarray, on_grids: np.ndarray) -> Support:
    """With each `point` repeated or left out, at these shares of its weight."""
    place = np.repeat(np.arange(len(support)), np.diff(support.weights.indptr))[point]
    weight = support.weights.data[point] * shares
    weights = sparse.csr_array((weight / np.bincount(place, weight)[place], (place, np.arange(len(place)))))
    shapes = None if support.shapes is None else support.shapes[point]
    return Support(
        weights, support.raw[point], support.source[point], support.centre, support.of_row, shapes, on_grids
    )


def as_pieces(support: Support) -> Support:
    """Join the cells of each piece of a polygon again."""
    place = np.repeat(np.arange(len(support)), np.diff(support.weights.indptr))
    first, piece = distinct_rows(np.column_stack([place, support.source, support.raw]))
    shares = np.bincount(piece, support.weights.data) / support.weights.data[first]
    return _points_of(support, first, shares, support.raw[first])


def _by_cell(support: Support, grid: Grid, coordinates: Coordinates, density: Grid | None) -> Support:
    """Each piece of a polygon as the cells that it covers."""
    parts = list(grid.weighted_cells(Targets(support.raw, coordinates, support.shapes, density)))
    piece, cells, weight = (np.concatenate(own) for own in zip(*parts, strict=True))
    # A sliver may cover nothing that can be measured.
    slivers = np.flatnonzero(np.bincount(piece, weight, len(support.raw)) <= 0)
    piece = np.r_[piece, slivers]
    cells = np.vstack([cells, grid.axes.cells(grid.axes.positions(support.raw[slivers], coordinates))])
    weight = np.r_[weight, np.ones(len(slivers))]
    first, pair = distinct_rows(np.column_stack([piece, cells]))
    shares = np.bincount(pair, weight) / np.bincount(piece, weight)[piece[first]]
    first = first[shares > 0]
    centres = grid.axes.theirs(cells[first] + 0.5, coordinates)
    return _points_of(support, piece[first], shares[shares > 0], centres)


def _with_values(support: Support, field: GridField, periods: np.ndarray, table: Table) -> Support:
    """Let the part of a place that has values stand for the part at sea, or beyond the edge."""
    grid = field.grid
    cells = grid.axes.cells(grid.axes.positions(support.for_grids, field.domain.coordinates))
    first, cell = distinct_rows(cells)
    probes = grid.in_cells(cells[first], field.steps(periods[evenly(len(periods), _PROBES)]))
    empty = np.isnan(probes).all(axis=1)[cell]
    stranded = np.repeat(support.weights @ ~empty == 0, np.diff(support.weights.indptr))
    outside = 1.0 * (grid.axes.ids(cells) < 0)
    check_inside(
        grid, Found(probes, outside, stranded), table, support.centre, support.of_row, support.weights
    )
    kept = np.flatnonzero(~empty | stranded)
    return _points_of(support, kept, np.ones(len(kept)), support.for_grids[kept])


def among_cells(
    support: Support, periods: dict[GridField, np.ndarray], density: Grid | None, table: Table
) -> Support:
    """The support with a point in every cell of a polygon. `periods` are those that each grid is read in."""
    fields = list(periods)
    if fields and support.shapes is not None:
        lattice = _lattice(fields)
        coordinates = fields[0].domain.coordinates
        cells = needs("shapely").area(in_cells(support.shapes, coordinates, lattice.axes)[0]).sum()
        size = cells * max(map(len, periods.values()))
        check_size("A study", "points of places times periods", size, "Use sample_grid, or a coarser grid.")
        support = _by_cell(support, lattice, coordinates, density)
    for field, own in periods.items():
        support = _with_values(support, field, own, table)
    return support
