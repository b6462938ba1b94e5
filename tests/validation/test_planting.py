import numpy as np
import pytest
from scenes.worlds import KNOWN, QUIET, World, slope, split

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore")


def test_validation_plants_the_studys_own_periods():
    world = World(gauges=60, farms=30, periods=25)
    data = world.data.assign(rain=world.data["z"], crop=world.data["z"] + world.field())
    gauges, farms = split(data, "rain")
    field = bm.fit_field("rain ~ 1", gauges, period="year", **KNOWN)
    study = bm.Study("crop ~ rain", farms[farms["year"] == 2000], field)
    own = slope(bm.krige_and_regress(study), "rain", "se")
    assert bm.validate(study, runs=10, **QUIET)["median_se"].item() > 0.6 * own


def test_validation_matches_each_estimate_with_its_own_truth():
    world = World(gauges=120, farms=80, periods=6)
    data = world.data.assign(rain=world.data["z"], heat=world.field())
    data["sex"] = world.rng.choice(["f", "m"], len(data))
    data["crop"] = data["rain"] + 3 * data["heat"] - 2 * data["rain"] * data["heat"] + world.noise(0.3)
    gauges, farms = split(data, "rain", "heat")
    fields = [bm.fit_field(f"{term} ~ 1", gauges, period="year", **KNOWN) for term in ("rain", "heat")]
    study = bm.Study("crop ~ rain:heat + rain:sex + heat:sex + sex | year", farms, fields)
    assert bm.validate(study, runs=6, **QUIET)["bias"].abs().max() < 1


def test_validation_takes_fields_on_different_periods():
    world = World(gauges=40, farms=30, periods=12)
    step = world.data["year"] - 1990
    data = world.data.assign(year=1990 + step // 3, month=step % 3 + 1, rain=world.data["z"])
    data["heat"] = np.repeat(world.draws(4), 3, axis=0).ravel()
    gauges, farms = split(data.assign(crop=data["rain"] + data["heat"] + world.noise(0.3)), "rain", "heat")
    rain = bm.fit_field("rain ~ 1", gauges, period=["year", "month"], **KNOWN)
    heat = bm.fit_field("heat ~ 1", gauges[gauges["month"] == 1], period="year", **KNOWN)
    study = bm.Study("crop ~ rain + heat | year^month", farms, [rain, heat])
    assert bm.validate(study, runs=2, **QUIET)["failed"].sum() == 0
