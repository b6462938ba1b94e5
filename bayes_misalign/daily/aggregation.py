"""`aggregate`: from daily files to a table of seasons."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import pandas as pd

from bayes_misalign.core.errors import InputError, Log
from bayes_misalign.core.options import check_choice, checked_keywords
from bayes_misalign.daily.gathering import Layout, gather
from bayes_misalign.daily.gridded import aggregate_grid, holds_grids, open_daily_grids
from bayes_misalign.daily.screening import COLUMNS, screen_record
from bayes_misalign.daily.sums import Seasons, Summing
from bayes_misalign.daily.terms import DailyTerm, variables_of
from bayes_misalign.data.conventions import check_unit
from bayes_misalign.data.io.numbers import Missing
from bayes_misalign.data.io.services import UNIT_SETS
from bayes_misalign.data.table import Columns, TableLike, column_names


@checked_keywords
def aggregate(
    readings: TableLike,
    terms: Mapping[str, str],
    *,
    station: str = "station",
    date: Columns = "date",
    places: TableLike = None,
    on: str | None = None,
    lonlat: Sequence[str] | None = None,
    xy: Sequence[str] | None = None,
    by: Literal["year", "season", "month", "week"] = "year",
    season: Sequence[str] | None = None,
    fill: bool = True,
    min_share: float = 0.5,
    screen: Literal["warn", "drop", "off"] = "warn",
    frequency: Literal["day", "month"] | None = None,
    missing: Missing = None,
    units: str | Mapping[str, str] | None = None,
    cores: int = 1,
    scheduler: Any = None,
    progressbar: bool = True,
) -> Any:
    """Transform each day at its gauge, fill the gaps from that day's neighbours, and sum by period.

    Parameters
    ----------
    readings : DataFrame, Dataset, path, folder, pattern or list of paths
        A row for each gauge and day, or month. An absent row is a gap, never a zero. Or a grid: a
        DataArray, a Dataset, its files, or a dict of them by variable. A grid's hours are first made into
        days.
    terms : dict
        Each new column's expression, which is summed: ``"rain_mm"``, ``"rain_mm < 1"``, ``"rain_mm**2"``,
        ``"degree_days(tmin_c, tmax_c, 10, 29)"`` or ``"mean(tmax_c)"``. ``"bins(tmax_c, [25, 30])"`` gives a
        column for each interval from the first edge up, such as ``name_25_30`` and ``name_30_up``.
    station, date : str
        The columns of gauges and dates. A date may be several columns, such as ``["year", "month"]``.
    places : DataFrame, GeoDataFrame or path, optional
        The gauges' coordinates, where the readings lack them.
    on : str, optional
        The column of gauges in `places`, if it is not `station`.
    lonlat, xy : pair of str, optional
        The coordinates' columns; by default lon and lat, if they are there.
    by : {"year", "season", "month", "week"}
        Weeks are those of ISO 8601.
    season : pair of str, optional
        Only these days, such as ``("04-01", "09-30")``. A season over New Year takes the year it ends in.
    fill : bool
        Krige each gap from its neighbours. If False, a gap counts as the mean of the period's other days.
    min_share : float
        A term that was read on a smaller share of a period's days is missing there.
    screen : {"warn", "drop", "off"}
        What to do with readings that the neighbours contradict. Impossible ones are always dropped.
    frequency : {"day", "month"}, optional
        Where the dates alone do not tell.
    missing : list or dict, optional
        As in `fit_field`.
    units : dict or str, optional
        Each variable's unit where its file states none, as in ``{"tmax_c": "K"}``. Values are converted to
        the unit that ends the variable's name or, if there is none, to this one. For NOAA's downloads, as in
        `read_table`.
    cores : int
    scheduler : str or distributed.Client, optional
        Fill and sum on a Dask cluster. Neither this nor `cores` changes the result.
    progressbar : bool

    Returns
    -------
    DataFrame or xarray.Dataset
        The gauge, its coordinates, ``year`` and any ``month`` or ``week``, the terms, and ``share``: the
        least share of days that was read for any term that the row has. `screening` lists what was found
        wrong. A grid gives a Dataset with a variable for each term; its gaps are not filled or screened.
    """
    if not terms:
        raise InputError('Give at least one term, such as {"rain": "rain_mm"}.')
    if isinstance(min_share, bool) or not isinstance(min_share, int | float) or not 0 <= min_share <= 1:
        raise InputError(f"min_share must lie between 0 and 1, not {min_share!r}.")
    # A mistake in these options should not wait for a long read.
    Seasons.of(pd.period_range("2000-01-01", "2002-12-31"), by, season)
    log = Log()
    parsed = [DailyTerm.parse(name, text) for name, text in terms.items()]
    variables = variables_of(parsed)
    for name, unit in units.items() if isinstance(units, Mapping) else ():
        check_choice("variable in units", name, variables)
        check_unit(unit)
    if holds_grids(readings):
        if places is not None:
            raise InputError(
                "A grid is aggregated cell by cell, without places. For those, use sample_grid on the result."
            )
        if isinstance(units, str):
            raise InputError(
                f'For a grid, units gives each variable\'s, as in {{"{variables[0]}": "{units}"}}.'
            )
        grids = open_daily_grids(readings, parsed, missing, units or {}, log)
        options = {"cores": cores, "scheduler": scheduler}
        return aggregate_grid(grids, parsed, by, season, frequency, min_share, progressbar, log, **options)
    layout = Layout(station, column_names("date", date), parsed, lonlat, xy, missing, frequency, units)
    if isinstance(units, str) and units not in UNIT_SETS:
        raise InputError(
            f'units gives each variable\'s, as in {{"{variables[0]}": "{units}"}}, or NOAA\'s set of them.'
        )
    record = gather(readings, layout, places, on or station, log, progressbar)
    seasons = Seasons.of(record.dates, by, season)
    findings = screen_record(record, [pair for term in parsed for pair in term.extremes], screen, log)
    table = Summing(bool(fill), min_share, cores, scheduler, progressbar).table(
        record, parsed, seasons, station, log
    )
    table.attrs.update(seasons.explain(season, log))
    table.attrs.update(warnings=log.warnings, notes=log.notes, screening=Findings(findings))
    return table


class Findings(list):
    """Rows that pandas need not copy each time that it copies their table's attributes."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "Findings":
        return self


def screening(table: pd.DataFrame) -> pd.DataFrame:
    """List what `aggregate` found wrong in the readings.

    Parameters
    ----------
    table : DataFrame
        What `aggregate` returned.

    Returns
    -------
    DataFrame
        A row for each run of readings: ``station``, ``variable``, ``problem``, its ``first`` and ``last``
        date, how many ``readings`` it has, and whether they were ``dropped``.
    """
    if "screening" not in getattr(table, "attrs", {}):
        raise InputError("screening takes the table that aggregate returned.")
    return pd.DataFrame(list(table.attrs["screening"]), columns=COLUMNS)
