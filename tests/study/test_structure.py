"""A study is values: it cannot be changed, and no result depends on an order or on a projection."""

import numpy as np
import pandas as pd
import pytest
from helpers import panel_field, panel_tables, quietly, slopes
from hypothesis import given, settings, strategies as st

import bayes_misalign as bm

PEOPLE, GAUGES = panel_tables(gauges=40, places=20, years=6)
FIELD = panel_field(GAUGES)
TERMS = ["rain", "I(rain > 10)", "lag(rain, 1)", "age"]
few = settings(max_examples=6)


def fitted(terms=TERMS, people=PEOPLE, field=FIELD, **options):
    with quietly():
        study = bm.Study(f"outcome ~ {' + '.join(terms)} | place + year", people, field, **options)
        return bm.krige_and_regress(study).summary().sort_index()


def test_a_study_cannot_be_changed():
    study = bm.Study("outcome ~ rain", PEOPLE, FIELD)
    with pytest.raises(AttributeError, match="cannot be changed"):
        study.y = 2 * study.y


@few
@given(st.permutations(TERMS), st.integers(0, 100))
def test_no_result_depends_on_the_order_of_terms_rows_or_gauges(terms, seed):
    people, gauges = (table.sample(frac=1, random_state=seed) for table in (PEOPLE, GAUGES))
    pd.testing.assert_frame_equal(fitted(terms, people, panel_field(gauges)), fitted(), rtol=1e-6)


@few
@given(st.floats(0, 6.28), st.booleans())
def test_no_result_depends_on_how_the_map_is_turned(angle, mirrored):
    def turned(table):
        points = (table["x"] + 1j * (-1) ** mirrored * table["y"]).to_numpy() * np.exp(1j * angle)
        return table.assign(x=points.real + 5e5, y=points.imag + 4e6)

    pd.testing.assert_frame_equal(
        fitted(TERMS, turned(PEOPLE), panel_field(turned(GAUGES))), fitted(), rtol=1e-5
    )


@few
@given(st.integers(0, 100), st.sampled_from([4326, 3857, 32613, 5070]))
def test_no_result_depends_on_the_order_or_the_crs_of_places(seed, crs):
    geopandas = pytest.importorskip("geopandas")
    gauges = GAUGES.assign(lon=GAUGES["x"] / 90 - 105, lat=GAUGES["y"] / 111 + 39)
    field = panel_field(gauges, xy=None, lonlat=("lon", "lat"))
    own = pd.concat([PEOPLE[:20], PEOPLE[:20].assign(x=PEOPLE["x"] + 0.3, elevation=1.0)])
    points = geopandas.points_from_xy(own["x"] / 90 - 105, own["y"] / 111 + 39)
    places = geopandas.GeoDataFrame(own[["place", "elevation"]], geometry=points, crs=4326)
    rows = PEOPLE.drop(columns=["x", "y", "elevation"])
    first, second = (
        fitted([*TERMS, "elevation:age"], rows, field, places=table, on="place")
        for table in (places, places.sample(frac=1, random_state=seed).to_crs(crs))
    )
    pd.testing.assert_frame_equal(first, second, rtol=1e-5)


def test_a_dry_period_is_its_value_also_in_a_lag_and_a_window():
    field = panel_field(GAUGES.assign(rain=GAUGES["rain"].where(GAUGES["year"] != 2002, 0.0)))
    predicted = field.predict(PEOPLE)
    assert (predicted[PEOPLE["year"] == 2002] == 0).all(axis=None)
    rows = PEOPLE[PEOPLE["year"] > 2000]
    kriged = bm.Study("outcome ~ window(rain, 0, 1) + lag(I(rain < 9), 1)", rows, field).kriged
    means = predicted["mean"].to_numpy().reshape(6, 20)
    np.testing.assert_allclose(kriged.iloc[:, 0], ((means[1:] + means[:-1]) / 2).ravel())
    assert (kriged.iloc[:, 1][rows["year"] == 2003] == 1).all()


def test_a_field_without_periods_leaves_the_others_theirs():
    people, gauges = panel_tables(gauges=40, places=20, years=24, present=1)
    soil = bm.fit_field(
        "elevation ~ 1", gauges[:40], xy=("x", "y"), fixed={"sill": 1, "range": 3, "nugget": 0.5}
    )
    with quietly():
        both = bm.Study("outcome ~ rain + elevation | year", people, [panel_field(gauges), soil])
        result = bm.krige_and_regress(both, calibrate=False)
    shares = result.diagnostics["variance_shares"]
    assert result.by_period("rain").shape[0] == 24 and shares["elevation"]["anomalies"] > 0.5
    assert np.isfinite(slopes(result)[:, 1]).all()


@pytest.mark.parametrize("factor", [10, 1 / 25.4])
def test_gauges_in_another_unit_are_named(factor):
    gauges = GAUGES.assign(rain=(GAUGES["rain"] + 40) * np.where(GAUGES["place"] == 7, factor, 1))
    x = GAUGES.loc[GAUGES["place"] == 7, "x"].iloc[0]
    with pytest.warns(
        bm.DataWarning, match=rf"gauges at \({x:.7g}, [\d.]+\) seem to read rain in another unit"
    ):
        panel_field(gauges)


def test_coordinates_that_jitter_are_said():
    with pytest.warns(bm.DataWarning, match="jitter"):
        panel_field(
            GAUGES.assign(x=GAUGES["x"] + 1e-4 * GAUGES["year"]), fixed={"sill": 1, "range": 3, "nugget": 0.2}
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "columns", "period"),
    [
        ("colorado_rain/annual.csv", ["annual_mm"], "year"),
        ("colorado_rain/january.csv", ["rain_mm"], "year"),
        ("colorado_rain/summer.csv", ["rain_mm", "tmax_c"], "year"),
        ("corn_belt/stations.csv", ["gdd", "edd", "rain_mm", "tavg_c"], "year"),
        ("plains_wheat/stations.csv", ["sep_jun_mm"], "year"),
        ("midwest_ozone/daily.csv", ["ozone_ppb"], "date"),
        ("rivers/stations.csv", ["forest"], None),
    ],
)
def test_clean_real_readings_raise_no_warning(real_data, file, columns, period):
    for column in columns:
        table, known = (
            bm.read_table(real_data / file).dropna(subset=column),
            {"sill": 1, "range": 100, "nugget": 1},
        )
        assert (
            bm.fit_field(f"{column} ~ 1", table, lonlat=("lon", "lat"), period=period, fixed=known).warnings
            == ()
        )
