"""`aggregate` on a grid: the same terms and seasons, cell by cell."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import DataWarning, InputError, Log, first_few
from bayes_misalign.core.options import check_choice
from bayes_misalign.core.parallel import run_tasks
from bayes_misalign.core.progress import track
from bayes_misalign.daily.seasons import Seasons
from bayes_misalign.daily.terms import DailyTerm
from bayes_misalign.data.grids.axes import map_dimensions
from bayes_misalign.data.grids.files import chosen, is_grid, names_grid, open_variables
from bayes_misalign.data.grids.grid import on_map
from bayes_misalign.data.grids.slabs import SLAB_VALUES, as_slice, read
from bayes_misalign.data.grids.steps import grid_calendar, step_dates
from bayes_misalign.data.io.files import files_in, names_files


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


def _steps(array: Any, name: str, frequency: str | None) -> pd.PeriodIndex:
    unit = frequency or grid_calendar(array, name).frequency
    dates = step_dates(array, name)
    steps = None if dates is None else dates.tz_localize(None).to_period("D" if unit == "day" else "M")
    if steps is None or unit not in ("day", "month") or not steps.is_unique:
        raise InputError(
            f"aggregate takes a grid by day or by month, and {name} is by {unit}. Hours can be made into "
            'days with .resample(time="D").'
        )
    return steps


@dataclass(frozen=True, eq=False)
class _Sums:
    """For one period and some rows of cells: each column's sum over the known steps, and their count."""

    arrays: dict[str, Any]
    terms: Sequence[DailyTerm]

    def __call__(self, task: tuple[np.ndarray, slice]) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        steps, rows = task
        cells = (rows.stop - rows.start) * next(iter(self.arrays.values())).shape[2]
        sums: dict[str, Any] = {}
        for own in np.array_split(steps, min(len(steps), -(-len(steps) * cells * 4 // SLAB_VALUES))):
            slabs = {name: read(array, as_slice(own), rows) for name, array in self.arrays.items()}
            shape = next(iter(slabs.values())).shape
            values = {k: v.astype(float).ravel() for k, v in slabs.items()}
            for name, column in (item for term in self.terms for item in term(values).items()):
                days = column.reshape(shape)
                sums[name] = sums.get(name, 0.0) + np.array(
                    [np.nansum(days, axis=0), np.isfinite(days).sum(axis=0)]
                )
        return {name: (total, count) for name, (total, count) in sums.items()}


def _time_axis(labels: pd.DataFrame) -> tuple[str, Any]:
    if "month" in labels:
        return "time", pd.to_datetime(labels.assign(day=1)).to_numpy()
    if "week" in labels:
        return "time", pd.to_datetime(
            [f"{y}-{w}-1" for y, w in labels.to_numpy()], format="%G-%V-%u"
        ).to_numpy()
    return "year", labels["year"].to_numpy()


def aggregate_grid(
    source: Any,
    terms: Sequence[DailyTerm],
    by: str,
    season: Sequence[str] | None,
    frequency: str | None,
    min_share: float,
    progressbar: bool,
    **parallel: Any,
) -> Any:
    """A Dataset with a variable for each column. A gap counts as the mean of its period's other steps."""
    import xarray as xr

    arrays = _arrays(source, list(dict.fromkeys(name for term in terms for name in term.variables)))
    name, first = next(iter(arrays.items()))
    dates = _steps(first, name, frequency)
    height, width = first.shape[1:]
    whole = pd.period_range(dates.min(), dates.max())
    seasons = Seasons.of(whole, by, season)
    log = Log()
    period = seasons.of_step[whole.get_indexer(dates)]
    band = max(SLAB_VALUES // 4 // width, 1)
    bands = [slice(top, min(top + band, height)) for top in range(0, height, band)]
    pairs = list(itertools.product(np.unique(period[period >= 0]), bands))
    results = run_tasks(
        _Sums(arrays, terms), [(np.flatnonzero(period == t), rows) for t, rows in pairs], **parallel
    )
    blank = {variable: np.full(1, np.nan) for variable in arrays}
    names = [(column, term.averaged) for term in terms for column in term(blank)]
    if len(averaged := dict(names)) < len(names):
        raise InputError("Two terms give a column of the same name. Rename one.")
    columns = {column: np.full((len(seasons.lengths), height, width), np.nan) for column in averaged}
    known = short = 0
    for (t, rows), sums in zip(
        pairs, track(results, "Summing the grid", len(pairs), progressbar), strict=True
    ):
        for column, (total, count) in sums.items():
            length = seasons.lengths[t]
            enough = (count >= min_share * length) & (count > 0)
            factor = (1.0 if averaged[column] else length) / count.clip(1)
            columns[column][t, rows] = np.where(enough, total * factor, np.nan)
            known = known + enough.sum()
            short = short + (enough & (count < 0.9 * length)).sum()
    if short > 0.01 * known:
        log.warn(
            f"{short / known:.0%} of the cells' periods lack over a tenth of their steps, which count as the "
            "mean of the others. Raise min_share to leave them empty.",
            DataWarning,
        )
    dim, labels = _time_axis(seasons.labels)
    coords = {key: own for key, own in first.coords.items() if first.dims[0] not in own.dims and key != dim}
    variables = {column: ((dim, *first.dims[1:]), values) for column, values in columns.items()}
    return xr.Dataset(variables, coords | {dim: labels})
