"""Where a grid's cells lie: its two axes and its projection."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_misalign.core.errors import InputError
from bayes_misalign.data.geo.coordinates import Coordinates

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
    def of(cls, centres: np.ndarray, longitude: bool = False) -> "Axis":
        """From the cells' centres, in any order."""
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

    def index(self, cells: np.ndarray) -> np.ndarray:
        """Where cells are stored, or -1 beyond the ends."""
        cells = cells % len(self) if self.wraps else cells
        return np.append(self.stored, -1)[np.where((cells >= 0) & (cells < len(self)), cells, -1)]


def _crs_of(array: Any) -> Any:
    """The projection that the array's metadata state, if they do."""
    for item in array.coords.values():
        attrs = item.attrs
        if item.ndim == 0 and {"crs_wkt", "spatial_ref", "grid_mapping_name"} & set(attrs):
            return _parsed(attrs)
    return None


def _parsed(attrs: dict[str, Any]) -> Any:
    pyproj = _pyproj()
    try:
        return pyproj.CRS.from_cf(attrs)
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise InputError(
            f"The grid's projection could not be read: {error}. Set it with .rio.write_crs()."
        ) from error


def _pyproj() -> Any:
    try:
        import pyproj
    except ImportError as error:
        raise InputError(
            'A projected grid needs the "grid" extra: pip install ".[grid]" in a clone.'
        ) from error
    return pyproj


@functools.lru_cache(maxsize=16)
def _transformer(source: str, target: str) -> Any:
    return _pyproj().Transformer.from_crs(source, target, always_xy=True)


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

    @classmethod
    def of(cls, array: Any, name: str) -> "Axes":
        """Read them from an array whose last dimensions run north and east."""
        north, east = array.dims[-2:]
        if east not in array.coords or north not in array.coords:
            raise InputError(
                f"The grid {name} has no coordinates along {east} and {north}. A curvilinear grid must be "
                "brought onto longitude and latitude, or onto its projection's x and y, first."
            )
        if min(array.shape[-2:]) < 2:
            raise InputError(f"The grid {name} is one cell wide, so the size of its cells is unknown.")
        x = array[east].to_numpy()
        y = array[north].to_numpy()
        if _words(array, east) & _DEGREES[0] and _words(array, north) & _DEGREES[1]:
            return cls(Axis.of(x, longitude=True), Axis.of(y), _WGS84, array.shape[-2:])
        if (crs := _crs_of(array)) is None:
            if east == "rlon":
                raise InputError(
                    f"The grid {name} has a rotated pole, but does not say where. Pass its Dataset."
                )
            return cls(Axis.of(x), Axis.of(y), None, array.shape[-2:])
        unit = 1000.0 if "km" in _words(array, east) and crs.axis_info[0].unit_name == "metre" else 1.0
        return cls(Axis.of(x * unit, crs.is_geographic), Axis.of(y * unit), crs.to_wkt(), array.shape[-2:])

    def own(self, raw: np.ndarray, coordinates: Coordinates) -> np.ndarray:
        """Places in the grid's coordinates. If either states no system, they are taken to share one."""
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
