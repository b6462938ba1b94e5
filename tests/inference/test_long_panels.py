"""The short cuts that long panels take, against the long way."""

import ast

import numpy as np
import pandas as pd
import pytest
from helpers import TRUE_PANEL, panel_tables, quietly, slopes
from hypothesis import given, strategies as st
from scipy import integrate, stats

import bayes_misalign as bm
from bayes_misalign.data.formula.expressions import Evaluator, substitute
from bayes_misalign.field import predictor as gradients
from bayes_misalign.field.blocks import Network
from bayes_misalign.field.domain import Prediction
from bayes_misalign.study.expectation import expect
from bayes_misalign.study.windows import Window

OPTIONS = {"xy": ("x", "y"), "period": "year", "progressbar": False}
pytestmark = pytest.mark.filterwarnings("ignore:.*look like degrees")


@pytest.mark.parametrize("inner", ["rain", "maximum(rain - 10, 0)", "rain**2"])
def test_a_window_equals_its_lags_written_out(inner, monkeypatch):
    rows, gauges = panel_tables(years=24)[:2]
    # A period in which every gauge reads the same, and one without readings.
    gauges = gauges.assign(rain=gauges["rain"].mask(gauges["year"] == 2005, 11.0)).query("year != 2012")
    rows = rows.query("year != 2012").assign(crop=lambda t: np.sin(np.arange(len(t))))
    field = bm.fit_field("rain ~ 1", gauges, fixed=TRUE_PANEL, **OPTIONS)

    def results():
        with quietly():
            study = bm.Study(f"crop ~ rain + window({inner}, 1, 3) | place + year", rows, field)
            rows_drawn = bm.two_step_bootstrap(
                study, draws=20, resample="rows", random_seed=0, progressbar=False
            )
            return study, np.vstack([slopes(bm.krige_and_regress(study)), slopes(rows_drawn)])

    study, found = results()
    assert study.encoding.splits[1].windows
    monkeypatch.setattr(Window, "of", lambda tree: None)
    np.testing.assert_allclose(found, results()[1], rtol=1e-5)


@given(mean=st.floats(-3, 3), sd=st.floats(0.05, 2))
def test_hinges_and_thresholds_have_their_exact_expectation(mean, sd):
    parsed = ast.parse("maximum(x - 1, 0) + 2 * (x < -0.5) - abs(x)", mode="eval").body
    tree = substitute(parsed, lambda node: ast.Name("0@0") if isinstance(node, ast.Name) else None)
    found = expect(tree, lambda _: Prediction(np.array([mean]), np.array([sd**2]), np.zeros(1)), Evaluator())

    def weighted(x):
        return (max(x - 1, 0) + 2 * (x < -0.5) - abs(x)) * stats.norm.pdf(x, mean, sd)

    expected = integrate.quad(weighted, mean - 9 * sd, mean + 9 * sd, points=[-0.5, 0, 1])[0]
    assert found.item() == pytest.approx(expected, abs=1e-7)


def test_sharing_the_gauges_covariances_changes_nothing(monkeypatch):
    rows, gauges = panel_tables(years=10)[:2]
    field = bm.fit_field("rain ~ 1", gauges, **OPTIONS)
    assert field.blocks[0].network is not None
    monkeypatch.setattr(Network, "if_shared", lambda *_: None)
    pd.testing.assert_frame_equal(
        field.predict(rows), bm.fit_field("rain ~ 1", gauges, **OPTIONS).predict(rows)
    )


@pytest.mark.parametrize(
    "options", [{}, {"nugget": False, "lasting": False}, {"covariance": "matern"}, {"anisotropy": True}]
)
def test_gradients_from_the_factors_equal_refactorising(options, monkeypatch):
    rows, gauges = panel_tables(years=10)[:2]
    # A period with one reading is left out of the field.
    gauges = pd.concat([gauges[:1].assign(year=1999), gauges])
    with quietly():
        field = bm.fit_field("rain ~ elevation", gauges, **OPTIONS, **options)
        sites = bm.Study("outcome ~ rain | year", rows, field).covariates[0].sites
    assert gradients._recurs(field, sites)
    quick = gradients.mean_gradients(field, sites)[0][2]
    monkeypatch.setattr(gradients, "_recurs", lambda *_: False)
    slow = gradients.mean_gradients(field, sites)[0][2]
    assert np.abs(slow).max() > 0.01
    np.testing.assert_allclose(quick, slow, atol=1e-5)


def test_a_sample_of_the_periods_kriges_as_all_of_them_do():
    rows, gauges = panel_tables(years=450, gauges=80, places=3)[:2]
    sampled = bm.fit_field("rain ~ 1", gauges, **OPTIONS)
    assert any("of the 450 periods" in note for note in sampled.notes)
    found, best = (
        sampled.predict(rows),
        bm.fit_field("rain ~ 1", gauges, fixed=TRUE_PANEL, **OPTIONS).predict(rows),
    )
    assert np.mean((found["mean"] - best["mean"]) ** 2) < 0.05 * best["variance"].mean()
    for name in ("sill", "range", "nugget"):
        error = np.log(sampled.params[name] / TRUE_PANEL[name])
        assert error**2 < 9 * sampled.params_cov.loc[f"log_{name}", f"log_{name}"]
