"""A grid's values at points and over polygons, by period."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayes_misalign.core.errors import InputError, Log, first_few
from bayes_misalign.core.work import run_tasks, track
from bayes_misalign.data.conventions import Conversion, conversion, is_water_rate
from bayes_misalign.data.grids.axes import Axes, map_dimensions
from bayes_misalign.data.grids.files import GridLike, chosen, needs, open_variables, unpacked
from bayes_misalign.data.grids.steps import Steps, Timing
from bayes_misalign.data.grids.values import Values, widened
from bayes_misalign.data.io.numbers import Codes, Missing
from bayes_misalign.data.periods import Calendar
from bayes_misalign.data.places import Coordinates

# How much of each cell a polygon covers, exactly.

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


# Reading a grid a slab at a time, so that it need never fit in memory.

SLAB_VALUES = 8_000_000


def slab_shape(array: Any, steps: int, height: int, width: int) -> tuple[int, int, int]:
    """Whole chunks of the file, widened, then heightened, then lengthened until they fill a slab."""
    stored = array.encoding.get("preferred_chunks", {})
    size = [max(array.chunksizes[dim]) if array.chunks else stored.get(dim, 1) for dim in array.dims]
    size = [1] * (3 - len(size)) + size
    if np.prod(size, dtype=float) > 8 * SLAB_VALUES:
        size = [1, 1, 1]
    for axis, whole in ((2, width), (1, height), (0, steps)):
        times = max(SLAB_VALUES // int(np.prod(size)), 1)
        size[axis] *= min(times, -(-whole // size[axis]))
    return size[0], size[1], size[2]


def as_slice(steps: np.ndarray) -> Any:
    """Rising positions as a slice where they follow each other, which files read far faster."""
    return slice(int(steps[0]), int(steps[-1]) + 1) if np.ptp(steps) < len(steps) else steps


def probes(steps: int) -> np.ndarray:
    """A few of a grid's steps, spread over them all, from which its cells' levels are learnt."""
    # At random, since a fixed stride could meet one season, or only the empty years.
    return np.sort(np.random.default_rng(0).permutation(steps)[:60])


def mean_known(values: np.ndarray, otherwise: float = np.nan) -> np.ndarray:
    """The mean along the last axis of the values that are known."""
    count = np.isfinite(values).sum(axis=-1)
    return np.where(count, np.nansum(values, axis=-1) / count.clip(1), otherwise)


@dataclass(frozen=True, eq=False)
class _Tile:
    rows: slice
    columns: slice
    cells: np.ndarray
    weights: sparse.csr_array


@dataclass(frozen=True, eq=False)
class Means:
    """Weighted means of cells, for some steps at a time.

    A cell that is always empty is left out. One that is empty at times takes its own level, plus the mean
    anomaly of the others.
    """

    values: Values
    tiles: list[_Tile]
    count: int
    length: int

    @classmethod
    def of(cls, values: Values, weights: sparse.csr_array, steps: int) -> "Means":
        """`weights` has a row for each mean and a column for each cell's id."""
        array = values.array
        ids, column_of = np.unique(weights.indices, return_inverse=True)
        count = weights.shape[0]
        if not len(ids):
            return cls(values, [], count, steps)
        used = sparse.csr_array((weights.data, column_of, weights.indptr), (count, len(ids))).tocsc()
        row, column = np.divmod(ids, array.shape[-1])
        length, height, width = slab_shape(array, steps, np.ptp(row) + 1, np.ptp(column) + 1)
        tile = row // height * array.shape[-1] + column // width
        order = np.argsort(tile, kind="stable")
        tiles = []
        for own in np.split(order, np.flatnonzero(np.diff(tile[order])) + 1):
            rows, columns = (slice(int(at[own].min()), int(at[own].max()) + 1) for at in (row, column))
            cells = (row[own] - rows.start) * (columns.stop - columns.start) + column[own] - columns.start
            tiles.append(_Tile(rows, columns, cells, used[:, own].tocsr()))
        return cls(values, tiles, count, min(length, max(SLAB_VALUES // count, 1) * 4))

    def _read(self, tile: _Tile, steps: np.ndarray) -> np.ndarray:
        when = [as_slice(steps)] * (self.values.array.ndim == 3)
        return widened(self.values.read(*when, tile.rows, tile.columns).reshape(len(steps), -1).T[tile.cells])

    @cached_property
    def _levels(self) -> list[np.ndarray]:
        """Each tile's cells' usual values, beside those of the cells that are known with them."""
        found = []
        steps = probes(len(self.values.array) if self.values.array.ndim == 3 else 1)
        for tile in self.tiles:
            values = np.hstack(
                [self._read(tile, own) for own in np.array_split(steps, -(-len(steps) // self.length))]
            )
            levels = mean_known(values)
            shares = tile.weights / tile.weights.sum(axis=0).clip(1e-300)
            for _ in range(5):
                known = np.isfinite(values)
                anomalies = tile.weights @ np.where(known, values - levels[:, None], 0.0)
                levels = mean_known(values - shares.T @ (anomalies / (tile.weights @ known).clip(1e-300)))
            found.append(levels)
        return found

    def __call__(self, steps: np.ndarray) -> np.ndarray:
        """The means, (rows of the weights, steps)."""
        total, weight, level, usual, whole = np.zeros((5, self.count, len(steps)))
        gaps = False
        masks = []
        for tile in self.tiles:
            values = self._read(tile, steps)
            sums = tile.weights @ values
            masks.append(np.isfinite(values) if np.isnan(sums).any() else None)
            gaps |= masks[-1] is not None and np.diff(tile.weights.indptr).max() > 1
            total += sums if masks[-1] is None else tile.weights @ np.where(masks[-1], values, 0.0)
            weight += tile.weights.sum(axis=1)[:, None] if masks[-1] is None else tile.weights @ masks[-1]
        means = total / np.where(weight > 0, weight, np.nan)
        if not gaps:
            return means
        weight[:] = 0
        for tile, full, levels in zip(self.tiles, masks, self._levels, strict=True):
            has = np.isfinite(levels)[:, None]
            seen = has if full is None else has & full
            levels = np.nan_to_num(levels)[:, None]
            level += tile.weights @ (seen * levels)
            weight += tile.weights @ seen
            usual += tile.weights @ levels
            whole += tile.weights @ has
        with np.errstate(invalid="ignore"):
            return np.maximum(means + np.nan_to_num(usual / whole - level / weight), self.values.possible[0])


# How many cells away an empty cell may borrow a value.
REACH = 2
# A period needs this share of its steps.
WHOLE = 0.9
# Leaves a shape with no people in it weighted by area.
_TRACE = 1e-100
_PIECES = 2_500
_MOST_CUTS = 100


@dataclass(frozen=True, eq=False)
class Targets:
    """Where values are wanted: at points, or over their `shapes`, weighted by any `density`."""

    raw: np.ndarray
    coordinates: Coordinates
    shapes: np.ndarray | None = None
    density: "Grid | None" = None


class Found(NamedTuple):
    """Values by target and period, or NaN; each target's share outside the grid; and who borrowed a cell."""

    values: np.ndarray
    outside: np.ndarray
    borrowed: np.ndarray


def on_map(array: Any, name: str) -> Any:
    """An array with time, if it has several steps, then north, then east."""
    if (dims := map_dimensions(array)) is None:
        raise InputError(
            f"The grid {name} has the dimensions {first_few(array.dims)}. Name two of them lon and lat, or "
            "x and y."
        )
    if array.dtype.kind not in "biuf":
        raise InputError(f"The grid {name} does not hold numbers.")
    array = array.isel({dim: 0 for dim in array.dims if dim not in dims and array.sizes[dim] == 1})
    if array.ndim > 3:
        others = [dim for dim in array.dims if dim not in dims]
        raise InputError(
            f"The grid {name} runs over {first_few(others)}. Keep only time, as with .isel() or .mean()."
        )
    return unpacked(array).transpose(..., dims[1], dims[0])


def _fine_lattice(shapes: np.ndarray, coordinates: Coordinates, *both: Axes) -> Axes:
    """For grids in different projections: the finer one's cells, cut until a typical shape holds many."""
    held = [np.median(needs("shapely").area(in_cells(shapes[:100], coordinates, own)[0])) for own in both]
    return both[int(np.argmax(held))].cut_into(int(np.clip(np.sqrt(_PIECES / max(held)), 1, _MOST_CUTS)))


@dataclass(frozen=True, eq=False)
class Grid:
    """A gridded variable. `timing` is None if it does not change."""

    name: str
    values: Values
    axes: Axes
    timing: Timing | None
    cores: int = 1
    scheduler: Any = None
    progressbar: bool = True

    @classmethod
    def of(cls, source: GridLike, name: str, missing: Missing = None) -> "Grid":
        """Open and check a grid, without reading more than a sample of its values."""
        array = on_map(chosen(open_variables(source), None, name), name)
        axes = Axes.of(array, name)
        timing = Timing.of(array, name) if array.ndim == 3 else None
        days = timing.days if timing else np.ones(1)
        return cls(name, Values.of(array, name, days, Codes.of(missing, name), Log()), axes, timing)

    @property
    def array(self) -> Any:
        """As it is stored: by time, if it has any, then north, then east."""
        return self.values.array

    @property
    def calendar(self) -> Calendar | None:
        """Its steps' labels."""
        return self.timing.calendar if self.timing else None

    def as_amounts(self) -> "Grid":
        """A rate of water as each step's amount in mm, which can be added up; anything else as it is."""
        if not is_water_rate(self.values.unit):
            return self
        return replace(
            self,
            values=replace(
                self.values, unit="mm", conversion=conversion(str(self.values.unit), "mm") or Conversion()
            ),
        )

    def detached(self) -> "Grid":
        """Safe from later changes to the user's array. What is not in memory is not read."""
        # A broadcast array cannot be written to, and its copy might be huge.
        data = self.array.values if self.array.variable._in_memory else None
        array = self.array.copy(
            deep=False, data=data.copy() if data is not None and all(data.strides) else None
        )
        return replace(self, values=replace(self.values, array=array))

    def steps(self, periods: Calendar | None) -> Steps:
        """Which steps each period reads."""
        if self.timing is None:
            return Steps.of()
        labels = self.timing.calendar.labels
        if periods is None:
            raise InputError(
                f"The grid {self.name} has {len(labels):,} periods. Give period= (--period), or one period "
                "of it."
            )
        steps = Steps.matching(self.timing, periods)
        if not steps.counts.any():
            raise InputError(
                f"The grid {self.name} runs from {labels[0]} to {labels[-1]}, and has none of the periods "
                f"{first_few(periods.labels, 3)}."
            )
        return steps

    def _means(self, weights: sparse.csr_array, steps: Steps) -> np.ndarray:
        """Weighted means of cells, averaged over each period's steps; NaN where too few are known."""
        wanted = np.flatnonzero(steps.members.sum(axis=1))
        means = Means.of(self.values, weights, len(wanted))
        tasks = np.split(wanted, np.flatnonzero(np.diff(wanted // means.length)) + 1) if len(wanted) else []
        results = run_tasks(means, tasks, cores=self.cores, scheduler=self.scheduler)
        shown = self.progressbar and len(tasks) > 1
        total = np.zeros((len(steps.expected), weights.shape[0]))
        count = np.zeros(total.shape, dtype=np.float32 if (steps.members.data == 1).all() else float)
        for own, values in zip(tasks, track(results, f"Reading {self.name}", len(tasks), shown), strict=True):
            periods = np.unique(steps.members[own].indices)
            members = steps.members[own][:, periods].T
            known = np.isfinite(values.T)
            total[periods] += members @ np.where(known, values.T, 0.0)
            count[periods] += members @ known
        total /= np.where((count >= WHOLE * steps.expected[:, None]) & (count > 0), count, np.nan)
        return total.T

    def _matrix(
        self, target: np.ndarray, ids: np.ndarray, weight: np.ndarray, count: int
    ) -> sparse.csr_array:
        inside = ids >= 0
        shape = (count, self.axes.shape[0] * self.axes.shape[1])
        return sparse.csr_array((weight[inside], (target[inside], ids[inside])), shape)

    def in_cells(self, cells: np.ndarray, steps: Steps) -> np.ndarray:
        """The values of single cells, (cells, periods)."""
        count = len(cells)
        return self._means(self._matrix(np.arange(count), self.axes.ids(cells), np.ones(count), count), steps)

    def _cells_under(self, cells: np.ndarray, other: Axes, coordinates: Coordinates) -> np.ndarray:
        """Our cell at the centre of each of some others."""
        return self.axes.cells(self.axes.positions(other.theirs(cells + 0.5, coordinates), coordinates))

    def masses(self, cells: np.ndarray) -> np.ndarray:
        """The cells' values as weights: an empty cell has none."""
        values = np.nan_to_num(self.in_cells(cells, Steps.of())[:, 0])
        if (values < 0).any():
            raise InputError(
                f"The weights in the grid {self.name} go down to {values.min():g}. Mask those cells."
            )
        return values

    def weighted_cells(self, targets: Targets) -> Iterator[Overlap]:
        """The shapes' cells, with weights in place of the covered shares."""
        shapes = targets.shapes
        coordinates = targets.coordinates
        density = targets.density
        assert shapes is not None
        if density is None:
            for part in overlaps(shapes, coordinates, self.axes):
                yield part._replace(covered=part.covered * self.axes.areas(part.cells))
            return
        alike = self.axes.crs == density.axes.crs or (self.axes.in_degrees and density.axes.in_degrees)
        lattice = (
            self.axes.cut_by(density.axes)
            if alike
            else _fine_lattice(shapes, coordinates, self.axes, density.axes)
        )
        for part in overlaps(shapes, coordinates, lattice):
            cells, under = (own._cells_under(part.cells, lattice, coordinates) for own in (self, density))
            share = lattice.areas(part.cells) / density.axes.areas(under) if alike else 1.0
            yield Overlap(part.shape, cells, part.covered * share * (density.masses(under) + _TRACE))

    def _over_shapes(self, targets: Targets, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        count = len(targets.raw)
        none = np.zeros(0, dtype=int)
        whole = np.zeros(count)
        weights = self._matrix(none, none, np.zeros(0), count)
        for shape, cells, weight in self.weighted_cells(targets):
            weights += self._matrix(shape, self.axes.ids(cells), weight, count)
            whole += np.bincount(shape, weight, count)
        outside = 1 - weights.sum(axis=1) / np.where(whole > 0, whole, 1.0)
        return self._means(weights, steps), outside.round(6)

    def _borrow(
        self, values: np.ndarray, positions: np.ndarray, wanted: np.ndarray, steps: Steps
    ) -> np.ndarray:
        """Fill gaps of the `wanted` targets from the nearest cell that has a value; say who took one.

        A cell that has values at other times keeps its own level, and takes only the other's anomaly.
        """
        gaps = np.isnan(values) & wanted[:, None] & (steps.counts >= WHOLE * steps.expected)
        # Where a great many targets all lack a period, the whole map does.
        gaps &= ~gaps.all(axis=0) | (len(values) < 100)
        some = np.flatnonzero(gaps.any(axis=1))
        periods = np.flatnonzero(gaps.any(axis=0))
        borrowed = np.zeros(len(values), dtype=bool)
        if not len(some):
            return borrowed
        moves = np.mgrid[-REACH : REACH + 1, -REACH : REACH + 1].reshape(2, -1).T
        cells = self.axes.cells(positions[some])[:, None] + moves
        distances = np.linalg.norm(cells + 0.5 - positions[some, None], axis=2)
        cells = np.take_along_axis(cells, distances.argsort(axis=1, kind="stable")[..., None], axis=1)
        around = self.in_cells(cells.reshape(-1, 2), steps.only(periods)).reshape(len(some), len(moves), -1)
        if self.timing is not None:
            usual = self.in_cells(cells.reshape(-1, 2), Steps.of(probes(len(self.array)), len(self.array)))
            usual = usual.reshape(len(some), len(moves), -1)
            around = np.maximum(
                around + mean_known(usual[:, :1] - usual, 0.0)[..., None], self.values.possible[0]
            )
        nearest = np.take_along_axis(around, np.isfinite(around).argmax(axis=1)[:, None], axis=1)[:, 0]
        where = np.ix_(some, periods)
        borrowed[some] = (gaps[where] & np.isfinite(nearest)).any(axis=1)
        values[where] = np.where(gaps[where], nearest, values[where])
        return borrowed

    def look_up(self, targets: Targets, steps: Steps, summed: bool = False) -> Found:
        """Each period's mean over its steps or, if `summed`, its total."""
        if summed and (amounts := self.as_amounts()) is not self:
            return amounts.look_up(targets, steps, summed)
        positions = self.axes.positions(targets.raw, targets.coordinates)
        if targets.shapes is None:
            cells = self.axes.cells(positions)
            values = self.in_cells(cells, steps)
            outside = 1.0 * (self.axes.ids(cells) < 0)
        else:
            values, outside = self._over_shapes(targets, steps)
        borrowed = self._borrow(values, positions, outside < 1, steps)
        if summed:
            values *= np.maximum(steps.counts, steps.expected)
        return Found(values, outside, borrowed)


def open_grids(grids: Mapping[str, GridLike] | None, progressbar: bool = True) -> dict[str, Grid]:
    """Open the option `grids`."""
    if grids is None:
        return {}
    if not isinstance(grids, Mapping) or not all(isinstance(name, str) for name in grids):
        raise InputError('grids gives each grid a name, such as {"chirps": "chirps.nc"}.')
    sources = open_variables(grids) if hasattr(grids, "data_vars") else grids
    return {
        name: replace(Grid.of(source, name).detached(), progressbar=progressbar)
        for name, source in sources.items()
    }
