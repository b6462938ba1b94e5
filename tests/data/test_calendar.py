import numpy as np
import pandas as pd
import pytest
from helpers import panel_field, panel_tables, quietly, slopes
from hypothesis import given, strategies as st

import bayes_misalign as bm
from bayes_misalign.data.periods import Calendar

COUNT = 14
PEOPLE, GAUGES = panel_tables(years=COUNT)
MONTHS = pd.date_range("1999-07-01", periods=COUNT, freq="MS")
WEEKS = pd.date_range("2020-11-02", periods=COUNT, freq="7D")
DAYS = pd.date_range("2021-03-20", periods=COUNT)
DEKADS = [(2000 + k // 36, k % 36 + 1) for k in range(28, 28 + COUNT)]
YEARS = range(1993, 1993 + COUNT)
SPELLINGS = {
    **{
        layout: list(MONTHS.strftime(layout))
        for layout in ("%b-%y", "%m/%Y", "%B %Y", "%Y%m", "%Ym%m", "%Y-%b", "%y-%b", "%Y-%m-15", "%d%b%Y")
    },
    "month ends": list(MONTHS + pd.offsets.MonthEnd()),
    "monthly serials": list((MONTHS - pd.Timestamp("1899-12-30")).days),
    "ISO weeks": list(WEEKS.strftime("%G-W%V")),
    "weeks as numbers": list(WEEKS.strftime("%G%V").astype(int)),
    "weekly dates": list(WEEKS),
    "days of the year": list(pd.date_range("2020-12-25", periods=COUNT).strftime("%Y%j")),
    "days over a clock change": list(DAYS.tz_localize("Europe/Berlin")),
    "those days in UTC": list(DAYS.tz_localize("Europe/London").tz_convert("UTC")),
    "day first": list(DAYS.strftime("%d/%m/%Y")),
    "quarters": [f"Q{q.quarter} {q.year}" for q in pd.period_range("1999Q3", periods=COUNT, freq="Q")],
    "dekads": [f"{year}-{(k - 1) // 3 + 1:02}-{1 + 10 * ((k - 1) % 3):02}" for year, k in DEKADS],
    "crop years": [f"{year}/{(year + 1) % 100:02}" for year in YEARS],
    "crop years like months": [f"{year}-{(year + 1) % 100:02}" for year in YEARS],
    "fiscal years": [f"FY{year}" for year in YEARS],
    "rounds": [f"wave {k}" for k in range(COUNT)],
}


def spelt(table, labels):
    return table.assign(year=pd.Series(labels, dtype=object)[table["year"] - 2000].to_numpy())


def lagged(theirs, ours=None, **options):
    field = panel_field(spelt(GAUGES, theirs))
    study = bm.Study(
        "outcome ~ rain + lag(rain, 1) | place", spelt(PEOPLE[12:], ours or theirs), field, **options
    )
    with quietly():
        return slopes(bm.krige_and_regress(study))


EXPECTED = lagged(list(range(COUNT)))


@pytest.mark.parametrize("name", SPELLINGS)
def test_no_result_depends_on_the_spelling_of_periods(name):
    np.testing.assert_allclose(lagged(SPELLINGS[name]), EXPECTED, rtol=1e-6)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("%b-%y", "%Y%m"),
        ("month ends", "%m/%Y"),
        ("%Y-%m-15", "monthly serials"),
        ("weekly dates", "ISO weeks"),
        ("days over a clock change", "day first"),
    ],
)
def test_the_two_tables_may_spell_them_differently(theirs, ours):
    np.testing.assert_allclose(lagged(SPELLINGS[theirs], SPELLINGS[ours]), EXPECTED, rtol=1e-6)


