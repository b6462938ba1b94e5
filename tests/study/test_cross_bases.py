"""``ns`` and ``crossbasis``, against R 4's splines and dlnm 2.4.10."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import quietly
from hypothesis import given, strategies as st
from scenes.farms import field, panel
from scenes.gridded import heat_grid, visits
from scipy.interpolate import CubicSpline

import bayes_misalign as bm
from bayes_misalign.data.formula.bases import BASES
from bayes_misalign.study.windows import Window

SERIES = np.array([3, 9.5, 14, 17, 21, 26, 12, 30, 19, 16, 23, 8])
GRID = heat_grid()
HEAT = bm.grid_field(GRID, period="date")
ROWS = visits(GRID).query("date > '2001-06-05'")


def columns(basis, values):
    return np.column_stack(list(basis.function(np.array(values, dtype=float)).values()))


def test_ns_with_knots_at_quantiles_is_rs():
    wanted = [
        [0, 0, 0],
        [0.344659174708, 0.478046740448, -0.277793634455],
        [-0.154659748553, 0.404110955897, 0.750548792656],
    ]
    np.testing.assert_allclose(columns(BASES["ns"](SERIES, df=3), [3, 17, 30]), wanted, atol=1e-10)


def test_ns_past_its_boundary_is_rs():
    basis = BASES["ns"](SERIES, knots=[10, 20], boundary=[5, 25], intercept=True)
    wanted = [
        [-0.723471736094, -0.214528879809, 0.858115519236, -0.643586639427],
        [0, -0.761538461539, 0.646153846154, 1.115384615385],
    ]
    np.testing.assert_allclose(columns(basis, [2, 29]), wanted, atol=1e-10)


@given(st.lists(st.integers(0, 50), min_size=3, max_size=8, unique=True))
def test_ns_spans_every_natural_spline_on_its_knots(knots):
    low, *inner, high = sorted(knots)
    x = np.linspace(low, high, 60)
    spline = CubicSpline(sorted(knots), np.sin(sorted(knots)), bc_type="natural")(x)
    design = np.column_stack([np.ones(60), columns(BASES["ns"](x, knots=inner), x)])
    assert design.shape[1] == len(knots)
    np.testing.assert_allclose(design @ np.linalg.lstsq(design, spline)[0], spline, atol=1e-8)


@pytest.mark.parametrize(
    ("options", "wanted"),
    [
        (
            "lags=4, knots=[15], boundary=[5, 25], lag_df=3",
            [
                0.393802346356,
                0.797662349443,
                -0.004074370613,
                -0.097407048191,
                0.699553116017,
                0.962525347756,
            ],
        ),
        (
            "lags=[1, 4], fun='bs', degree=2, knots=[15], boundary=[3, 30], lag_fun='strata', lag_knots=[3]",
            [0.903703703704, 0.298765432099, 1.7362962963, 0.630123456790, 1.36, 1.07111111111],
        ),
    ],
)
def test_a_cross_basis_is_dlnms(options, wanted):
    values = np.random.default_rng(0).uniform(3, 30, (12, 4, 4))
    values[:, 0, 0] = SERIES
    grid = xr.DataArray(
        values, {"year": 2000 + np.arange(12), "y": np.arange(4.0), "x": np.arange(4.0)}, name="heat"
    )
    rows = grid[4:].to_dataframe().reset_index().rename(columns={"heat": "crop"})
    study = bm.Study(f"crop ~ crossbasis(heat, {options})", rows, bm.grid_field(grid))
    np.testing.assert_allclose(
        study.kriged[rows.eval("year == 2011 and x == 0 and y == 0")].iloc[0], wanted, atol=1e-9
    )


def test_at_gauges_it_sums_each_lags_expected_spline():
    farms, gauges = panel(years=8)
    rain = field(gauges)
    spline = "ns(rain, knots=[50], boundary=[35, 65])"
    rows = farms[farms["year"] > 2001]
    with quietly():
        crossed = bm.Study(
            "crop ~ crossbasis(rain, lags=2, knots=[50], boundary=[35, 65], lag_fun='strata')", rows, rain
        )
        each = bm.Study(f"crop ~ {spline}", farms, rain).kriged
    wanted = each.groupby(farms["place"]).rolling(3).sum().droplevel(0).loc[rows.index]
    np.testing.assert_allclose(crossed.kriged, wanted, atol=1e-6)


def test_a_free_linear_cross_basis_has_the_errors_of_its_lags():
    farms, gauges = panel(years=8)
    rain = field(gauges)
    formulas = [
        "crop ~ rain + lag(rain, 1) | place",
        "crop ~ crossbasis(rain, lags=1, fun='lin', lag_fun='integer') | place",
    ]
    with quietly():
        plain, crossed = (
            bm.krige_and_regress(bm.Study(own, farms[farms["year"] > 2000], rain)) for own in formulas
        )
    np.testing.assert_allclose(crossed.summary(), plain.summary(), rtol=1e-6)


@pytest.mark.parametrize("term", ["I(window(rain, 0, 2) < 50)", "ns(window(rain, 1, 2), df=2)"])
def test_a_function_of_a_window_is_as_it_is_lag_by_lag(term, monkeypatch):
    farms, gauges = panel(years=12, persistence=0.7)
    with quietly():
        rain = bm.fit_field("rain ~ 1", gauges, xy=("x", "y"), period="year", lasting=True)
        quick = bm.Study(f"crop ~ {term}", farms[farms["year"] > 2001], rain)
        found = bm.krige_and_regress(quick).summary()
        monkeypatch.setattr(Window, "of", lambda tree: None)
        slow = bm.Study(f"crop ~ {term}", farms[farms["year"] > 2001], rain)
        pd.testing.assert_frame_equal(
            found, bm.krige_and_regress(slow).summary(), atol=0.01 * found["se"].min()
        )
    assert all(own.windows for own in quick.encoding.splits)
    assert not any(own.windows for own in slow.encoding.splits)


def test_knots_default_to_the_readings_quantiles_and_are_stated():
    farms, gauges = panel()
    with quietly():
        fit = bm.krige_and_regress(bm.Study("crop ~ ns(rain, df=3)", farms, field(gauges)))
    stated = fit.settings["knots"]["ns(rain, df=3)"]
    assert stated["knots"] == pytest.approx(gauges["rain"].quantile([1 / 3, 2 / 3]).tolist())
    assert any(f"knots=[{stated['knots'][0]:.5g}" in note for note in fit.notes)


def test_a_grids_knots_stay_when_rows_are_left_out():
    study = bm.Study("noise ~ crossbasis(heat, lags=2)", ROWS, HEAT)
    fewer = study.restricted((ROWS["place"] > 9).to_numpy(), "test", "are left out")
    pd.testing.assert_frame_equal(fewer.kriged, study.kriged[ROWS["place"] > 9])


def test_cr_says_why_it_has_a_column_less():
    study = bm.Study("noise ~ cr(heat, df=4)", ROWS, HEAT)
    assert any("has 3 columns" in note and "ns(df=4)" in note for note in study.notes)
    assert len(bm.Study("noise ~ ns(heat, df=4)", ROWS, HEAT).terms) == 4


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ("crossbasis(heat)", "give the last lag"),
        ("crossbasis(heat, lag=3)", "lags"),
        ("crossbasis(heat, lags=1, lag_df=4)", "cannot carry"),
        ("crossbasis(heat, lags=3, knots=[99])", "inside its boundary"),
        ("I(2 * crossbasis(heat, lags=3))", "a term by itself"),
        ("heat + crossbasis(true, lags=3)", "of a field"),
    ],
)
def test_a_wrong_cross_basis_names_its_cause(term, cause):
    with pytest.raises(bm.InputError, match=cause):
        bm.Study(f"noise ~ {term}", ROWS, HEAT)
