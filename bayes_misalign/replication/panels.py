"""Designs on real gauge panels: slopes planted on hidden gauges, and placebos with shuffled years."""

import functools
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from bayes_misalign.core.arrays import distinct_rows
from bayes_misalign.data.periods import Calendar
from bayes_misalign.data.places import Frame
from bayes_misalign.datasets.simulated import Sample
from bayes_misalign.field.fitting import fit_field
from bayes_misalign.field.kriged import Field
from bayes_misalign.inference.regression import Regression
from bayes_misalign.replication.real_outcomes import corn_study, read_file
from bayes_misalign.validation.planting import ErrorLaw, hide, outcomes, within

ERRORS = ErrorLaw(share=0.75, length=150.0, persistence=0.6)
NOISE_TO_SIGNAL = 1.5
SLOPE_SPREAD = 0.7
HEAT = "maximum(x - 29, 0)"
HEAT_BEFORE = f"window({HEAT}, 1, 7)"
OPTIONS = {"lonlat": ("lon", "lat"), "period": "period"}


@dataclass(frozen=True)
class Panel:
    """A real panel's file, its period's column, and its readings by the names that designs give them.

    `first` and `last` bound the periods. `places` is a file of coordinates by station. With `months`, daily
    readings are summed over those months of each year, where none is missing.
    """

    file: str
    period: str
    readings: dict[str, str]
    first: Any = None
    last: Any = None
    places: str | None = None
    months: tuple[int, int] | None = None


YEARLY = "Colorado, yearly rain"
JANUARY = "Colorado, January rain"
TEMPERATURE = "Corn belt, temperature"
EDD = "Corn belt, edd"
RAIN = "Corn belt, rain"
OZONE = "Ozone"
CEARA = "Ceara, seasons"
SIX_PANELS = (YEARLY, JANUARY, TEMPERATURE, EDD, RAIN, OZONE)

PANELS = {
    YEARLY: Panel("colorado_rain/annual.csv", "year", {"annual_mm": "x"}, first=1958),
    JANUARY: Panel("colorado_rain/january.csv", "year", {"rain_mm": "x"}),
    TEMPERATURE: Panel("corn_belt/stations.csv", "year", {"tavg_c": "x"}),
    EDD: Panel("corn_belt/stations.csv", "year", {"edd": "x"}),
    RAIN: Panel("corn_belt/stations.csv", "year", {"rain_mm": "x"}),
    OZONE: Panel("midwest_ozone/daily.csv", "date", {"ozone_ppb": "x"}),
    "Colorado, summer": Panel("colorado_rain/summer.csv", "year", {"rain_mm": "x", "tmax_c": "z"}),
    "Trentino, summer rain": Panel(
        "trentino/daily.csv.gz", "date", {"rain_mm": "x"}, places="trentino/places.csv", months=(4, 9)
    ),
    "England, NO2": Panel(
        "england_air/daily.csv.gz",
        "date",
        {"obs_no2": "x"},
        last="2011-03-31",
        places="england_air/places.csv",
    ),
    "Corn belt, daily heat": Panel(
        "corn_belt/daily.csv.gz", "date", {"tmax_c": "x"}, "2011-01-01", "2012-12-31", "corn_belt/places.csv"
    ),
    CEARA: Panel("ceara/seasons.csv.gz", "year", {"rain_jan_jun_mm": "x"}),
}
# Monitors beside a model's output, in the first and the third quarter of the year.
WITH_PRODUCT = {
    f"England, {name} and its model{season}": Panel(
        "england_air/daily.csv.gz",
        "date",
        {f"obs_{column}": "x", f"aqum_{column}": "product"},
        first=first,
        last=last,
        places="england_air/places.csv",
    )
    for season, (first, last) in (("", (None, "2011-03-31")), (", summer", ("2011-07-01", "2011-09-30")))
    for name, column in {"NO2": "no2", "ozone": "ozone", "PM10": "pm10", "PM2.5": "pm2p5"}.items()
}
WITH_PRODUCT["Valparaiso, daily rain and CHIRPS"] = Panel(
    "valparaiso/daily.csv.gz",
    "date",
    {"rain_mm": "x", "chirps_mm": "product"},
    places="valparaiso/places.csv",
)
PANELS |= WITH_PRODUCT


def _seasons(days: pd.DataFrame, first: int, last: int) -> pd.DataFrame:
    dates = pd.to_datetime(days["period"])
    inside = days.assign(period=dates.dt.year)[dates.dt.month.between(first, last)]
    sums = inside.groupby(["lon", "lat", "period"], as_index=False).agg(x=("x", "sum"), days=("x", "size"))
    return sums[sums["days"] == sums["days"].max()].drop(columns="days")


