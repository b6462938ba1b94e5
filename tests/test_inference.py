"""Thin networks, and what a table or a validation tells its reader."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore")


def panel(seed, gauges=24, farms=60, periods=30, nugget=0.7):
    """Two independent fields with a sill of 1 and a range of 25, on a square of side 100."""
    rng, count = np.random.default_rng(seed), gauges + farms
    points = rng.uniform(0, 100, (count, 2))
    root = np.linalg.cholesky(np.exp(-cdist(points, points) / 25) + nugget * np.eye(count))
    data = pd.DataFrame(np.tile(points, (periods, 1)), columns=["x", "y"])
    data["t"], data["id"] = np.divmod(np.arange(len(data)), count)
    data["rain"], data["heat"] = ((rng.normal(size=(periods, count)) @ root.T).ravel() for _ in range(2))
    data["noise"], data["shock"] = rng.normal(size=len(data)), rng.normal(size=periods)[data["t"]]
    data["wet_year"] = rng.normal(size=periods)[data["t"]]
    return data.assign(gauge=data["id"] < gauges)


def study_of(formula, data, names=("rain",), nugget=0.7):
    known = {"xy": ("x", "y"), "period": "t", "fixed": {"sill": 1, "range": 25, "nugget": nugget}}
    fields = [bm.fit_field(f"{name} ~ 1", data[data["gauge"]], **known) for name in names]
    return bm.Study(formula, data[~data["gauge"]].drop(columns=["rain", "heat"]), fields)


def test_calibration_on_a_thin_network_leaves_a_right_model_alone():
    slopes = []
    for seed in range(20):
        data = panel(seed)
        data["crop"] = data["rain"] + data["heat"] + 0.3 * data["noise"]
        fit = bm.krige_and_regress(study_of("crop ~ rain + heat | id + t", data, ("rain", "heat")))
        slopes.append(fit.summary()["estimate"].iloc[:2])
    assert np.mean(slopes) == pytest.approx(1, abs=0.1)


def test_the_check_at_the_gauges_is_centred_on_one_for_a_right_model():
    found = []
    for seed in range(20):
        data = panel(seed).assign(crop=lambda d: d["rain"] + 0.3 * d["noise"])
        calibration = bm.krige_and_regress(study_of("crop ~ rain | id + t", data)).diagnostics["calibration"]
        found.append(calibration["matrix"][0][0])
    assert np.mean(found) == pytest.approx(1, abs=0.1)


def yearly_shocks(seed, periods):
    data = panel(seed, gauges=60, periods=periods, nugget=0.05)
    data["rain"] += 2 * data["wet_year"]
    return data.assign(crop=data["rain"] + 2 * data["shock"] + 0.5 * data["noise"], election=data["t"] % 2)


def test_validation_has_the_studys_own_yearly_shocks_and_years():
    data = yearly_shocks(0, 30).query("gauge or t >= 18")
    study = study_of("crop ~ rain | id", data, nugget=0.05)
    own = bm.krige_and_regress(study).summary()["se"].iloc[0]
    table = bm.validate(study, runs=12, methods=["krige"], random_seed=0, progressbar=False)
    assert 0.7 < table["median_se"].item() / own < 1.6


def test_a_control_that_varies_by_year_gets_an_error_that_covers():
    covered = []
    for seed in range(20):
        study = study_of("crop ~ rain + election | id", yearly_shocks(seed, 24), nugget=0.05)
        row = bm.krige_and_regress(study).summary().loc["election"]
        covered.append(row["lower"] <= 0 <= row["upper"])
    assert np.mean(covered) >= 0.8


def test_a_paper_table_does_not_contradict_the_interval():
    fit = bm.krige_and_regress(study_of("crop ~ rain | id", yearly_shocks(1, 10), nugget=0.05))
    row = fit.summary().iloc[0]
    if row["upper"] - row["lower"] > 1.3 * 3.92 * row["se"]:
        assert re.search(r"interval|\[.*,.*\]", bm.paper_table(fit, style="markdown"), re.IGNORECASE)
    else:
        pytest.fail("This sample no longer has a long interval; the case needs another.")


def test_a_hyperprior_in_sample_posterior_works_or_is_refused():
    pm = pytest.importorskip("pymc")
    data = panel(0, farms=20, periods=2).assign(crop=lambda d: d["rain"] + d["noise"])
    study = study_of("crop ~ rain:side", data.assign(side=np.where(data["x"] < 50, "w", "e")))
    with pm.Model():
        slopes = pm.Normal("typical") + pm.HalfNormal("spread") * pm.Normal("gap", shape=2)
        try:
            fit = bm.sample_posterior(
                study, priors={"beta": slopes}, draws=50, random_seed=0, progressbar=False
            )
        except bm.InputError as error:
            assert "moment_likelihood" in str(error) or "outcome_regression" in str(error)
        else:
            assert "spread" in fit.group("posterior")
