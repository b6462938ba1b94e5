"""Designs over stretches of time: weather and errors that persist, and a first year's rain."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from bayes_misalign.data.period_labels import Frequency
from bayes_misalign.data.places import Frame
from bayes_misalign.datasets.simulated import Sample
from bayes_misalign.field.exact import grid_field
from bayes_misalign.replication.real_outcomes import read_file
from bayes_misalign.validation.planting import ErrorLaw, hide, within

# The corn belt's readings by their frequency: the file, the period's column and the reading's.
_RECORDS = {
    "day": ("daily.csv.gz", "date", "tmax_c"),
    "month": ("stations_monthly.csv.gz", ["year", "month"], "rain_mm"),
    "year": ("stations.csv", "year", "tavg_c"),
}
_SIMULATED = ErrorLaw(share=0.9, length=300.0, persistence=0.8)

# The fields of `Persistent`, from the frequency on.
PERSISTENT: dict[str, tuple[Any, ...]] = {
    "15 days, errors at 0.9": ("day", 15, 7, 0.9),
    "90 days, errors at 0.9": ("day", 90, 7, 0.9),
    "600 days, errors at 0.97": ("day", 600, 30, 0.97),
    "60 months, errors at 0.95": ("month", 60, 12, 0.95),
    "30 years, a random walk": ("year", 30, 1, 1),
    "200 days, fresh errors": ("day", 200, 7, 0),
    "30 years, fresh errors": ("year", 30, 1, 0),
} | {f"{days} days of weather at 0.8, errors at 0.9": ("day", days, 7, 0.9, True) for days in (15, 30, 90)}


@functools.cache
def _record(folder: Path, frequency: str) -> tuple[np.ndarray, np.ndarray]:
    """The gauges' coordinates, and their readings as (periods, gauges)."""
    file, period, reading = _RECORDS[frequency]
    table = read_file(folder, f"corn_belt/{file}")
    if "lon" not in table:
        table = table.merge(read_file(folder, "corn_belt/places.csv"), on="station")
    table = table.pivot_table(reading, period, ["lon", "lat"])
    return table.columns.to_frame().to_numpy(), table.to_numpy()


@dataclass(frozen=True)
class Persistent:
    """Plant a slope of 1 on a `window` of some `periods`, under errors that have this `persistence`.

    The weather is the corn belt's or, if `simulated`, correlated 0.8 from one period to the next. An `exact`
    field is a grid of 56 cells that each read their nearest gauge; otherwise half the gauges are hidden.
    """

    folder: Path
    frequency: Frequency
    periods: int
    window: int
    persistence: float
    simulated: bool = False
    slopes_vary: bool = False
    exact: bool = False

    def __call__(self, rng: np.random.Generator) -> Sample:
        raw, record = _record(self.folder, self.frequency)
        points = Frame.around(raw, True).points(raw)
        count = self.periods + self.window - 1
        start = rng.integers(len(record) - count + 1)
        values = record[start : start + count]
        time, gauge = np.indices(values.shape).reshape(2, -1)
        if self.simulated:
            values = _SIMULATED.draw(points, gauge, time, rng).reshape(values.shape)
        if self.exact:
            west_south, east_north = np.quantile(raw, [0.05, 0.95], axis=0)
            lon, lat = map(np.linspace, west_south, east_north, (8, 7))
            cells = np.reshape(np.meshgrid(lon, lat), (2, -1)).T
            read = [KDTree(raw[np.isfinite(own)]).query(cells)[1] for own in values]
            values = np.array([own[np.isfinite(own)][at] for own, at in zip(values, read, strict=True)])
            points = Frame.around(raw, True).points(raw := cells)
            time, gauge = np.indices(values.shape).reshape(2, -1)
        table = pd.DataFrame({"lon": raw[gauge, 0], "lat": raw[gauge, 1], "period": time + 1, "gauge": gauge})
        table["x"] = values.ravel()
        table["own"] = pd.DataFrame(values).rolling(self.window).mean().to_numpy().ravel()
        hidden = self.exact | hide(len(raw), 0.5, rng)[gauge]
        rows = table[hidden].dropna()
        time, gauge = rows["period"].to_numpy(), rows["gauge"].to_numpy()
        varying = within(rows["own"].to_numpy(), [pd.factorize(time)[0], pd.factorize(gauge)[0]])
        # A persistence of one would keep the first errors for ever, so a random walk adds up fresh ones.
        errors = ErrorLaw(0.75, 150.0, self.persistence % 1).draw(points, gauge, time, rng)
        errors = pd.Series(errors).groupby(gauge).cumsum().to_numpy() if self.persistence == 1 else errors
        errors = 1.5 * varying.std() * errors
        if self.slopes_vary:
            errors = errors / 2 + rng.normal(0, 0.7, count + 1)[time] * varying
        term = f"window(x, 0, {self.window - 1})" if self.window > 1 else "x"
        options = {"lonlat": ("lon", "lat"), "period": "period", "frequency": self.frequency}
        fitted: Any = None
        if self.exact:
            coords = {"period": np.arange(count) + 1, "lat": lat, "lon": lon}
            grid = xr.DataArray(values.reshape(count, 7, 8), coords, name="x")
            fitted = grid_field(grid, frequency=self.frequency, progressbar=False)
        outcomes = rows.assign(y=rows["own"] + errors).drop(columns=["x", "own"])
        stations = table[~hidden].dropna(subset="x")
        return Sample(
            outcomes, stations, f"y ~ {term} | gauge + period", {term: 1.0}, "x ~ 1", options, fitted
        )


