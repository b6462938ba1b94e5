"""How much of each cell a polygon covers, exactly."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bayes_misalign.data.geo.coordinates import Coordinates
from bayes_misalign.data.grids.axes import Axes
from bayes_misalign.data.grids.files import needs

_BATCH_CELLS = 2_000_000
# A straight edge in degrees bends under a projection.
_LONGEST_EDGE_DEGREES = 0.05


class Overlap(NamedTuple):
    """Pairs of a shape and a cell, which may lie outside the grid, with the share that is covered."""

    shape: np.ndarray
    cells: np.ndarray
    covered: np.ndarray


def in_cells(shapes: np.ndarray, coordinates: Coordinates, axes: Axes) -> tuple[np.ndarray, np.ndarray]:
    """The shapes' polygons with positions for coordinates, and the shape of each."""
    shapely = needs("shapely")
    parts, owner = shapely.get_parts(shapes, return_index=True)
    real = shapely.area(parts) > 0
    parts = parts[real]
    owner = owner[real]
    if coordinates.geographic and axes.crs is not None and not axes.x.longitude:
        parts = shapely.segmentize(parts, _LONGEST_EDGE_DEGREES)
    corners, part = shapely.get_coordinates(parts, return_index=True)
    x, y = axes.own(corners, coordinates).T
    if axes.x.longitude:
        # A polygon turns as a whole, even where it lies across the grid's seam.
        first = x[np.searchsorted(part, part)]
        x = x + 360 * np.round((first - x) / 360) * (np.abs(first - x) > 180) * (not coordinates.geographic)
        x = x + axes.x.turns(first)
    positions = np.column_stack([axes.x.position(x), axes.y.position(y)])
    # Far outside, only that matters; there the cells need not be listed.
    reach = np.array([len(axes.x), len(axes.y)])
    return shapely.set_coordinates(parts.copy(), positions.clip(-reach, 2 * reach)), owner


def _covered(parts: np.ndarray) -> Overlap:
    shapely = needs("shapely")
    library = needs("exactextract")

    class Polygon(library.Feature):  # type: ignore[name-defined]
        """Binary geometry spares exactextract a round through JSON."""

        def __init__(self, wkb: bytes) -> None:
            super().__init__()
            self.wkb = wkb

        def geometry(self) -> bytes:
            return self.wkb

    class Polygons(library.FeatureSource):  # type: ignore[name-defined]
        def __iter__(self) -> Iterator[Any]:
            return iter(features)

        def count(self) -> int:
            return len(features)

        def srs_wkt(self) -> None:
            return None

    # Each polygon moves to the origin, so that one small window serves them all.
    bounds = shapely.bounds(parts)
    corner = np.floor(bounds[:, :2]).astype(int)
    width, height = (np.ceil(bounds[:, 2:]).astype(int) - corner).max(axis=0).clip(1)
    points, part = shapely.get_coordinates(parts, return_index=True)
    features = list(
        map(Polygon, shapely.to_wkb(shapely.set_coordinates(parts.copy(), points - corner[part])))
    )
    window = library.raster.NumPyRasterSource(np.broadcast_to(np.float32(0), (height, width)))
    found = [
        item["properties"] for item in library.exact_extract(window, Polygons(), ["cell_id", "coverage"])
    ]
    part = np.repeat(np.arange(len(parts)), [len(item["cell_id"]) for item in found])
    row, column = np.divmod(np.concatenate([item["cell_id"] for item in found]).astype(int), width)
    covered = np.concatenate([item["coverage"] for item in found]).astype(float)
    return Overlap(part, corner[part] + np.column_stack([column, height - 1 - row]), covered)


def overlaps(shapes: np.ndarray, coordinates: Coordinates, axes: Axes) -> Iterator[Overlap]:
    """The shapes' cells, in batches that stay small however fine the grid."""
    shapely = needs("shapely")
    parts, owner = in_cells(shapes, coordinates, axes)
    real = shapely.area(parts) > 0
    parts = parts[real]
    owner = owner[real]
    bounds = shapely.bounds(parts)
    batch = np.cumsum((bounds[:, 2:] - bounds[:, :2] + 2).prod(axis=1)) // _BATCH_CELLS
    for members in (np.flatnonzero(batch == number) for number in np.unique(batch)):
        found = _covered(parts[members])
        yield found._replace(shape=owner[members][found.shape])
