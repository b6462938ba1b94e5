import pandas as pd
import pytest
from scenes.reported import LAGGED, check_lag, fit, near, panel, study

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


@pytest.mark.parametrize("layout", ["%b-%y", "%B %y"])
def test_months_as_a_spreadsheet_writes_them(layout):
    months = pd.date_range("2017-01-01", periods=24, freq="MS")
    check_lag(months.strftime(layout), first=12)


@pytest.mark.parametrize(("fine", "count", "coarse"), [("D", 90, "M"), ("MS", 36, "Y")])
def test_outcomes_coarser_than_the_readings(fine, count, coarse):
    dates = pd.date_range("2019-01-01", periods=count, freq=fine)
    starts = dates.to_period(coarse).to_timestamp()
    farms, gauges = panel(count, 30, 40)
    farms = farms.assign(t=starts[farms.t]).groupby(["farm", "t"], as_index=False).mean()
    averaged = gauges.assign(t=starts[gauges.t]).groupby(["station", "t"], as_index=False).mean()
    near(fit(farms, averaged), 1, 0.3)
    gauges = gauges.assign(t=dates[gauges.t])
    with pytest.raises(bm.InputError, match="the readings of rain are finer"):
        fit(farms, gauges)


def test_lag_with_a_time_zone_in_one_table():
    days = pd.date_range("2021-01-10", periods=12)
    check_lag(days, theirs=days.tz_localize("Europe/Berlin"))


@pytest.mark.parametrize(
    "labels",
    [
        [f"2018-{month:02d}-{15 if month == 2 else 16}" for month in range(1, 13)],
        [f"2018-{month:02d}-{day:02d}" for month in range(1, 5) for day in (1, 11, 21)],
        [f"{year}-{(year + 1) % 100:02d}" for year in range(2001, 2010)],
    ],
    ids=["mid_month", "dekads", "crop_years"],
)
def test_lag_of_periods_with_uneven_labels(labels):
    check_lag(labels)


def test_lag_of_weeks_over_new_year():
    weeks = pd.date_range("2020-11-02", periods=16, freq="7D").isocalendar()
    check_lag(list(100 * weeks.year + weeks.week))


def test_lag_with_a_month_column_of_another_name():
    farms, gauges = panel(18, 30, 20)
    farms = farms.assign(crop=farms.before + farms.noise).query("t > 0")

    def rows_kept(name):
        tables = [
            table.assign(year=2017 + table.t // 12, **{name: table.t % 12 + 1}) for table in (farms, gauges)
        ]
        return len(study(*tables, LAGGED, period=["year", name]))

    assert rows_kept("month") == len(farms), "the clean twin fails"
    assert rows_kept("birth_month") == len(farms)


def test_dates_saved_as_serial_numbers():
    check_lag(
        list(range(43535, 43541)),
        theirs=pd.date_range("2019-03-11", periods=6).strftime("%Y-%m-%d"),
    )
