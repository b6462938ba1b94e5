"""Effects of a place by a stretch of time are taken out at the gauges too."""

import numpy as np
import pytest
from scenes.worlds import XY, World, slope, split

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore")


def seasonal_study(effects, first=1990):
    """Each place has a level of its own in each spell, which no neighbour can predict."""
    world = World(gauges=60, farms=60, periods=40)
    data = world.data.assign(spell=(world.data["year"] - 1990) // 10)
    levels = world.rng.normal(0, 1.5, (120, 4))
    data["rain"] = data["z"] + levels[data["id"], data["spell"]]
    gauges, farms = split(data.assign(crop=data["rain"] + world.noise(0.1)), "rain")
    field = bm.fit_field("rain ~ 1", gauges, period="year", **XY)
    return bm.Study(f"crop ~ rain | {effects}", farms[farms["year"] >= first], field)


@pytest.mark.parametrize("effects", ["id^spell", "id^spell + year"])
def test_calibration_finds_the_slope_within_spells(effects):
    fit = bm.krige_and_regress(seasonal_study(effects), calibrate=True)
    assert slope(fit, "rain") == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("effects", ["id", "id + spell", "id + year", "id[year]"])
def test_other_effects_make_no_spells(effects):
    assert seasonal_study(effects).absorbs.spells is None


def test_periods_without_outcomes_are_cut_into_spells_as_long():
    spells = seasonal_study("id^spell", first=2010).absorbs.spells
    assert np.unique(spells, return_counts=True)[1].tolist() == [10] * 4


@pytest.mark.parametrize(
    ("effects", "expected"), [("id^spell", False), ("id + spell", False), ("id^spell + year", True)]
)
def test_taking_out_the_seasons_is_not_taking_out_the_periods(effects, expected):
    world = World(gauges=60, farms=60, periods=40)
    data = world.data.assign(spell=(world.data["year"] - 1990) // 10)
    data["rain"] = data["z"] + 10 * data["spell"] + np.repeat(world.rng.normal(size=40), 120)
    gauges, farms = split(data.assign(crop=data["rain"] + world.noise(0.1)), "rain")
    field = bm.fit_field("rain ~ 1", gauges, period="year", **XY)
    assert bm.Study(f"crop ~ rain | {effects}", farms, field).absorbs.periods == expected
