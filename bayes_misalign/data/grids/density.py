"""A raster of population or cropland as the weights of places."""

import numpy as np

from bayes_misalign.core.errors import InputError
from bayes_misalign.data.geo.coordinates import Coordinates
from bayes_misalign.data.grids.files import GridLike, needs
from bayes_misalign.data.grids.grid import Grid
from bayes_misalign.data.grids.overlap import overlaps


def open_density(source: GridLike) -> Grid:
    """Open the option `place_weights`."""
    grid = Grid.of(source, "place_weights")
    if grid.calendar is not None:
        raise InputError(f"The grid in place_weights has {len(grid.calendar):,} periods. Choose one of them.")
    return grid.detached()


def weigh_points(density: Grid, raw: np.ndarray, coordinates: Coordinates) -> tuple[np.ndarray, np.ndarray]:
    """The value in each point's cell, and whether it lies outside the grid."""
    cells = density.axes.cells(density.axes.positions(raw, coordinates))
    return density.masses(cells), 1.0 * (density.axes.ids(cells) < 0)


def weigh_shapes(
    density: Grid, shapes: np.ndarray, centroids: np.ndarray, coordinates: Coordinates
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each shape's mass by exact overlap, its share outside the grid, and its centre of mass."""
    by_area, by_mass = np.zeros((2, len(shapes), 3))
    outside = np.zeros(len(shapes))
    for shape, cells, covered in overlaps(shapes, coordinates, density.axes):
        columns = np.column_stack([np.ones(len(cells)), cells + 0.5])
        for total, weight in ((by_area, covered), (by_mass, covered * density.masses(cells))):
            total += np.column_stack([np.bincount(shape, weight * own, len(shapes)) for own in columns.T])
        outside += np.bincount(shape, covered * (density.axes.ids(cells) < 0), len(shapes))
    held = by_mass[:, 0] > 0
    centres = centroids.copy()
    # A cell's centre may lie outside a small shape, so the centroid only moves as the weights move it.
    weighted, plain = (
        density.axes.theirs(own[held, 1:] / own[held, :1], coordinates) for own in (by_mass, by_area)
    )
    bounds = needs("shapely").bounds(shapes[held])
    centres[held] = np.clip(centroids[held] + weighted - plain, bounds[:, :2], bounds[:, 2:])
    return by_mass[:, 0], np.where(by_area[:, 0] > 0, outside / by_area[:, 0].clip(1e-300), 1.0), centres
