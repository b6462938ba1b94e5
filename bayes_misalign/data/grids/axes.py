"""Where a grid's cells lie: its two axes and its projection."""

import functools
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_misalign.core.errors import InputError, require
from bayes_misalign.data.conventions import maps_of_degrees, reach
from bayes_misalign.data.places import Coordinates

_DEGREES = (
    {"lon", "long", "longitude", "degrees_east", "degree_east"},
    {"lat", "latitude", "degrees_north", "degree_north"},
)
_PLANAR = (
    {"x", "easting", "rlon", "projection_x_coordinate", "grid_longitude"},
    {"y", "northing", "rlat", "projection_y_coordinate", "grid_latitude"},
)
_WGS84 = "EPSG:4326"


def _words(array: Any, dim: Any) -> set[str]:
    attrs = array[dim].attrs
    return {str(word).lower() for word in (dim, *map(attrs.get, ("standard_name", "units", "axis")))}


def map_dimensions(array: Any) -> tuple[Any, Any] | None:
    """The dimensions that run east and north, if there are such."""
    found = [
        [dim for dim in array.dims if _words(array, dim) & (degrees | planar)]
        for degrees, planar in zip(_DEGREES, _PLANAR, strict=True)
    ]
    return (found[0][0], found[1][0]) if all(found) and found[0][0] != found[1][0] else None


@dataclass(frozen=True, eq=False)
class Axis:
    """Cells in rising order: their `edges`, and where each is `stored`."""

    edges: np.ndarray
    stored: np.ndarray
    longitude: bool

    @classmethod
    def of(cls, centres: np.ndarray, longitude: bool = False, reaches: np.ndarray | None = None) -> "Axis":
        """From the cells' coordinates, in any order: their centres, unless `reaches` say otherwise."""
        centres, stored = np.unique(centres.astype(float), return_index=True)
        if longitude:
            # A global grid may repeat its first column at the end.
            once = centres < centres[0] + 360 - 1e-6
            centres = centres[once]
            stored = stored[once]
            gaps = np.diff(centres, append=centres[0] + 360)
            if gaps.max() > 1.5 * gaps[-1]:
                # A region that lies across 0 or 180 begins after its widest gap.
                start = int(gaps.argmax()) + 1
                centres = np.r_[centres[start:], centres[:start] + 360]
                stored = np.roll(stored, -start)
        if reaches is not None:
            before, after = reaches[:, stored]
            return cls(np.append(centres - before, centres[-1] + after[-1]), stored, longitude)
        middles = (centres[1:] + centres[:-1]) / 2
        return cls(
            np.r_[2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]], stored, longitude
        )

    def __len__(self) -> int:
        return len(self.stored)

    @property
    def wraps(self) -> bool:
        """Whether it goes round the globe."""
        return self.longitude and bool(np.ptp(self.edges) > 360 - 0.5 * np.diff(self.edges).min())

    def turns(self, values: np.ndarray) -> np.ndarray:
        """The multiple of 360 degrees that brings longitudes nearest to the grid."""
        middle = (self.edges[0] + self.edges[-1]) / 2
        return 360 * np.round((middle - values) / 360) * self.longitude

    def position(self, values: np.ndarray) -> np.ndarray:
        """Coordinates in cells from the first edge, also beyond the ends."""
        cell = np.clip(np.searchsorted(self.edges, values) - 1, 0, len(self) - 1)
        return cell + (values - self.edges[cell]) / np.diff(self.edges)[cell]

    def coordinate(self, positions: np.ndarray) -> np.ndarray:
        """Undo `position`."""
        cell = np.clip(np.floor(positions).astype(int), 0, len(self) - 1)
        return self.edges[cell] + (positions - cell) * np.diff(self.edges)[cell]

    def cut_at(self, others: np.ndarray) -> "Axis":
        """With further edges. It is one cell wider at each end, so that cells beyond are no slivers."""
        own = self.edges if self.wraps else self.coordinate(np.arange(-1.0, len(self) + 2))
        within = others[(others > self.edges[0]) & (others < self.edges[-1])]
        positions = self.position(within)
        edges = np.union1d(own, within[np.abs(positions - positions.round()) > 1e-4])
        return Axis(edges, np.arange(len(edges) - 1), self.longitude)

    def index(self, cells: np.ndarray) -> np.ndarray:
        """Where cells are stored, or -1 beyond the ends."""
        cells = cells % len(self) if self.wraps else cells
        return np.append(self.stored, -1)[np.where((cells >= 0) & (cells < len(self)), cells, -1)]


