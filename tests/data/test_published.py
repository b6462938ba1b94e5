"""Layouts in which weather services and surveys publish, and wrong calls."""

import numpy as np
import pandas as pd
import pytest
from helpers import panel_field, panel_tables, slopes

import bayes_misalign as bm
from bayes_misalign.data.periods import Calendar

PEOPLE, GAUGES = panel_tables()
EXPECTED = panel_field(GAUGES).predict(PEOPLE)
PLACES = GAUGES[["place", "x", "y", "elevation"]].drop_duplicates()


def test_coordinates_and_trend_variables_from_another_table():
    readings = GAUGES[["place", "year", "rain"]]
    field = panel_field(
        readings, "rain ~ elevation", places=PLACES.rename(columns={"place": "id"}), on={"place": "id"}
    )
    pd.testing.assert_frame_equal(
        field.predict(PEOPLE), panel_field(GAUGES, "rain ~ elevation").predict(PEOPLE)
    )
    for places, message in [
        (PLACES[PLACES["place"] != 3], "'3'.* no place"),
        (pd.concat([PLACES, PLACES[:1].assign(x=0.5)]), "several places"),
        (None, "go together"),
    ]:
        with pytest.raises(bm.InputError, match=message):
            panel_field(readings, places=places, on="place")
    with pytest.raises(bm.InputError, match="places= and on="):
        panel_field(readings)


@pytest.mark.parametrize("prefix", ["", "rain_"])
def test_one_column_a_year(tmp_path, prefix):
    GAUGES.pivot(index=["x", "y"], columns="year", values="rain").add_prefix(prefix).to_csv(
        path := tmp_path / "wide.csv"
    )
    pd.testing.assert_frame_equal(
        panel_field(bm.read_table(path, wide=("year", "rain"))).predict(PEOPLE), EXPECTED
    )
    with pytest.raises(bm.InputError, match="wide="):
        panel_field(path)


def test_year_and_month_match_text_and_lag_across_the_new_year():
    def monthly(table):
        return table.assign(year=1990 + (table["year"] - 1991) // 12, month=(table["year"] - 1991) % 12 + 1)

    field = panel_field(monthly(GAUGES), period=["year", "month"])
    people = monthly(PEOPLE).assign(when=lambda t: t["year"].astype(str) + t["month"].map("-{:02}".format))
    np.testing.assert_allclose(field.predict(people, period="when"), EXPECTED)
    study = bm.Study("outcome ~ lag(rain, 1)", people[12:], field)
    np.testing.assert_allclose(study.regressors[:, 0], EXPECTED["mean"][:-12])
    with pytest.raises(bm.InputError, match=r"period=\['year', 'month'\]"):
        panel_field(monthly(GAUGES))


@pytest.mark.parametrize(
    ("labels", "before"),
    [
        (["1990", "1991", "1993"], [-1, 0, -1]),
        (["199012", "199101", "199103"], [-1, 0, -1]),
        (["1990Q4", "1991Q1", "1991Q3"], [-1, 0, -1]),
        (["2000-02-28", "2000-02-29", "2000-03-02"], [-1, 0, -1]),
        (["2000-01-31", "2000-02-29", "2000-04-30"], [-1, 0, -1]),
        (["01/02/2000", "30/01/2000", "31/01/2000"], [2, -1, 1]),
    ],
)
def test_the_period_before(labels, before):
    assert Calendar.of(labels).before(1).tolist() == before


def test_an_ambiguous_order_of_day_and_month_is_refused():
    dated = GAUGES.assign(year=pd.to_datetime("2000-03-01") + pd.to_timedelta(GAUGES["year"] - 2000, "D"))
    with pytest.raises(bm.InputError, match="day or the month"):
        panel_field(dated).predict(PEOPLE.assign(year=(PEOPLE["year"] - 1999).map("0{}/03/2000".format)))


def test_codes_by_column_leave_other_columns_alone():
    people = PEOPLE.assign(age=np.r_[98, np.arange(40, 99)], outcome=np.r_[PEOPLE["outcome"][:-1], 98])
    with pytest.warns(bm.DataWarning, match="Dropped 1 of 60"):
        study = bm.Study("outcome ~ rain + age", people, panel_field(GAUGES), missing={"outcome": [98]})
    assert study.linear.controls[0, 1] == 98


def test_value_labels_name_the_levels_of_c(tmp_path):
    people = PEOPLE.drop(columns="true").assign(sex=np.arange(60) % 2 + 1)
    people.to_stata(
        path := tmp_path / "people.dta", write_index=False, value_labels={"sex": {1: "boy", 2: "girl"}}
    )
    assert bm.Study("outcome ~ rain:C(sex)", path, panel_field(GAUGES)).terms == [
        "rain:C(sex)[boy]",
        "rain:C(sex)[girl]",
    ]
    assert any(
        "value labels" in note for note in bm.Study("outcome ~ rain + sex", path, panel_field(GAUGES)).notes
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda study: bm.sample_abc(3),
        lambda study: bm.krige_and_regress(study, "naive"),
        lambda study: bm.krige_and_regress(study, se=["naive"]),
        lambda study: bm.krige_and_regress(study.field),
        lambda study: bm.minimum_distance(study, extra_moments=3),
        lambda study: bm.sample_posterior(study, priors=[1]),
        lambda study: panel_field(GAUGES, fixed=3),
        lambda study: panel_field(GAUGES, xy=3),
        lambda study: panel_field(GAUGES, period=GAUGES["year"]),
        lambda study: panel_field([1, 2]),
        lambda study: bm.Study(None, PEOPLE, study.field),
        lambda study: bm.krige_and_regress(study).contrast(["rain"]),
        lambda study: bm.to_csv("table"),
        lambda study: bm.plot_variogram(study),
    ],
)
def test_a_wrong_call_is_an_input_error(study, call):
    with pytest.raises(bm.InputError):
        call(study)


def test_the_real_monthly_file_reads_without_a_warning(real_data):
    folder = real_data / "corn_belt"
    readings = bm.read_table(folder / "stations_monthly.csv.gz").query("year == 2000").dropna()
    options = {"places": folder / "stations.csv", "on": "station", "lonlat": ("lon", "lat")}
    places = set(bm.read_table(folder / "stations.csv")["station"])
    field = bm.fit_field(
        "tavg_c ~ 1", readings[readings["station"].isin(places)], period=["year", "month"], **options
    )
    assert field.stations.periods[::11] == ["2000-01", "2000-12"] and field.lasting is not None


def test_a_changed_table_does_not_reach_a_study():
    people = PEOPLE.copy()
    study = bm.Study("outcome ~ rain + age", people, panel_field(GAUGES))
    before = slopes(bm.krige_and_regress(study))
    people.loc[:, ["outcome", "age"]] = 0.0
    np.testing.assert_array_equal(slopes(bm.krige_and_regress(study)), before)
