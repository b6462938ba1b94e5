"""A design like the studies of heat and deaths: daily counts in summer, with seasonal splines."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_misalign.datasets.simulated import Sample
from bayes_misalign.replication.panels import OPTIONS, read_panel
from bayes_misalign.validation.planting import hide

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
