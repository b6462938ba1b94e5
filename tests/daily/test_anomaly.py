import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_misalign as bm

RNG = np.random.default_rng(0)
TABLE = pd.MultiIndex.from_product(
    [range(12), range(1981, 2021), [1, 7]], names=["station", "year", "month"]
).to_frame(index=False)
WET = np.linspace(0.5, 1.5, 40)[TABLE["year"] - 1981]
TABLE["rain"] = (50 + 10 * TABLE["station"]) * TABLE["month"] * WET * RNG.lognormal(0, 0.05, len(TABLE))
JULY = TABLE[TABLE["month"] == 7]


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("difference", lambda x, base: x - base.mean()),
        ("ratio", lambda x, base: x / base.mean()),
        ("log", lambda x, base: np.log(x / base.mean())),
        ("z", lambda x, base: (x - base.mean()) / base.std()),
        ("percentile", lambda x, base: stats.percentileofscore(base, x, "mean")),
    ],
)
def test_each_kind_against_a_baseline_within_months(kind, expected):
    found = bm.anomaly(TABLE, "rain", kind=kind, name="a", baseline=(1981, 2010), within="month")
    for _, own in found.groupby(["station", "month"]):
        np.testing.assert_allclose(own["a"], expected(own["rain"], own["rain"][own["year"] <= 2010]))


def test_a_few_wet_years_do_not_pass_for_the_normal():
    short = JULY[(JULY["station"] != 3) | (JULY["year"] > 2006)]
    found, whole = (
        bm.anomaly(own, "rain", kind="z").query("station == 3 and year > 2006") for own in (short, JULY)
    )
    assert whole["rain_anomaly"].mean() > 1
    np.testing.assert_allclose(found["rain_anomaly"], whole["rain_anomaly"], atol=0.35)
    with pytest.warns(bm.DataWarning, match=r"4 readings have no anomaly.*\(3\)"):
        bm.anomaly(JULY[(JULY["station"] != 3) | (JULY["year"] > 2016)], "rain")


def test_the_log_takes_a_zero_and_says_how():
    found = bm.anomaly(JULY.assign(rain=JULY["rain"].mask(JULY["year"] == 1990, 0.0)), "rain", kind="log")
    assert np.isfinite(found["rain_anomaly"]).all() and "was added" in found.attrs["notes"][0]


def test_months_without_within_are_refused():
    with pytest.raises(bm.InputError, match='within="month"'):
        bm.anomaly(TABLE, "rain")
