"""Designs on real gauge panels: slopes planted on hidden gauges, and placebos with shuffled years."""

import functools
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from bayes_misalign.core.errors import InputError
from bayes_misalign.data.coordinates import Frame
from bayes_misalign.data.labels import distinct_rows
from bayes_misalign.data.reading import read_table
from bayes_misalign.experiments.designs import Sample
from bayes_misalign.experiments.planting import ErrorLaw, hide, outcomes, within
from bayes_misalign.field.fitting import fit_field
from bayes_misalign.field.model import Field

ERRORS = ErrorLaw(share=0.75, length=150.0, persistence=0.6)
NOISE_TO_SIGNAL = 1.5
OPTIONS = {"lonlat": ("lon", "lat"), "period": "period"}
# Each panel's file, period, first period, and readings.
PANELS: dict[str, tuple[str, str, int | None, dict[str, str]]] = {
    "Colorado, yearly rain": ("colorado_rain/annual.csv", "year", 1958, {"annual_mm": "x"}),
    "Colorado, January rain": ("colorado_rain/january.csv", "year", None, {"rain_mm": "x"}),
    "Corn belt, temperature": ("corn_belt/stations.csv", "year", None, {"tavg_c": "x"}),
    "Corn belt, edd": ("corn_belt/stations.csv", "year", None, {"edd": "x"}),
    "Corn belt, rain": ("corn_belt/stations.csv", "year", None, {"rain_mm": "x"}),
    "Ozone": ("midwest_ozone/daily.csv", "date", None, {"ozone_ppb": "x"}),
    "Colorado, summer": ("colorado_rain/summer.csv", "year", None, {"rain_mm": "x", "tmax_c": "z"}),
}


def _read(folder: Path, name: str) -> pd.DataFrame:
    if not (folder / name).is_file():
        raise InputError(f"The panels experiment needs {name} under --data {folder}.")
    return read_table(folder / name)


@functools.cache
def read_panel(folder: Path, name: str) -> pd.DataFrame:
    """A panel's raw readings as x, and z, with each one's gauge by number and period by time."""
    file, period, first, readings = PANELS[name]
    table = _read(folder, file).rename(columns=readings | {period: "period"})
    table = table[table["period"] >= first] if first else table
    table = table[["lon", "lat", "period", *readings.values()]].dropna().reset_index(drop=True)
    dates = pd.to_datetime(table["period"]) if period == "date" else None
    time = table["period"] if dates is None else (dates - dates.min()).dt.days
    return table.assign(gauge=distinct_rows(table[["lon", "lat"]].to_numpy())[1], time=time - time.min())


@dataclass(frozen=True)
class HiddenGauges:
    """Hide half of a panel's gauges, and plant a slope of 1 on each term of their own readings.

    In a term, Q stands for the readings' lower quartile. With `areas`, a row is the mean over three
    neighbouring hidden gauges. `periods` keeps only that many, from a random start.
    """

    folder: Path
    panel: str
    terms: tuple[str, ...] = ("x",)
    effects: str = "gauge + period"
    fields: tuple[str, ...] = ("x ~ 1",)
    periods: int | None = None
    areas: bool = False
    family: str = "gaussian"

    def __call__(self, rng: np.random.Generator) -> Sample:
        table = read_panel(self.folder, self.panel)
        quartile, raw = float(table["x"].quantile(0.25)), table.groupby("gauge")[["lon", "lat"]].first()
        points, hidden = Frame.around(raw.to_numpy(), True).points(raw.to_numpy()), hide(len(raw), 0.5, rng)
        if self.periods:
            times = np.unique(table["time"])
            start = rng.choice(times[times + self.periods <= times[-1] + 1])
            table = table[table["time"].between(start, start + self.periods - 1)]
        rows, stations = (table[hidden[table["gauge"]] == side] for side in (True, False))
        earlier = rows.set_index(["gauge", "time"])["x"].reindex(
            pd.MultiIndex.from_arrays([rows["gauge"], rows["time"] - 1])
        )
        known = {
            "x": rows["x"],
            "z": rows.get("z"),
            "I(x ** 2)": rows["x"] ** 2,
            "I(x < Q)": 1.0 * (rows["x"] < quartile),
        }
        known["lag(x, 1)"] = earlier.to_numpy()
        rows = (
            rows[["lon", "lat", "period", "gauge", "time"]]
            .assign(**{t: known[t] for t in self.terms})
            .dropna()
        )
        options: dict[str, Any] = {}
        if self.areas:
            rows, options = self._averaged(rows, raw, points, np.flatnonzero(hidden))
        groups = [pd.factorize(rows[name])[0] for name in self.effects.split(" + ")]
        # Terms count alike, whatever their units; a count's log rate moves by a fifth.
        sizes = {term: within(rows[term].to_numpy(), groups).std() for term in self.terms}
        unit = 0.2 if self.family == "poisson" else sizes[self.terms[0]]
        slopes = {term: unit / size for term, size in sizes.items()}
        signal = sum(slope * rows[term].to_numpy() for term, slope in slopes.items())
        errors = ERRORS.draw(points, rows["gauge"].to_numpy(), rows["time"].to_numpy(), rng)
        errors *= NOISE_TO_SIGNAL * within(np.asarray(signal), groups).std()
        bar = f"| {self.effects}" * (self.periods != 1)
        names = {term: term.replace("Q", repr(quartile)) for term in self.terms}
        return Sample(
            rows.drop(columns=list(self.terms)).assign(
                y=outcomes(self.family, np.asarray(signal), errors, 20.0, rng)
            ),
            stations,
            f"y ~ {' + '.join(names.values())} {bar}",
            {names[term]: slope for term, slope in slopes.items()},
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
        counties = _read(folder, "corn_belt/counties.csv")
        return cls(counties[counties["state"] != "NE"], cls._fit(folder, "corn_belt/stations.csv", "edd"))

    @classmethod
    def of_wheat(cls, folder: Path) -> "Placebo":
        """Wheat yields on raw September to June rain."""
        return cls(
            _read(folder, "plains_wheat/counties.csv"),
            cls._fit(folder, "plains_wheat/stations.csv", "sep_jun_mm"),
        )

    @staticmethod
    def _fit(folder: Path, name: str, column: str) -> Field:
        # Shuffling the outcomes' years does not change the field, so one fit serves all runs.
        return fit_field(
            f"{column} ~ 1", _read(folder, name), lonlat=("lon", "lat"), period="year", progressbar=False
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