@dataclass(frozen=True)
class FirstYear:
    """Plant a slope of 1 on the log of the rain in the first year of people born at hidden gauges.

    They are born on any day of twelve years, and the field is fitted to the roots of the monthly totals.
    """

    folder: Path
    people: int = 4_000

    def __call__(self, rng: np.random.Generator) -> Sample:
        raw, record = _record(self.folder, "month")
        months = pd.period_range("1990-01", periods=13 * 12, freq="M")
        start = 12 * rng.integers((len(record) - len(months)) // 12 + 1)
        values = record[start : start + len(months)]
        hidden = hide(len(raw), 0.5, rng)
        gauge = rng.choice(np.flatnonzero(hidden), self.people)
        day = rng.integers(12 * 365, size=self.people)
        lengths = months.days_in_month.to_numpy()
        daily = np.repeat(values / lengths[:, None], lengths, axis=0)
        rain = daily[day[:, None] + np.arange(365), gauge[:, None]].sum(axis=1)
        born = months[0].start_time + pd.to_timedelta(day, "D")
        rows = pd.DataFrame({"lon": raw[gauge, 0], "lat": raw[gauge, 1], "gauge": gauge, "cohort": born.year})
        rows = rows.assign(born=born, weaned=born + pd.Timedelta(days=364), y=np.log(rain)).dropna()
        gauge, cohort = rows["gauge"].to_numpy(), pd.factorize(rows["cohort"], sort=True)[0]
        errors = ErrorLaw(0.75, 150.0, 0.6).draw(Frame.around(raw, True).points(raw), gauge, cohort, rng)
        rows["y"] += 1.5 * within(rows["y"].to_numpy(), [pd.factorize(gauge)[0], cohort]).std() * errors
        month, shown = np.nonzero(np.isfinite(values) & ~hidden)
        stations = pd.DataFrame({"lon": raw[shown, 0], "lat": raw[shown, 1], "x": values[month, shown]})
        term = "log(between(x, born, weaned))"
        options = {"lonlat": ("lon", "lat"), "period": "month"}
        stations["month"] = months.astype(str)[month]
        return Sample(rows, stations, f"y ~ {term} | gauge + cohort", {term: 1.0}, "sqrt(x) ~ 1", options)
