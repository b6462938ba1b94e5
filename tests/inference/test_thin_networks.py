import numpy as np
import pytest
from scenes.thin import panel, study_of, yearly_shocks

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore")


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


def test_a_control_that_varies_by_year_gets_an_error_that_covers():
    covered = []
    for seed in range(20):
        study = study_of("crop ~ rain + election | id", yearly_shocks(seed, 24), nugget=0.05)
        row = bm.krige_and_regress(study).summary().loc["election"]
        covered.append(row["lower"] <= 0 <= row["upper"])
    assert np.mean(covered) >= 0.8
