"""`aggregate` on a grid: the same terms and seasons, cell by cell."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_misalign.core.errors import DataWarning, InputError, Log, check_size, first_few
from bayes_misalign.core.options import check_choice
from bayes_misalign.core.work import run_tasks, track
from bayes_misalign.daily.sums import Seasons
from bayes_misalign.daily.terms import DailyTerm, check_terms, unit_for, variables_of
from bayes_misalign.data.conventions import is_water_rate
from bayes_misalign.data.grids.axes import map_dimensions
from bayes_misalign.data.grids.files import chosen, is_grid, names_grid, open_variables
from bayes_misalign.data.grids.grid import SLAB_VALUES, WHOLE, as_slice, mean_known, on_map
from bayes_misalign.data.grids.steps import Timing, overlap
from bayes_misalign.data.grids.values import Values, stored, widened
from bayes_misalign.data.io.files import files_in, names_files
from bayes_misalign.data.io.numbers import Codes, Missing
from bayes_misalign.data.periods import Calendar

_SEARCHED_CELLS = 2_000
# Of a day's hours, and the share of the day that those cover.
_REDUCERS: dict[str, Any] = {
    "minimum": lambda hours, _: np.fmin.reduce(hours),
    "maximum": lambda hours, _: np.fmax.reduce(hours),
    "sum": lambda hours, share: np.nansum(hours, axis=0) / share.round(6),
    "mean": lambda hours, _: mean_known(np.moveaxis(hours, 0, -1)),
}


def holds_grids(readings: Any) -> bool:
    """Whether `aggregate` was given grids, and not gauges. A netCDF file or an archive may hold either."""
    if hasattr(readings, "data_vars"):
        return any(map(map_dimensions, readings.data_vars.values()))
    if isinstance(readings, Mapping):
        return bool(readings) and all(is_grid(own) or names_files(own) for own in readings.values())
    if not names_files(readings):
        return hasattr(readings, "dims")
    first = Path(readings[0] if isinstance(readings, list | tuple) else readings).expanduser()
    try:
        if first.is_dir() and not names_grid(first):
            first = next(filter(names_grid, sorted(first.iterdir())), None) or files_in(first)[0]
        first = first if first.exists() else files_in(first)[0]
        if first.suffix.lower() in (".nc", ".zip") or first.name.lower().endswith((".nc.gz", ".tif.gz")):
            return bool(open_variables(first))
        return names_grid(first)
    except InputError:
        return False


def _arrays(source: Any, variables: Sequence[str]) -> dict[str, Any]:
    """The variables that the terms read, on the same cells."""
    import xarray as xr

    if isinstance(source, Mapping) and not hasattr(source, "data_vars"):
        found = {name: chosen(open_variables(own), None, name) for name, own in source.items()}
    else:
        found = open_variables(source)
    if len(found) == len(variables) == 1 and list(found) == ["value"]:
        # A GeoTIFF has no name of its own.
        found = {variables[0]: found["value"]}
    for name in variables:
        check_choice("variable of the grid", name, found)
    arrays = [on_map(found[name], name) for name in variables]
    if any(array.ndim < 3 or array.dims[1:] != arrays[0].dims[1:] for array in arrays):
        raise InputError(f"aggregate needs {first_few(variables)} by day or month, on the same dimensions.")
    try:
        xr.align(*arrays, join="exact", copy=False, exclude=[array.dims[0] for array in arrays])
    except ValueError as error:
        raise InputError(f"The grids {first_few(variables)} do not have the same cells.") from error
    return dict(zip(variables, arrays, strict=True))


@dataclass(frozen=True, eq=False)
class Variable:
    """A grid's values. If its steps are under a day, `day` has each one's, and `reducer` joins them."""

    name: str
    values: Values
    day: np.ndarray | None = None
    reducer: Any = None

    def _read(self, steps: np.ndarray, rows: slice) -> tuple[np.ndarray, int]:
        own = self.values
        uncoded = own.uncoded(stored(own.array, as_slice(steps), rows))
        values = own.meant(uncoded, own.days[steps, None, None])
        dropped = 0 if values is uncoded else int(np.isnan(values).sum() - np.isnan(uncoded).sum())
        if dropped:
            uncoded = np.where(np.isnan(values), np.nan, uncoded)
        # A few of the cells suffice to show a code that matters.
        some = uncoded[:, :: uncoded[0].size // _SEARCHED_CELLS + 1].ravel()
        own.codes.refuse_suspects(some, self.name, "the grid", lambda _: "some cells", heaps_from=99.5)
        return widened(values), dropped

    def read(self, steps: np.ndarray, rows: slice) -> tuple[np.ndarray, int]:
        """A slab of days or longer steps, and how many of its values were impossible."""
        if self.day is None:
            return self._read(steps, rows)
        found = np.full((len(steps), rows.stop - rows.start, self.values.array.shape[2]), np.nan)
        dropped = 0
        for whole, day in zip(found, steps, strict=True):
            if len(hours := np.flatnonzero(self.day == day)):
                values, count = self._read(hours, rows)
                dropped += count
                covered = np.tensordot(self.values.days[hours], np.isfinite(values), 1)
                whole[:] = np.where(covered >= WHOLE, self.reducer(values, covered.clip(WHOLE)), np.nan)
        return found, dropped


def _reducer(name: str, values: Values, terms: Sequence[DailyTerm], log: Log) -> Any:
    """What a day takes of its hours: by the variable's place in degree_days, its name, or its metadata."""
    lows, highs = ({pair[side] for term in terms for pair in term.extremes} for side in (0, 1))
    if name in lows & highs:
        raise InputError(f'Give the hours of {name} twice, as in {{"tmin_c": path, "tmax_c": path}}.')
    low = name in lows or re.match("(?i)t(as|emp)?_?min|mn2t", name)
    high = name in highs or re.match("(?i)t(as|emp)?_?max|mx2t", name)
    summed = values.adds_up(name) and not is_water_rate(values.unit)
    word = "minimum" if low else "maximum" if high else "sum" if summed else "mean"
    log.note(f"Each day of {name} is the {word} of its hours, by the file's own clock.")
    return _REDUCERS[word]


