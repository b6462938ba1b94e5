"""A study's places among the cells of the grids that it takes as exact."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from bayes_misalign.core.labels import distinct_rows
from bayes_misalign.core.limits import check_size
from bayes_misalign.data.geo.coordinates import Coordinates
from bayes_misalign.data.grids.files import needs
from bayes_misalign.data.grids.grid import Found, Grid, Targets
from bayes_misalign.data.grids.overlap import in_cells
from bayes_misalign.data.grids.rows import check_inside
from bayes_misalign.data.tables.table import Table
from bayes_misalign.field.exact.model import GridField, evenly
from bayes_misalign.study.rows.support import Support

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
