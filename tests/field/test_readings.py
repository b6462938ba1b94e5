import warnings

import numpy as np
import pandas as pd
import pytest
from scenes.reported import dry_day, fit, near, panel, showers, warnings_of

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


def test_gauges_listed_twice_with_rounded_coordinates():
    farms, gauges = panel(12, seed=0, lasting=15, nugget=6)
    near(fit(farms, gauges), 1)
    copies = gauges.query("station < 5").round({"lon": 3, "lat": 3})
    both = pd.concat([gauges, copies], ignore_index=True)
    assert "seem to be listed twice" in warnings_of(lambda: fit(farms, both))


@pytest.mark.parametrize(
    "convert",
    [lambda x: 10 * x, lambda x: x / 25.4, lambda x: 1.8 * x + 32],
    ids=["tenths", "inches", "fahrenheit"],
)
def test_unit_that_changes_between_periods(convert):
    farms, gauges = panel(8, mean=15, sd=2, lasting=2.5)
    near(fit(farms, gauges), 1)
    mixed = gauges.assign(rain=gauges.rain.where(gauges.t < 4, convert(gauges.rain)))
    said = warnings_of(lambda: fit(farms, mixed))
    assert "From period 4 on, the readings of rain seem to be in another unit" in said


def test_day_on_which_every_gauge_is_dry():
    farms, gauges = dry_day()
    clean = near(fit(farms.query("t != 3"), gauges.query("t != 3"), field="sqrt(rain) ~ 1"), 1)
    near(fit(farms, gauges, field="sqrt(rain) ~ 1"), clean, 0.15)


@pytest.mark.parametrize("shift", [1, 0.1])
def test_log_of_zero_rain_from_a_shifted_log(shift):
    farms, gauges = showers()
    with pytest.raises(bm.InputError, match="not finite"):
        fit(farms, gauges, "crop ~ log(rain) | farm + t", f"log(rain + {shift}) ~ 1")


def test_dry_day_written_as_equal_to_zero():
    farms, gauges = showers()
    formula = "crop ~ I(rain == 0) | farm + t"
    near(fit(farms, gauges, formula, "sqrt(rain) ~ 1"), -2, 0.6)
    near(fit(farms, gauges, formula, "log1p(rain) ~ 1"), -2, 0.8)


@pytest.mark.parametrize("convert", [lambda x: 10 * x, lambda x: x / 10, lambda x: 1.8 * x + 32])
def test_a_gauge_in_another_unit_is_told_from_one_that_merely_reads_low(convert):
    gauges = panel(12, mean=15, sd=1, lasting=0.5)[1]
    odd, options = gauges.station == gauges.station.iloc[0], {"lonlat": ("lon", "lat"), "period": "t"}
    unrelated = np.random.default_rng(0).exponential(1, odd.sum())
    tables = [gauges.copy(), gauges.copy()]
    tables[0].loc[odd, "rain"] = convert(gauges.rain[odd])
    tables[1].loc[odd, "rain"] = 1.5 * unrelated / unrelated.mean()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        said = [" ".join(bm.fit_field("rain ~ 1", table, **options).warnings) for table in tables]
    assert ["another unit" in text for text in said] == [True, False]
