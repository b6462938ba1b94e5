"""A curve over lags, planted on the daily heat of hidden gauges."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_misalign.data.geo.coordinates import Frame
from bayes_misalign.datasets.simulated import Sample
from bayes_misalign.estimate.intervals import combined
from bayes_misalign.estimate.response import Response
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.methods.krige import krige_and_regress
from bayes_misalign.replication.panels import ERRORS, NOISE_TO_SIGNAL, OPTIONS, read_panel
from bayes_misalign.study.study import Study
from bayes_misalign.validation.planting import hide, within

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
