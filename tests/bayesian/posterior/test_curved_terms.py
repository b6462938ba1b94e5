import numpy as np
import pytest
from scenes.worlds import KNOWN, XY, World, split

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore")


def test_two_steps_and_the_posterior_mean_one_thing_by_a_function_of_a_field():
    pm = pytest.importorskip("pymc")
    world = World(gauges=30, farms=8, periods=1)
    data = world.data.assign(rain=np.exp(0.6 * world.data["z"] + world.noise(0.6)), crop=world.noise())
    gauges, farms = split(data, "rain")
    field = bm.fit_field("log(rain) ~ 1", gauges, fixed={"sill": 0.36, "range": 25, "nugget": 0.36}, **XY)
    study = bm.Study("crop ~ rain", farms, field)
    model = bm.joint_model(study, errors="independent", priors={"mean": float(field.params["mean"])})
    given = pm.do(model, {"stations": model["readings"].get_value()})
    rain = np.exp(pm.draw(given["true_value"], 1500, random_seed=0, mode="FAST_COMPILE"))
    assert study.kriged["rain"].mean() == pytest.approx(rain.mean(), rel=0.05)


def test_the_posterior_of_a_curved_term_warns_when_the_gauges_contradict_the_field():
    pytensor = pytest.importorskip("pytensor")
    world = World(gauges=50, farms=4, periods=4)
    data = world.data.assign(rain=world.data["z"] + world.noise(), crop=world.data["z"] + world.noise(0.3))
    gauges, farms = split(data, "rain")
    study = bm.Study(
        "crop ~ rain + I(rain**2)", farms, bm.fit_field("rain ~ 1", gauges, period="year", **KNOWN)
    )
    assert any("At the gauges" in text for text in bm.krige_and_regress(study, calibrate=False).warnings)
    short = {"draws": 20, "tune": 10, "chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        fit = bm.sample_posterior(study, errors="independent", sampler="nuts", **short)
    assert any("At the gauges" in text for text in fit.warnings)