def open_daily_grids(
    source: Any, terms: Sequence[DailyTerm], missing: Missing, units: Mapping[str, str], log: Log
) -> tuple[dict[str, Variable], Timing]:
    """Each variable in the unit that its name or the user asks for, and their common steps."""
    arrays = _arrays(source, variables_of(terms))
    timings = {name: Timing.of(array, name) for name, array in arrays.items()}
    hourly = {
        name: own.intervals
        for name, own in timings.items()
        if own.intervals is not None and own.days.mean() < 0.9
    }
    days = {name: np.floor(own.mean(axis=0)).astype(int) for name, own in hourly.items()}
    for name, day in days.items():
        if np.bincount(day - day.min(), timings[name].days).max() < WHOLE:
            raise InputError(
                f"The grid {name} has only some hours of each day, which do not add up to a period."
            )
    shared = [own for name, own in timings.items() if name not in hourly]
    if not shared:
        every = np.arange(min(map(np.min, days.values())), max(map(np.max, days.values())) + 1)
        labels = pd.to_datetime(every, unit="D").strftime("%Y-%m-%d")
        shared = [Timing(Calendar.of(list(labels), frequency="day"), np.array([every, every + 1.0]))]
    timing = shared[0]
    daily = timing.days.mean() < 1.5
    if any(own.calendar.labels != timing.calendar.labels for own in shared) or (hourly and not daily):
        raise InputError(f"The grids {first_few(arrays)} do not have the same dates.")
    found = {}
    for name, array in arrays.items():
        values = Values.of(array, name, timings[name].days, Codes.of(missing, name), log)
        values = values.in_unit(name, unit_for(name, values.unit, units, terms), log)
        check_terms(name, values.unit, terms, daily)
        found[name] = Variable(name, values)
        if name in days and timing.intervals is not None:
            day = pd.Index(np.floor(timing.intervals.mean(axis=0)).astype(int)).get_indexer(days[name])
            found[name] = Variable(name, values, day, _reducer(name, values, terms, log))
    return found, timing


def _members(
    timing: Timing, by: str, season: Sequence[str] | None, frequency: str | None
) -> tuple[Seasons, sparse.csc_array, np.ndarray]:
    """The periods, each step's share in each, and how many steps a whole one has."""
    ordering = timing.calendar.ordering
    unit = frequency or (timing.calendar.frequency if timing.labelled else None)
    if unit in ("day", "month") and ordering is not None and ordering.dates is not None:
        dates = ordering.dates.to_period("D" if unit == "day" else "M")
        if dates.is_unique:
            whole = pd.period_range(dates.min(), dates.max())
            seasons = Seasons.of(whole, by, season)
            return seasons, _indicators(seasons)[whole.get_indexer(dates)].tocsc(), seasons.lengths
    if timing.intervals is None or not 0.9 <= timing.days.mean() < 28:
        raise InputError(
            "aggregate takes a grid whose steps last up to a month, and not "
            f"{first_few(timing.calendar.labels, 3)}."
        )
    days = np.arange(np.floor(timing.intervals.min()), np.ceil(timing.intervals.max()))
    seasons = Seasons.of(pd.PeriodIndex.from_ordinals(days.astype(int), freq="D"), by, season)
    members = overlap(timing.intervals, np.array([days, days + 1]))[0] @ _indicators(seasons)
    absent = (seasons.lengths - timing.days @ members).clip(0) / timing.days.mean()
    return seasons, members.tocsc(), members.sum(axis=0) + absent