@given(
    st.dates(pd.Timestamp("1950-01-01").date(), pd.Timestamp("2030-01-01").date()),
    st.randoms(use_true_random=False),
)
def test_months_with_gaps_in_any_order_follow_pandas(start, random):
    months = pd.period_range(start, periods=30, freq="M")[random.sample(range(30), 26)]
    for layout in ("%Y-%m", "%b-%y", "%m/%Y", "%Y%m"):
        assert (
            Calendar.of(list(months.strftime(layout))).before(1).tolist()
            == months.get_indexer(months - 1).tolist()
        )


@pytest.mark.parametrize("parts", [2, 3, 4, 12, 36, 52])
def test_a_years_first_part_follows_the_last_whatever_the_column_is_called(parts):
    labels = [f"{year}-{part:02}" for year in (2001, 2002) for part in range(1, parts + 1)]
    assert Calendar.of(labels, ["jahr", "teil"]).before(1).tolist() == list(range(-1, 2 * parts - 1))


def test_a_year_that_may_have_more_parts_is_said_and_frequency_settles_it():
    labels = [f"{year}-{part:02}" for year in (2001, 2002) for part in range(1, 7)]
    assert "unknown" in Calendar.of(labels, ["a", "b"]).doubt
    assert Calendar.of(labels, ["a", "b"], "month").doubt is None


def test_day_or_month_first_is_settled_by_frequency():
    labels = [f"01/{month:02}/{year}" for year in (2000, 2001) for month in range(1, 13)][:COUNT]
    with pytest.raises(bm.InputError, match="day or the month.*frequency="):
        lagged(labels)
    field = panel_field(spelt(GAUGES, labels), frequency="month")
    assert len(bm.Study("outcome ~ lag(rain, 1)", spelt(PEOPLE[12:], labels), field)) == len(PEOPLE) - 12


def test_without_an_order_lags_are_refused_and_the_serial_part_is_said_to_be_missing(tmp_path):
    labels = list("abcdefghijklmn")
    with pytest.raises(bm.InputError, match="known order"):
        lagged(labels)
    with pytest.warns(bm.DataWarning, match="Serial correlation is left out"):
        bm.Study("outcome ~ rain", spelt(PEOPLE, labels), panel_field(spelt(GAUGES, labels)))
    field = bm.load(panel_field(spelt(GAUGES, labels), frequency="unordered").save(tmp_path / "field.nc"))
    assert bm.Study("outcome ~ rain", spelt(PEOPLE, labels), field).warnings == ()


def test_utc_is_not_taken_for_the_local_day():
    with pytest.raises(bm.InputError, match="time zone"):
        lagged(list(DAYS.tz_localize("Asia/Tokyo").tz_convert("UTC")), list(DAYS))
    both = [list(DAYS.tz_localize("Asia/Tokyo").tz_convert(zone)) for zone in ("UTC", "Asia/Tokyo")]
    np.testing.assert_allclose(lagged(*both), EXPECTED, rtol=1e-6)


def test_coarser_outcomes_are_refused_and_finer_ones_read_the_period_that_holds_them():
    field = panel_field(spelt(GAUGES, list(MONTHS)))
    rows = PEOPLE[PEOPLE["year"].isin([2006, 2007])]
    with pytest.raises(bm.InputError, match="aggregate"):
        bm.Study("outcome ~ rain", rows.assign(year=rows["year"] - 7), field)
    daily = bm.Study("outcome ~ rain", spelt(PEOPLE, list(MONTHS + pd.Timedelta(days=19))), field)
    np.testing.assert_allclose(daily.kriged["rain"], panel_field(GAUGES).predict(PEOPLE)["mean"])


@pytest.mark.parametrize("columns", [["when"], ["year", "month"]])
@pytest.mark.parametrize("frequency", ["D", "W"])
def test_months_beside_finer_dates_are_still_months(columns, frequency):
    dates = Calendar.of(list(pd.date_range("2000", "2000-06", freq=frequency).strftime("%Y-%m-%d")))
    assert Calendar.of(["2000-01", "2000-02", "2000-03"], columns, like=dates).frequency == "month"
