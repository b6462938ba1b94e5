"""Designs on daily readings: seasons, counts, and a curve over lags."""

import functools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import InputError, Log
from bayes_misalign.daily.gathering import Layout, Record, gather
from bayes_misalign.daily.screening import screen_record
from bayes_misalign.daily.sums import Seasons, Summing
from bayes_misalign.daily.terms import DailyTerm
from bayes_misalign.data.places import Frame
from bayes_misalign.datasets.simulated import Sample
from bayes_misalign.estimate.curves import Response
from bayes_misalign.estimate.intervals import combined
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.methods.krige import krige_and_regress
from bayes_misalign.replication.panels import ERRORS, NOISE_TO_SIGNAL, OPTIONS, read_panel
from bayes_misalign.study.study import Study
from bayes_misalign.validation.planting import hide, within

# Designs that start from raw daily files: hide half the gauges, and cut gaps into the others' records.

# Each network's folder, variables and season.
NETWORKS = {
    "Corn belt, days": ("corn_belt", ["tmin_c", "tmax_c", "rain_mm"], ("04-01", "09-30")),
    "Ceara, days": ("ceara", ["rain_mm"], ("01-01", "06-30")),
}
MONTHS_REMOVED = 0.1
TRUE_FROM = 0.97


@functools.cache
def _record(folder: Path, network: str) -> tuple[Record, Seasons]:
    name, variables, season = NETWORKS[network]
    if not (folder / name / "daily.csv.gz").is_file():
        raise InputError(f"The panels experiment needs {name}/daily.csv.gz under --data {folder}.")
    layout = Layout(
        "station", ["date"], [DailyTerm.parse(own, own) for own in variables], None, None, None, None
    )
    record = gather(
        folder / name / "daily.csv.gz", layout, folder / name / "places.csv", "station", Log(), False
    )
    assert record.raw is not None
    # Of two gauges at one place, the first serves.
    record = record.of_gauges(np.sort(np.unique(record.raw, axis=0, return_index=True)[1]))
    screen_record(record, [], "drop", Log())
    return record, Seasons.of(record.dates, "year", season)


@dataclass(frozen=True)
class DailyGauges:
    """Plant slopes on the hidden gauges' own sums, in the seasons that they read nearly whole."""

    folder: Path
    network: str
    terms: tuple[tuple[str, str], ...]

    def _sums(self, record: Record, summing: Summing) -> pd.DataFrame:
        terms = [DailyTerm.parse(*term) for term in self.terms]
        return summing.table(record, terms, _record(self.folder, self.network)[1], "station", Log())

    def __call__(self, rng: np.random.Generator) -> Sample:
        record = _record(self.folder, self.network)[0]
        hidden = hide(len(record.stations), 0.5, rng)
        shown, unseen = (record.of_gauges(np.flatnonzero(hidden == side)) for side in (False, True))
        month = record.dates.asfreq("M").asi8 - record.dates[0].asfreq("M").ordinal
        removed = (rng.random((month.max() + 1, len(shown.stations))) < MONTHS_REMOVED)[month]
        for values in shown.values.values():
            values[removed] = np.nan
        stations = self._sums(shown, Summing())
        rows = self._sums(unseen, Summing(fill=False, min_share=TRUE_FROM))
        rows = rows[rows["year"].map(stations["year"].value_counts()) >= 3]

        names = list(rows.columns[4:-1])
        gauge = pd.Index(unseen.stations).get_indexer(rows["station"].astype(str))
        groups = [gauge, rows["year"].to_numpy() - rows["year"].min()]
        # Terms count alike, whatever their units.
        slopes = {name: 1 / within(rows[name].to_numpy(), groups).std() for name in names}
        signal = rows[names].to_numpy() @ list(slopes.values())
        errors = (
            ERRORS.draw(unseen.points, gauge, groups[1], rng) * NOISE_TO_SIGNAL * within(signal, groups).std()
        )
        return Sample(
            rows[["station", "lon", "lat", "year"]].assign(y=signal + errors),
            stations,
            f"y ~ {' + '.join(names)} | station + year",
            slopes,
            tuple(f"{name} ~ 1" for name in names),
            {"lonlat": ("lon", "lat"), "period": "year", "missing": []},
            relative=True,
        )