def _indicators(seasons: Seasons) -> sparse.csr_array:
    step = np.flatnonzero(seasons.of_step >= 0)
    shape = (len(seasons.of_step), len(seasons.lengths))
    return sparse.csr_array((np.ones(len(step)), (step, seasons.of_step[step])), shape)


@dataclass(frozen=True, eq=False)
class _Sums:
    """For one period and some rows of cells: each column's sum over the known steps, and their count."""

    grids: dict[str, Variable]
    terms: Sequence[DailyTerm]

    def __call__(self, task: tuple[np.ndarray, np.ndarray, slice]) -> tuple[dict[str, np.ndarray], int]:
        steps, shares, rows = task
        shape = (rows.stop - rows.start, next(iter(self.grids.values())).values.array.shape[2])
        sums: dict[str, Any] = {}
        dropped = 0
        parts = min(len(steps), -(-len(steps) * shape[0] * shape[1] * 4 // SLAB_VALUES))
        for own in np.array_split(np.arange(len(steps)), parts):
            slabs = {name: grid.read(steps[own], rows) for name, grid in self.grids.items()}
            dropped += sum(count for _, count in slabs.values())
            values = {name: slab.ravel() for name, (slab, _) in slabs.items()}
            for name, column in (item for term in self.terms for item in term(values).items()):
                days = column.reshape(len(own), -1)
                known = np.isfinite(days)
                both = [
                    np.einsum("t,tc->c", shares[own], part) for part in (np.where(known, days, 0.0), known)
                ]
                sums[name] = sums.get(name, 0.0) + np.reshape(both, (2, *shape))
        return sums, dropped


def _time_axis(labels: pd.DataFrame) -> tuple[str, Any]:
    if "month" in labels:
        return "time", pd.to_datetime(labels.assign(day=1)).to_numpy()
    if "week" in labels:
        return "time", pd.to_datetime(
            [f"{y}-{w}-1" for y, w in labels.to_numpy()], format="%G-%V-%u"
        ).to_numpy()
    return "year", labels["year"].to_numpy()


def aggregate_grid(
    grids: tuple[dict[str, Variable], Timing],
    terms: Sequence[DailyTerm],
    by: str,
    season: Sequence[str] | None,
    frequency: str | None,
    min_share: float,
    progressbar: bool,
    log: Log,
    **parallel: Any,
) -> Any:
    """A Dataset with a variable for each column. A gap counts as the mean of its period's other steps."""
    import xarray as xr

    values, timing = grids
    first = next(iter(values.values())).values.array
    height, width = first.shape[1:]
    seasons, members, lengths = _members(timing, by, season, frequency)
    blank = {variable: np.full(1, np.nan) for variable in values}
    names = [(column, term.averaged) for term in terms for column in term(blank)]
    if len(averaged := dict(names)) < len(names):
        raise InputError("Two terms give a column of the same name. Rename one.")
    size = len(lengths) * height * width * len(names)
    check_size(
        "aggregate on a grid", "periods times cells times terms", size, "Cut out a region with .sel()."
    )
    members.sort_indices()
    band = max(SLAB_VALUES // 4 // width, 1)
    bands = [slice(top, min(top + band, height)) for top in range(0, height, band)]
    pairs = list(itertools.product(np.flatnonzero(np.diff(members.indptr)), bands))
    tasks = [(members[:, [t]].indices, members[:, [t]].data, rows) for t, rows in pairs]
    results = track(
        run_tasks(_Sums(values, terms), tasks, **parallel), "Summing the grid", len(pairs), progressbar
    )
    columns = {column: np.full((len(lengths), height, width), np.nan) for column in averaged}
    known = short = impossible = 0
    for (t, rows), (sums, dropped) in zip(pairs, results, strict=True):
        impossible += dropped
        for column, (total, count) in sums.items():
            enough = (count >= min_share * lengths[t] - 1e-9) & (count > 0)
            factor = (1.0 if averaged[column] else lengths[t]) / np.where(enough, count, 1.0)
            columns[column][t, rows] = np.where(enough, total * factor, np.nan)
            known += enough.sum()
            short += (enough & (count < 0.9 * lengths[t])).sum()
    if impossible:
        log.note(f"Dropped {impossible:,} impossible values of the grid, such as negative rain.")
    if short > 0.01 * known:
        log.warn(
            f"{short / known:.0%} of the cells' periods lack over a tenth of their steps, which count as the "
            "mean of the others. Raise min_share to leave them empty.",
            DataWarning,
        )
    dim, labels = _time_axis(seasons.labels)
    coords = {key: own for key, own in first.coords.items() if first.dims[0] not in own.dims and key != dim}
    attrs = seasons.explain(season, log)
    methods = {
        column: {"cell_methods": f"time: {'mean' if own else 'sum'}"} for column, own in averaged.items()
    }
    variables = {name: ((dim, *first.dims[1:]), own, attrs | methods[name]) for name, own in columns.items()}
    return xr.Dataset(variables, coords | {dim: labels}, {"comment": " ".join(log.notes)})
