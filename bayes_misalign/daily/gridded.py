"""`aggregate` on a grid: the same terms and seasons, cell by cell."""

import ast
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_misalign.core.errors import DataWarning, InputError, Log, first_few
from bayes_misalign.core.limits import check_size
from bayes_misalign.core.options import check_choice
from bayes_misalign.core.parallel import run_tasks
from bayes_misalign.core.progress import track
from bayes_misalign.daily.seasons import Seasons
from bayes_misalign.daily.terms import DailyTerm
from bayes_misalign.data.formula.expressions import function_of, walk
from bayes_misalign.data.grids.axes import map_dimensions
from bayes_misalign.data.grids.files import chosen, is_grid, names_grid, open_variables
from bayes_misalign.data.grids.grid import on_map
from bayes_misalign.data.grids.slabs import SLAB_VALUES, as_slice
from bayes_misalign.data.grids.steps import Timing, overlap
from bayes_misalign.data.grids.values import Values, stored
from bayes_misalign.data.io.codes import Codes, Missing
from bayes_misalign.data.io.files import files_in, names_files
from bayes_misalign.data.units import Conversion, conversion, is_water_rate, unit_in_name

_SEARCHED_CELLS = 2_000
_WITH_THRESHOLDS = ("degree_days", "bins", "maximum", "minimum")
_COLDEST_K = 150


def _file_is_grid(source: Any) -> bool:
    """A netCDF file may hold gauges' series instead."""
    first = source[0] if isinstance(source, list | tuple) else source
    try:
        if Path(first).is_dir() and not names_grid(first):
            first = next(own for own in sorted(Path(first).iterdir()) if names_grid(own))
        elif not Path(first).exists():
            first = files_in(first)[0]
        return names_grid(first) and (Path(first).suffix.lower() != ".nc" or bool(open_variables(first)))
    except (InputError, StopIteration):
        return False


def holds_grids(readings: Any) -> bool:
    """Whether `aggregate` was given grids, and not gauges."""
    if hasattr(readings, "data_vars"):
        return any(map(map_dimensions, readings.data_vars.values()))
    if isinstance(readings, Mapping):
        return bool(readings) and all(map(is_grid, readings.values()))
    return hasattr(readings, "dims") or (names_files(readings) and _file_is_grid(readings))


def _arrays(source: Any, variables: Sequence[str]) -> dict[str, Any]:
    """The variables that the terms read, on the same cells and dates."""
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
    try:
        arrays = xr.align(*(on_map(found[name], name) for name in variables), join="exact", copy=False)
    except ValueError as error:
        raise InputError(f"The grids {first_few(variables)} do not have the same cells and dates.") from error
    if any(array.ndim < 3 or array.dims != arrays[0].dims for array in arrays):
        raise InputError(f"aggregate needs {first_few(variables)} by day or month, on the same dimensions.")
    return dict(zip(variables, arrays, strict=True))


def open_daily_grids(
    source: Any, terms: Sequence[DailyTerm], missing: Missing, units: Mapping[str, str], log: Log
) -> tuple[dict[str, Values], Timing]:
    """Each variable in the unit that its name or the user asks for, and their steps."""
    arrays = _arrays(source, list(dict.fromkeys(name for term in terms for name in term.variables)))
    timing = Timing.of(*next((array, name) for name, array in arrays.items()))
    found = {}
    for name, array in arrays.items():
        values = Values.of(array, name, timing.days, Codes.of(missing, name), log)
        readers = [term for term in terms if name in term.variables]
        only_summed = all(isinstance(term.tree, ast.Name) and not term.averaged for term in readers)
        amount = "mm" if only_summed and is_water_rate(values.unit) and not unit_in_name(name) else None
        found[name] = values.in_unit(name, units.get(name, amount), log)
        if (
            found[name].unit
            and conversion(str(found[name].unit), "K") == Conversion()
            and any(_has_low_threshold(term) for term in readers)
        ):
            raise InputError(
                f"The grid {name} is in kelvins, and its term has a threshold that is not. Give "
                f'units={{"{name}": "degC"}} (--units {name}=degC) to convert it.'
            )
    return found, timing


def _has_low_threshold(term: DailyTerm) -> bool:
    """Whether it holds numbers, and none that could be in kelvins or turn them into Celsius."""
    numbers = [
        own for node in walk(term.tree) if isinstance(own := getattr(node, "value", None), int | float)
    ]
    compares = any(
        isinstance(node, ast.Compare) or function_of(node) in _WITH_THRESHOLDS for node in walk(term.tree)
    )
    return (
        compares
        and len(term.variables) <= 2 - (not term.extremes)
        and 0 < max(numbers, default=0) < _COLDEST_K
    )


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
            "aggregate takes a grid whose steps last from a day to a month, and not "
            f"{first_few(timing.calendar.labels, 3)}. "
            'Hours can be made into days with .resample(time="D").'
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

    grids: dict[str, Values]
    terms: Sequence[DailyTerm]

    def _read(self, name: str, steps: np.ndarray, rows: slice) -> tuple[np.ndarray, int]:
        """A slab, and how many of its values were impossible."""
        own = self.grids[name]
        uncoded = own.uncoded(stored(own.array, as_slice(steps), rows))
        values = own.meant(uncoded, own.days[steps, None, None])
        dropped = 0 if values is uncoded else int(np.isnan(values).sum() - np.isnan(uncoded).sum())
        if dropped:
            uncoded = np.where(np.isnan(values), np.nan, uncoded)
        # A few of the cells suffice to show a code that matters.
        some = uncoded[:, :: uncoded[0].size // _SEARCHED_CELLS + 1].ravel()
        own.codes.refuse_suspects(some, name, "the grid", lambda _: "some cells", heaps_from=99.5)
        return values.astype(float).ravel(), dropped

    def __call__(self, task: tuple[np.ndarray, np.ndarray, slice]) -> tuple[dict[str, np.ndarray], int]:
        steps, shares, rows = task
        shape = (rows.stop - rows.start, next(iter(self.grids.values())).array.shape[2])
        sums: dict[str, Any] = {}
        dropped = 0
        parts = min(len(steps), -(-len(steps) * shape[0] * shape[1] * 4 // SLAB_VALUES))
        for own in np.array_split(np.arange(len(steps)), parts):
            slabs = {name: self._read(name, steps[own], rows) for name in self.grids}
            dropped += sum(count for _, count in slabs.values())
            values = {name: slab for name, (slab, _) in slabs.items()}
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
    grids: tuple[dict[str, Values], Timing],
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
    first = next(iter(values.values())).array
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