def _crs_of(array: Any, unit: float) -> Any:
    """The projection that the array's metadata state, if they do. Its coordinates are in `unit` metres."""
    stated = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
    found = {
        name: own.attrs for name, own in array.coords.items() if not own.ndim and stated & set(own.attrs)
    }
    # Such as "plane: x y datum: lat lon", or a single name.
    declared = str(array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping"))
    lists = re.findall(r"(\S+):((?: +[^\s:]+(?![^\s]))+)", declared)
    name = next((name for name, dims in lists if array.dims[-1] in dims.split()), declared)
    if (attrs := found.get(name) or next(iter(found.values()), None)) is None:
        return None
    pyproj = require("pyproj", "grid", "A projected grid")
    try:
        origin = {
            key: unit * float(attrs[key]) for key in ("false_easting", "false_northing") if key in attrs
        }
        return pyproj.CRS.from_cf(attrs | origin)
    except (pyproj.exceptions.CRSError, KeyError, ValueError) as error:
        raise InputError(
            f"The grid's projection could not be read: {error}. Set it with .rio.write_crs()."
        ) from error


@functools.lru_cache(maxsize=16)
def _transformer(source: str, target: str) -> Any:
    return require("pyproj", "grid", "A projected grid").Transformer.from_crs(source, target, always_xy=True)


def _moved(raw: np.ndarray, source: str | None, target: str | None) -> np.ndarray:
    if source is None or target is None or source == target:
        return raw
    moved = np.column_stack(_transformer(source, target).transform(*raw.T))
    # A point that the projection cannot hold is simply far outside.
    return np.where(np.isfinite(moved), moved, 1e12)


@dataclass(frozen=True, eq=False)
class Axes:
    """A grid's geometry. Positions count cells from its south-west corner; ids say where cells are stored."""

    x: Axis
    y: Axis
    crs: str | None
    shape: tuple[int, int]
    # Whether only maps of longitude and latitude say where on the Earth the cells are.
    curvilinear: bool = False

    @classmethod
    def of(cls, array: Any, name: str) -> "Axes":
        """Read them from an array whose last dimensions run north and east."""
        north, east = array.dims[-2:]
        if east not in array.coords or north not in array.coords:
            raise InputError(
                f"The grid {name} has no coordinates along {east} and {north}. A curvilinear grid must be "
                "brought onto longitude and latitude, or onto its projection's x and y, first."
            )
        shape = array.shape[-2:]
        if any(array.sizes[dim] < 2 and reach(array, dim) is None for dim in (north, east)):
            raise InputError(f"The grid {name} is one cell wide, so the size of its cells is unknown.")

        def axis(dim: Any, longitude: bool = False, unit: float = 1.0) -> Axis:
            reaches = reach(array, dim)
            return Axis.of(
                unit * array[dim].to_numpy(), longitude, None if reaches is None else unit * reaches
            )

        rotated = bool(_words(array, east) & {"rlon", "grid_longitude"}) or any(
            own.attrs.get("grid_mapping_name") == "rotated_latitude_longitude"
            for own in array.coords.values()
        )
        if not rotated and _words(array, east) & _DEGREES[0] and _words(array, north) & _DEGREES[1]:
            return cls(axis(east, longitude=True), axis(north), _WGS84, shape)
        unit = 1000.0 if _words(array, east) & {"km", "kilometer", "kilometre", "kilometers"} else 1.0
        if (crs := _crs_of(array, unit)) is None:
            if rotated:
                raise InputError(
                    f"The grid {name} has a rotated pole, but does not say where. Pass its Dataset."
                )
            return cls(axis(east), axis(north), None, shape, bool(maps_of_degrees(array)))
        unit = unit if crs.axis_info[0].unit_name == "metre" else 1.0
        return cls(axis(east, crs.is_geographic, unit), axis(north, unit=unit), crs.to_wkt(), shape)

    @property
    def in_degrees(self) -> bool:
        """Whether the axes are ordinary longitude and latitude."""
        return self.x.longitude and "DERIVINGCONVERSION" not in str(self.crs)

    def cut_by(self, other: "Axes") -> "Axes":
        """Cells that each lie within one of ours and one of another grid's, in the same coordinates."""
        x = self.x.cut_at(other.x.edges + self.x.turns(other.x.edges))
        y = self.y.cut_at(other.y.edges)
        return Axes(x, y, self.crs, (len(y), len(x)))

    def cut_into(self, parts: int) -> "Axes":
        """Each cell as so many each way."""
        x, y = (own.cut_at(own.coordinate(np.arange(parts * len(own)) / parts)) for own in (self.x, self.y))
        return Axes(x, y, self.crs, (len(y), len(x)))

    def own(self, raw: np.ndarray, coordinates: Coordinates) -> np.ndarray:
        """Places in the grid's coordinates. If either states no system, they are taken to share one."""
        if self.curvilinear and coordinates.geographic:
            raise InputError(
                "The grid is curvilinear: it has two-dimensional longitudes and latitudes, and no "
                "projection. Give it one with .rio.write_crs(), or regrid it."
            )
        return _moved(raw, coordinates.crs or (_WGS84 if coordinates.geographic else None), self.crs)

    def theirs(self, positions: np.ndarray, coordinates: Coordinates) -> np.ndarray:
        """Positions in the places' coordinates."""
        own = np.column_stack([self.x.coordinate(positions[:, 0]), self.y.coordinate(positions[:, 1])])
        return _moved(own, self.crs, coordinates.crs or (_WGS84 if coordinates.geographic else None))

    def positions(self, raw: np.ndarray, coordinates: Coordinates) -> np.ndarray:
        """Where places lie, in cells."""
        x, y = self.own(raw, coordinates).T
        return np.column_stack([self.x.position(x + self.x.turns(x)), self.y.position(y)])

    def cells(self, positions: np.ndarray) -> np.ndarray:
        """The cell that holds each position. As in GDAL, an edge belongs to the cell east or south of it."""
        x, y = positions.clip(-1e9, 1e9).round(6).T
        x = np.where(x == len(self.x), x - 0.5, np.floor(x))
        y = np.where(y == 0, 0, np.ceil(y) - 1)
        return np.column_stack([x, y]).astype(int)

    def ids(self, cells: np.ndarray) -> np.ndarray:
        """The cells' ids, or -1 outside the grid."""
        column = self.x.index(cells[:, 0])
        row = self.y.index(cells[:, 1])
        return np.where((column < 0) | (row < 0), -1, row * self.shape[1] + column)

    def areas(self, cells: np.ndarray) -> np.ndarray:
        """The cells' areas, up to a factor."""
        (west, south), (east, north) = (
            (self.x.coordinate(own[:, 0]), self.y.coordinate(own[:, 1])) for own in (cells, cells + 1)
        )
        shrinking = np.cos(np.radians((south + north) / 2)).clip(1e-6) if self.x.longitude else 1.0
        return (east - west) * (north - south) * shrinking

    @property
    def extent(self) -> str:
        """For a message."""
        west, east = self.x.edges[[0, -1]]
        south, north = self.y.edges[[0, -1]]
        return f"{west:.6g} to {east:.6g} east and {south:.6g} to {north:.6g} north"
