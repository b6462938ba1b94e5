"""Designs on the user's copies of the rivers and wheat data."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import logit

from bayes_misalign.core.errors import InputError, Log
from bayes_misalign.daily.anomalies import log_anomaly
from bayes_misalign.data.io.reading import read_table
from bayes_misalign.data.table import Table
from bayes_misalign.datasets.simulated import Sample
from bayes_misalign.field.fitting import fit_field
from bayes_misalign.replication.panels import Placebo

RIVERS_REFERENCE = -0.38
# As many as the paper's rivers.
_MOST_SITES = 560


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
        shuffled = self.streams.iloc[rng.permutation(len(self.streams))]
        half = len(self.streams) // 2
        return Sample(
            shuffled.iloc[:half].drop(columns="forest"),
            shuffled.iloc[half:].drop(columns="chloride"),
            "log(chloride) ~ forest",
            {"forest": RIVERS_REFERENCE},
            "forest ~ 1",
            {"lonlat": ("lon", "lat")},
        )


@dataclass(frozen=True)
class AlignedMap:
    """A map with both variables at every site. Each is hidden where the other is kept.

    The truth is the whole table's least-squares slope, and estimates are ratios to it.
    """

    path: Path
    gauges: int | None = None

    def __call__(self, rng: np.random.Generator) -> Sample:
        table = read_table(self.path)
        truth = {"r": float(np.polyfit(table["r"], table["z"], 1)[0])}
        rows = table.iloc[rng.permutation(len(table))[:_MOST_SITES]]
        half = len(rows) // 2
        stations = rows.iloc[half:][: self.gauges].drop(columns="z")
        return Sample(rows.iloc[:half].drop(columns="r"), stations, "z ~ r", truth, "r ~ 1", relative=True)


def read_wheat_placebo(folder: Path) -> Placebo:
    """Wheat yields on the log of rain over each gauge's mean, from counties.csv and stations.csv."""
    if not folder.is_dir():
        raise InputError(f"{folder} must be a folder with counties.csv and stations.csv.")
    gauges = log_anomaly(
        folder / "stations.csv", "sep_jun_mm", station="station", min_periods=20, name="rain"
    )
    rain = fit_field("rain ~ 1", gauges, lonlat=("lon", "lat"), period="year")
    return Placebo(read_table(folder / "counties.csv"), rain)