@functools.cache
def read_panel(folder: Path, name: str) -> pd.DataFrame:
    """A panel's raw readings as x, and z, with each one's gauge by number and period by time."""
    panel = PANELS[name]
    table = read_file(folder, panel.file).rename(columns=panel.readings | {panel.period: "period"})
    if panel.places:
        table = table.merge(read_file(folder, panel.places), on="station")
    table = table[["lon", "lat", "period", *panel.readings.values()]].dropna()
    # Of two gauges at one place, the first serves.
    table = table.drop_duplicates(["lon", "lat", "period"])
    table = table[table["period"] >= panel.first] if panel.first else table
    table = table[table["period"] <= panel.last] if panel.last else table
    table = (_seasons(table, *panel.months) if panel.months else table).reset_index(drop=True)
    codes, labels = pd.factorize(table["period"].astype(str))
    time = Calendar.of(list(labels)).times[codes]
    return table.assign(gauge=distinct_rows(table[["lon", "lat"]].to_numpy())[1], time=time - time.min())


@functools.cache
def _corn_residuals(folder: Path) -> pd.DataFrame:
    """The corn study's residuals, of variance one, by year and by the counties that have every year."""
    study = corn_study(folder)
    residuals = Regression(study.linear, study.regressors).residuals
    table = pd.DataFrame(study.raw, columns=["lon", "lat"]).assign(year=study.rows.period, residual=residuals)
    return table.pivot(index=["lon", "lat"], columns="year", values="residual").dropna() / residuals.std()


