"""The same weather gives the same seasons, however a file states it."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from scenes.sources import cell_totals, grid, netcdf, with_time_bounds

DAYS = pd.date_range("2001-01-01", "2002-12-31")
MONTHS = pd.date_range("2001-01-01", "2002-12-01", freq="MS")
SUMMER = {"season": ("06-01", "08-31")}
# By unit, what a millimetre in a day is.
RAIN = {
    "mm": 1,
    "m": 1e-3,
    "cm": 0.1,
    "inches": 1 / 25.4,
    "mm/day": 1,
    "kg m-2 s-1": 1 / 86_400,
    "mm/hr": 1 / 24,
}
HEAT = {"degC": (1, 0), "Celsius": (1, 0), "K": (1, 273.15), "degF": (1.8, 32)}
seeds = st.integers(0, 10**6)


def rain(seed, count=730):
    return np.random.default_rng(seed).gamma(0.6, 8, count)


def summers(values, dates=DAYS):
    return pd.Series(values, dates)[dates.month.isin([6, 7, 8])].groupby(lambda date: date.year).sum()


@given(seeds, st.sampled_from(list(RAIN)))
def test_rain_in_any_unit(seed, unit):
    source = {"rain_mm": grid(rain(seed) * RAIN[unit], DAYS, "pr", units=unit)}
    np.testing.assert_allclose(cell_totals(source, **SUMMER), summers(rain(seed)), rtol=1e-5)


@given(seeds, st.sampled_from(list(HEAT)))
def test_heat_in_any_unit(seed, unit):
    heat = np.random.default_rng(seed).normal(25, 5, len(DAYS))
    source = {"tmax_c": grid(np.polyval(HEAT[unit], heat), DAYS, "tasmax", units=unit)}
    found = cell_totals(source, "maximum(tmax_c - 29, 0)", **SUMMER)
    np.testing.assert_allclose(found, summers((heat - 29).clip(0)), rtol=1e-4)


@pytest.mark.parametrize("starts", [DAYS, MONTHS], ids=["days", "months"])
@pytest.mark.parametrize("within", [0, 0.25, 0.5, 1])
def test_a_stamp_anywhere_within_its_bounds(starts, within, tmp_path):
    ends = starts + starts.freq
    values = rain(0, len(starts))
    data = with_time_bounds(
        grid(values, starts + within * (ends - starts), units="mm").to_dataset(), starts, ends
    )
    data.time.encoding["units"] = "hours since 2000-01-01"
    found = cell_totals(netcdf(data, tmp_path / "rain.nc"), **SUMMER)
    np.testing.assert_allclose(found, summers(values, starts), rtol=1e-5)


@given(st.permutations(range(3)))
def test_files_in_any_order(order):
    with tempfile.TemporaryDirectory() as folder:
        for name, steps in zip(order, np.split(np.arange(len(DAYS)), [200, 560]), strict=True):
            netcdf(grid(rain(1)[steps], DAYS[steps], units="mm"), Path(folder, f"part_{name}.nc"))
        np.testing.assert_allclose(cell_totals(folder, **SUMMER), summers(rain(1)), rtol=1e-5)


@pytest.mark.parametrize("calendar", ["standard", "proleptic_gregorian", "noleap", "365_day", "julian"])
def test_any_calendar_of_these_days(calendar, tmp_path):
    data = grid(rain(2), np.arange(len(DAYS)), units="mm").to_dataset()
    data.time.attrs.update(units="days since 2001-01-01", calendar=calendar)
    found = cell_totals(netcdf(data, tmp_path / "rain.nc"), **SUMMER)
    np.testing.assert_allclose(found, summers(rain(2)), rtol=1e-5)
