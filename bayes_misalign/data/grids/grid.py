"""A grid's values at points and over polygons, by period."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayes_misalign.core.errors import InputError, Log, first_few
from bayes_misalign.core.parallel import run_tasks
from bayes_misalign.core.progress import track
from bayes_misalign.data.geo.coordinates import Coordinates
from bayes_misalign.data.grids.axes import Axes, map_dimensions
from bayes_misalign.data.grids.files import GridLike, chosen, needs, open_variables, unpacked
from bayes_misalign.data.grids.overlap import Overlap, in_cells, overlaps
from bayes_misalign.data.grids.slabs import Means, mean_known, probes
from bayes_misalign.data.grids.steps import Steps, Timing
from bayes_misalign.data.grids.values import Values
from bayes_misalign.data.io.codes import Codes, Missing
from bayes_misalign.data.time.periods import Calendar
from bayes_misalign.data.units import Conversion, conversion, is_water_rate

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
