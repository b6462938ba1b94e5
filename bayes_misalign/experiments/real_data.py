"""Designs on the user's copies of the rivers and wheat data."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import logit

from bayes_misalign.core.errors import InputError, Log
from bayes_misalign.data.tables import Table
from bayes_misalign.data.transforms import log_anomaly
from bayes_misalign.experiments.designs import Sample
from bayes_misalign.field.fitting import fit_field
from bayes_misalign.field.model import Field

RIVERS_REFERENCE = -0.38


@dataclass(frozen=True)
class Rivers:
    """The paper's exercise: hide the covariate at half of the streams and the outcome at the rest."""

    streams: pd.DataFrame

    @classmethod
    def read(cls, path: Path) -> "Rivers":
        """Read Rivers.csv as the R package SpReg ships it, and keep the paper's 558 streams."""
        table = Table(path, "rivers", Log())
        for name in ("LON_DD", "LAT_DD", "FOR_NLCD", "CL"):
            table.add_numbers(name)
        table.drop_missing()
        kept = table.frame[table.frame["FOR_NLCD"] < 100]
        columns = {"lon": -kept["LON_DD"].abs(), "lat": kept["LAT_DD"], "chloride": kept["CL"]}
        return cls(pd.DataFrame(columns | {"forest": logit(kept["FOR_NLCD"] / 100)}))

    def __call__(self, rng: np.random.Generator) -> Sample:
        shuffled, half = self.streams.iloc[rng.permutation(len(self.streams))], len(self.streams) // 2
        return Sample(
            shuffled.iloc[:half].drop(columns="forest"),
            shuffled.iloc[half:].drop(columns="chloride"),
            "log(chloride) ~ forest",
            {"forest": RIVERS_REFERENCE},
            "forest ~ 1",
            {"lonlat": ("lon", "lat")},
        )


@dataclass(frozen=True)
class WheatPlacebo:
    """Pair each year's yields with another year's rain, so that the true slope is zero."""

    counties: pd.DataFrame
    rain: Field = field(repr=False)

    @classmethod
    def read(cls, folder: Path) -> "WheatPlacebo":
        """Read counties.csv and stations.csv, and fit the field once: shuffling years does not change it."""
        if not folder.is_dir():
            raise InputError(f"{folder} must be a folder with counties.csv and stations.csv.")
        gauges = log_anomaly(
            folder / "stations.csv", "sep_jun_mm", station="station", min_periods=20, name="rain"
        )
        table = Table(folder / "counties.csv", "counties", Log())
        for name in ("lon", "lat", "year", "yield_bu_acre"):
            table.add_numbers(name)
        table.add_labels("fips")
        return cls(table.frame, fit_field("rain ~ 1", gauges, lonlat=("lon", "lat"), period="year"))

    def __call__(self, rng: np.random.Generator) -> Sample:
        years = np.unique(self.counties["year"])
        # A random cycle, so that no year keeps its own rain.
        order = rng.permutation(years)
        shuffled = self.counties.assign(
            year=self.counties["year"].map(dict(zip(order, np.roll(order, 1), strict=True)))
        )
        formula = "log(yield_bu_acre) ~ rain | fips + year"
        return Sample(shuffled, self.rain.stations.table, formula, {"rain": 0.0}, fitted=self.rain)