def _corn_errors(folder: Path, rows: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    residuals = _corn_residuals(folder)
    counties = residuals.index.to_frame().to_numpy()
    frame = Frame.around(counties, True)
    nearest = KDTree(frame.points(counties)).query(frame.points(rows[["lon", "lat"]].to_numpy()))[1]
    years = rng.permutation(residuals.shape[1])
    return residuals.to_numpy()[nearest, years[rows["time"]]]


def _regions(points: np.ndarray, used: np.ndarray, count: int) -> np.ndarray:
    """Three bands from west to east, each cut from south to north, with equally many `used` points."""
    region = np.zeros(len(points), dtype=int)
    bands = np.array_split(used[np.argsort(points[used, 0])], 3)
    pieces = (
        piece for band in bands for piece in np.array_split(band[np.argsort(points[band, 1])], count // 3)
    )
    for number, members in enumerate(pieces):
        region[members] = number
    return region


@dataclass(frozen=True)
class HiddenGauges:
    """Hide half of a panel's gauges, and plant a slope of 1 on each term of their own readings.

    In a term, Q stands for the readings' lower quartile. With `areas`, a row is the mean over three
    neighbouring hidden gauges. `periods` keeps only that many, from a random start, and `gauges` only that
    many of the gauges that are not hidden. With `regions`, each of that many has its own slope, from N(1,
    0.2^2). With `slopes_vary`, each period has its own, from N(1, 0.7^2), and the errors are halved. With
    `real_errors`, they are the nearest county's corn residuals, with their years shuffled. With
    `first_stage`, the readings have that slope on a variable d, which is endogenous and has the slope of 1.
    """

    folder: Path
    panel: str
    terms: tuple[str, ...] = ("x",)
    effects: str = "gauge + period"
    fields: tuple[str, ...] = ("x ~ 1",)
    periods: int | None = None
    areas: bool = False
    family: str = "gaussian"
    gauges: int | None = None
    regions: int | None = None
    slopes_vary: bool = False
    real_errors: bool = False
    first_stage: float | None = None

    def __call__(self, rng: np.random.Generator) -> Sample:
        table = read_panel(self.folder, self.panel)
        quartile = float(table["x"].quantile(0.25))
        raw = table.groupby("gauge")[["lon", "lat"]].first()
        points = Frame.around(raw.to_numpy(), True).points(raw.to_numpy())
        hidden = hide(len(raw), 0.5, rng)
        if self.periods:
            times = np.unique(table["time"])
            start = rng.choice(times[times + self.periods <= times[-1] + 1])
            table = table[table["time"].between(start, start + self.periods - 1)]
        rows, stations = (table[hidden[table["gauge"]] == side] for side in (True, False))
        if self.gauges:
            stations = stations[
                stations["gauge"].isin(rng.permutation(np.unique(stations["gauge"]))[: self.gauges])
            ]
        # Periods that so few gauges leave unread are left out, as a user would.
        readings = stations["time"].value_counts()
        rows = rows[rows["time"].isin(readings.index[readings >= 3])]
        series = rows.set_index(["gauge", "time"])["x"]

        def earlier(lag: int) -> np.ndarray:
            return series.reindex(pd.MultiIndex.from_arrays([rows["gauge"], rows["time"] - lag])).to_numpy()

        known = {
            "x": rows["x"],
            "z": rows.get("z"),
            "I(x ** 2)": rows["x"] ** 2,
            "I(x < Q)": 1.0 * (rows["x"] < quartile),
        }
        known["lag(x, 1)"] = earlier(1)
        if HEAT in self.terms:
            known[HEAT] = (rows["x"] - 29).clip(lower=0)
            known[HEAT_BEFORE] = np.mean([(earlier(lag) - 29).clip(0) for lag in range(1, 8)], axis=0)
            dates = pd.to_datetime(rows["period"])
            rows = rows.assign(
                month=12 * dates.dt.year + dates.dt.month, gauge_month=12 * rows["gauge"] + dates.dt.month
            )
        rows = (
            rows.filter(["lon", "lat", "period", "gauge", "time", "product", "month", "gauge_month"])
            .assign(**{t: known[t] for t in self.terms})
            .dropna()
        )
        options: dict[str, Any] = {}
        if self.areas:
            rows, options = self._averaged(rows, raw, points, np.flatnonzero(hidden))
        groups = [pd.factorize(rows[name])[0] for name in self.effects.split(" + ")]
        # Terms count alike, whatever their units. A log rate moves by a fifth, and log odds by a half.
        sizes = {term: within(rows[term].to_numpy(), groups).std() for term in self.terms}
        unit = {"poisson": 0.2, "bernoulli": 0.5}.get(self.family, sizes[self.terms[0]])
        slopes = {term: unit / size for term, size in sizes.items()}
        signal = sum(slope * rows[term].to_numpy() for term, slope in slopes.items())
        names = {term: term.replace("Q", repr(quartile)) for term in self.terms}
        right = " + ".join(names.values())
        truth = {names[term]: slope for term, slope in slopes.items()}
        if self.regions:
            rows["region"] = _regions(points, np.unique(rows["gauge"]), self.regions)[rows["gauge"]]
            own = rng.normal(1, 0.2, self.regions)
            signal = signal * own[rows["region"]]
            right = "x:C(region)"
            truth = {f"x:C(region)[{k}]": slope for k, slope in enumerate(own)}
        if self.real_errors:
            errors = _corn_errors(self.folder, rows, rng)
        else:
            errors = ERRORS.draw(points, rows["gauge"].to_numpy(), rows["time"].to_numpy(), rng)
        varying = within(np.asarray(signal), groups)
        errors *= NOISE_TO_SIGNAL * varying.std()
        if self.slopes_vary:
            departures = rng.normal(0, SLOPE_SPREAD, rows["time"].max() + 1)
            errors = errors / 2 + departures[rows["time"]] * varying
        bar = f"| {self.effects}" * (self.periods != 1)
        if self.first_stage:
            signal = rows["d"] = self.first_stage * signal + errors
            own = ERRORS.draw(points, rows["gauge"].to_numpy(), rows["time"].to_numpy(), rng)
            errors = 0.8 * errors + 0.6 * own * errors.std()
            right, bar, truth = "1", f"{bar} | d ~ {right}", {"d": 1.0}
        return Sample(
            rows.drop(columns=list(self.terms)).assign(
                y=outcomes(
                    self.family, np.asarray(signal), errors, 20.0 if self.family == "poisson" else 0.3, rng
                )
            ),
            stations,
            f"y ~ {right} {bar}",
            truth,
            self.fields,
            OPTIONS,
            study_options=options,
            relative=True,
        )

    def _averaged(
        self, rows: pd.DataFrame, raw: pd.DataFrame, points: np.ndarray, hidden: np.ndarray
    ) -> tuple[pd.DataFrame, dict[str, Any]]:
        near = hidden[KDTree(points[hidden]).query(points[hidden], k=3)[1]]
        members = pd.DataFrame({"gauge": np.repeat(hidden, 3), "member": near.ravel()})
        joined = members.merge(rows.rename(columns={"gauge": "member"}), on="member").groupby(
            ["gauge", "period", "time"]
        )
        means = joined[list(self.terms)].mean()[joined.size() == 3].reset_index()
        return means, {"places": members.join(raw, on="member"), "on": "gauge"}


@dataclass(frozen=True)
class Placebo:
    """Pair each year's real outcomes with another year's weather, so that the true slope is zero."""

    counties: pd.DataFrame
    weather: Field = field(repr=False)

    @classmethod
    def of_corn(cls, folder: Path) -> "Placebo":
        """Corn yields outside Nebraska, which irrigates, on degree days above 29 C."""
        counties = read_file(folder, "corn_belt/counties.csv")
        return cls(counties[counties["state"] != "NE"], cls._fit(folder, "corn_belt/stations.csv", "edd"))

    @classmethod
    def of_wheat(cls, folder: Path) -> "Placebo":
        """Wheat yields on raw September to June rain."""
        return cls(
            read_file(folder, "plains_wheat/counties.csv"),
            cls._fit(folder, "plains_wheat/stations.csv", "sep_jun_mm"),
        )

    @staticmethod
    def _fit(folder: Path, name: str, column: str) -> Field:
        # Shuffling the outcomes' years does not change the field, so one fit serves all runs.
        return fit_field(
            f"{column} ~ 1", read_file(folder, name), lonlat=("lon", "lat"), period="year", progressbar=False
        )

    def __call__(self, rng: np.random.Generator) -> Sample:
        # A random cycle, so that no year keeps its own weather.
        order = rng.permutation(np.unique(self.counties["year"]))
        shuffled = self.counties.assign(
            year=self.counties["year"].map(dict(zip(order, np.roll(order, 1), strict=True)))
        )
        term = self.weather.term
        formula = f"log(yield_bu_acre) ~ {term} | fips + year"
        return Sample(shuffled, self.weather.stations.table, formula, {term: 0.0}, fitted=self.weather)