# A design like the studies of heat and deaths: daily counts in summer, with seasonal splines.

_SLOPE = 0.02
_USUAL_COUNT = 0.5


@dataclass(frozen=True)
class SummerCounts:
    """Independent Poisson counts at the hidden gauges, from June to August, that rise with the day's heat."""

    folder: Path
    panel: str

    def __call__(self, rng: np.random.Generator) -> Sample:
        table = read_panel(self.folder, self.panel)
        dates = pd.to_datetime(table["period"]).dt
        table = table.assign(year=dates.year, month=dates.month, doy=dates.dayofyear)
        table = table[table["month"].between(6, 8)]
        hidden = hide(table["gauge"].max() + 1, 0.5, rng)[table["gauge"]]
        rows = table[hidden]
        season = 0.1 * np.cos(2 * np.pi * rows["doy"] / 365)
        counts = rng.poisson(_USUAL_COUNT * np.exp(_SLOPE * (rows["x"] - rows["x"].mean()) + season))
        return Sample(
            rows.drop(columns="x").assign(y=counts),
            table[~hidden],
            "y ~ x + bs(doy, df=3):C(year) | gauge^year^month",
            {"x": _SLOPE},
            "x ~ 1",
            OPTIONS,
            relative=True,
        )


# A curve over lags, planted on the daily heat of hidden gauges.

_FORMULA = "y ~ crossbasis(x, lags=7, df=4, lag_df=4) | gauge^month"
_LAGS = np.arange(8)
_HOT = 34.0
_MILD = 18.0
SUMMED = "summed response"


def _curve(heat: np.ndarray | float) -> np.ndarray:
    """A lopsided U that no cross-basis holds exactly."""
    gap = np.asarray(heat) - _MILD
    return np.hypot(gap, 8) + 0.5 * gap


@dataclass(frozen=True)
class LaggedCurve:
    """Its weight halves every two days. The truth is the effect of a hot week against a mild one."""

    folder: Path
    panel: str
    dates: tuple[str, str] | None = None

    def __call__(self, rng: np.random.Generator) -> Sample:
        table = read_panel(self.folder, self.panel)
        if self.dates:
            table = table[table["period"].between(*self.dates)]
            table = table.assign(
                gauge=pd.factorize(table["gauge"])[0], time=table["time"] - table["time"].min()
            )
        raw = table.groupby("gauge")[["lon", "lat"]].first().to_numpy()
        hidden = hide(len(raw), 0.5, rng)[table["gauge"]]
        rows = table[hidden]
        series = rows.set_index(["gauge", "time"])["x"]
        earlier = [
            series.reindex(pd.MultiIndex.from_arrays([rows["gauge"], rows["time"] - lag])) for lag in _LAGS
        ]
        weights = 0.5 ** (_LAGS / 2)
        rows = rows.assign(
            y=weights @ _curve(np.array(earlier)), month=rows["period"].astype(str).str[:7]
        ).dropna()
        month = pd.factorize(rows["month"])[0]
        gauge = rows["gauge"].to_numpy()
        signal = within(rows["y"].to_numpy(), [pd.factorize(month * len(raw) + gauge)[0]])
        errors = ERRORS.draw(Frame.around(raw, True).points(raw), gauge, rows["time"].to_numpy(), rng)
        rows["y"] += NOISE_TO_SIGNAL * signal.std() * errors
        truth = {SUMMED: float(weights.sum() * (_curve(_HOT) - _curve(_MILD)))}
        return Sample(
            rows.drop(columns="x"), table[~hidden], _FORMULA, truth, "x ~ 1", OPTIONS, relative=True
        )


def summed_response(study: Study, seed: int) -> Estimate:
    """Krig-and-regress's response, as a result with that one slope."""
    fit = krige_and_regress(study)
    response = Response(fit.description, "x", {})
    slopes = fit.slopes_at(0.95)
    table = combined(
        slopes.table, slopes.covariance, response.changes(np.array([_HOT]), _MILD, response.lags)
    )
    details = {"method": fit.method, "label": fit.label, "kind": fit.kind, "assumption": "", "outcome": "y"}
    return Estimate(details | {"warnings": fit.warnings, "settings": {}}, table.set_axis([SUMMED]), {})
