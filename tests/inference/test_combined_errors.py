import numpy as np
import pytest
from scenes.worlds import KNOWN, XY, World, persistent_panel, slope, split

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore")


def test_the_order_of_terms_does_not_change_a_calibrated_slope():
    world = World(gauges=60, farms=60, periods=12)
    data = world.data.assign(rain=5 + world.data["z"] + np.repeat(3 * world.rng.standard_normal(12), 120))
    data["soil"] = world.pattern()
    data["crop"] = (
        data["soil"] + data["rain"] - 0.1 * data["rain"] ** 2 + (data["rain"] > 5) + world.noise(0.3)
    )
    gauges, farms = split(data, "rain", "soil")
    fields = [
        bm.fit_field("rain ~ 1", gauges, period="year", **XY),
        bm.fit_field("soil ~ 1", gauges[gauges["year"] == 1990], **XY),
    ]
    first, second = (
        slope(bm.krige_and_regress(bm.Study(f"crop ~ {terms} | year", farms, fields)), "rain")
        for terms in ("soil + rain + I(rain > 5)", "rain + I(rain > 5) + soil")
    )
    assert first == pytest.approx(second, rel=1e-6)


def test_calibration_keeps_place_effects_when_a_trend_variable_changes_over_time():
    world = World(gauges=60, farms=60, periods=12)
    data = world.data.assign(elevation=world.pattern())
    data["rain"] = 5 + 0.3 * data["elevation"] + data["z"] + 3 * world.pattern()
    gauges, farms = split(data.assign(crop=(data["rain"] > 5) + world.noise(0.3)), "rain")
    field = bm.fit_field("rain ~ elevation", gauges, period="year", **XY)
    steady, moving = (
        slope(bm.krige_and_regress(bm.Study("crop ~ I(rain > 5) | id + year", rows, field)), "I(rain > 5)")
        for rows in (farms, farms.assign(elevation=farms["elevation"] + 1e-9 * (farms["year"] - 1990)))
    )
    assert moving == pytest.approx(steady, rel=1e-4)


def test_a_nearly_singular_calibration_of_several_terms_keeps_its_error_in_bounds():
    world = World(21, gauges=50, farms=60, periods=10)
    data = world.data.assign(rain=world.data["z"], crop=(world.data["z"] >= 0) + world.noise(0.3))
    gauges, farms = split(data, "rain")
    field = bm.fit_field("rain ~ 1", gauges, period="year", **KNOWN)
    study = bm.Study("crop ~ bins(rain, [-1, -0.5, 0, 0.5, 1]) | id + year", farms, field)
    fits = [bm.krige_and_regress(study), bm.krige_and_regress(study, calibrate=False)]
    default, plain = (fit.response("rain", at=[0.6], reference=-0.4)["se"].item() for fit in fits)
    assert default < 10 * plain


def test_a_yearly_field_beside_a_monthly_one_keeps_its_standard_error():
    world = World(gauges=20, farms=150, periods=120)
    step = world.data["year"] - 1990
    data = world.data.assign(year=1990 + step // 6, month=step % 6 + 1, rain=world.data["z"])
    data["heat"], shocks = (np.repeat(world.draws(20), 6, axis=0).ravel() for _ in range(2))
    data["crop"] = data["rain"] + data["heat"] + 2 * shocks + world.noise(0.3)
    gauges, farms = split(data, "rain", "heat")
    rain = bm.fit_field("rain ~ 1", gauges, period=["year", "month"], **KNOWN)
    heat = bm.fit_field("heat ~ 1", gauges[gauges["month"] == 1], period="year", **KNOWN)
    alone = bm.krige_and_regress(bm.Study("crop ~ heat | id + year^month", farms, heat))
    both = bm.krige_and_regress(bm.Study("crop ~ rain + heat | id + year^month", farms, [rain, heat]))
    assert slope(both, "heat", "se") > 0.8 * slope(alone, "heat", "se")


def test_the_spelling_of_periods_does_not_change_a_standard_error():
    gauges, farms = persistent_panel()
    fits = []
    for spell in (str, lambda year: f"{year}/{(year + 1) % 100:02d}"):
        field = bm.fit_field(
            "rain ~ 1", gauges.assign(year=gauges["year"].map(spell)), period="year", **KNOWN
        )
        rows = farms.assign(year=farms["year"].map(spell))
        fits.append(bm.krige_and_regress(bm.Study("crop ~ rain | id + year", rows, field)))
    plain, spelt = (slope(fit, "rain", "se") for fit in fits)
    assert spelt == pytest.approx(plain, rel=1e-6)


@pytest.mark.parametrize("term", ["I(rain / 100)", "log(rain)"])
def test_a_trend_that_drives_any_term_is_warned_of(term):
    world = World(gauges=80, farms=100, periods=1)
    data = world.data.assign(elevation=world.pattern(40))
    data["rain"] = 10 + 2 * data["elevation"] + 0.5 * data["z"]
    gauges, farms = split(data.assign(crop=data["rain"] + world.pattern(40)), "rain")
    field = bm.fit_field("rain ~ elevation", gauges, **XY)
    bare, other = (bm.krige_and_regress(bm.Study(f"crop ~ {own}", farms, field)) for own in ("rain", term))
    assert any("its trend" in text for text in bare.warnings)
    assert any("its trend" in text for text in other.warnings)
