import numpy as np
import pandas as pd
import pytest
from scenes.worlds import KNOWN, XY, World, slope, split

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore")


def test_a_lag_reads_the_trend_variable_of_its_own_period():
    world = World(periods=10)
    data = world.data.assign(satellite=world.field(length=15), crop=world.noise())
    gauges, farms = split(data.assign(rain=5 + data["satellite"] + 0.5 * data["z"]), "rain")
    field = bm.fit_field("rain ~ satellite", gauges, period="year", **XY)
    before = field.predict(farms)["mean"].groupby(farms["id"]).shift(1)
    kriged = bm.Study("crop ~ lag(rain, 1) | id + year", farms, field).kriged["lag(rain, 1)"]
    np.testing.assert_allclose(kriged, before[kriged.index], atol=1e-6)


def test_a_control_that_only_the_places_hold_is_averaged_over_them():
    world = World(gauges=80, farms=300, periods=1)
    data = world.data.assign(elevation=world.noise(), district=lambda d: d["x"] // 12.5 * 8 + d["y"] // 12.5)
    gauges, places = split(data.assign(rain=5 + data["elevation"] + data["z"]))
    means = places.groupby("district", as_index=False)[["rain", "elevation"]].mean()
    means["crop"] = means["rain"] + 2 * means["elevation"] + 0.1 * world.rng.standard_normal(len(means))
    field = bm.fit_field("rain ~ elevation", gauges, **XY)
    joined = {"places": places[["district", "x", "y", "elevation"]], "on": "district"}
    rows = means[["district", "crop"]].assign(height=means["elevation"])
    right = bm.krige_and_regress(bm.Study("crop ~ rain + height", rows, field, **joined))
    found = bm.krige_and_regress(bm.Study("crop ~ rain + elevation", rows, field, **joined))
    assert slope(found, "rain") == pytest.approx(slope(right, "rain"), rel=1e-6)


def test_months_spelt_with_two_digit_years_lag_by_a_month():
    world = World(gauges=25, farms=15, periods=36)
    data = world.data.assign(rain=world.data["z"])
    data["crop"] = data.groupby("id")["rain"].shift(1).fillna(0) + world.noise(0.3)

    def fitted(spelling):
        months = np.array(pd.date_range("2005-01-01", periods=36, freq="MS").strftime(spelling))
        gauges, farms = split(data.assign(month=months[data["year"] - 1990]), "rain")
        field = bm.fit_field("rain ~ 1", gauges, period="month", **KNOWN)
        return slope(
            bm.krige_and_regress(bm.Study("crop ~ lag(rain, 1) | month", farms, field)), "lag(rain, 1)"
        )

    right = fitted("%Y-%m")
    assert fitted("%b-%y") == pytest.approx(right, rel=1e-6)


def test_a_reading_on_a_threshold_stays_on_it_under_a_log_field():
    world = World(gauges=60, farms=1, periods=10)
    data = world.data.assign(rain=np.maximum(np.round(4 * np.exp(0.5 * world.data["z"])), 1))
    gauges = split(data.assign(crop=(data["rain"] >= 5) + world.noise(0.1)))[0]
    field = bm.fit_field("log(rain) ~ 1", gauges, period="year", nugget=False, lasting=False, **XY)
    kriged = bm.Study("crop ~ I(rain >= 5) | year", gauges.drop(columns="rain"), field).kriged
    np.testing.assert_allclose(kriged.iloc[:, 0], 1.0 * (gauges["rain"] >= 5), atol=1e-6)
