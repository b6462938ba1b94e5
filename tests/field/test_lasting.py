import numpy as np
import pandas as pd
import pytest
from helpers import (
    TRUE_PANEL,
    dense_panel_kriging,
    panel_covariance,
    panel_field,
    panel_tables,
    quietly,
    slopes,
    trend_design,
)
from scipy.optimize import minimize

import bayes_misalign as bm
from bayes_misalign.datasets import simulated as designs

PEOPLE, GAUGES = panel_tables()


@pytest.mark.parametrize("columns", [(), ("elevation",)])
def test_prediction_and_its_variances_equal_the_dense_solve(columns):
    field = panel_field(GAUGES, f"rain ~ {' + '.join(columns) or 1}")
    W, K, errors = dense_panel_kriging(GAUGES, PEOPLE, columns)
    np.testing.assert_allclose(
        field.predict(PEOPLE), np.column_stack([W @ GAUGES["rain"], errors.diagonal()])
    )
    sites, loads = field.locate(PEOPLE)[0], np.random.default_rng(0).normal(size=(len(PEOPLE), 2))
    loads -= pd.DataFrame(loads).groupby(PEOPLE["year"]).transform("mean").to_numpy()
    found = sum(field.sum_covariance(sites, loads[np.argsort(sites.of_row)], persist=False))
    np.testing.assert_allclose(found, loads.T @ W @ K @ W.T @ loads)


def test_a_long_record_predicts_the_same_from_its_packed_factors(monkeypatch):
    monkeypatch.setattr("bayes_misalign.field.predictor.MANY_PERIODS", 1)
    field = panel_field(GAUGES)
    W, _, errors = dense_panel_kriging(GAUGES, PEOPLE)
    np.testing.assert_allclose(
        field.predict(PEOPLE), np.column_stack([W @ GAUGES["rain"], errors.diagonal()])
    )
    kriger = field.exact_kriger(0)
    assert kriger._factor.size < kriger.root.size
    np.testing.assert_allclose(kriger.root @ kriger.root.T, kriger.block.of_readings(kriger.covariance))


def test_draws_have_the_dense_covariance():
    draws = panel_field(GAUGES).simulate(PEOPLE, draws=40_000, random_seed=1)
    np.testing.assert_allclose(np.cov(draws.T), dense_panel_kriging(GAUGES, PEOPLE)[2], atol=0.05)


def test_leaving_a_gauge_out_removes_all_its_readings():
    found = panel_field(GAUGES).cross_validate().assign(year=lambda t: t["period"].astype(int))
    for place in (0, 7):
        own, others = (GAUGES[(GAUGES["place"] == place) == side] for side in (True, False))
        W, _, errors = dense_panel_kriging(others, own)
        rows = own.merge(found, on=["x", "y", "year"])
        np.testing.assert_allclose(rows["predicted"], W @ others["rain"])
        np.testing.assert_allclose(rows["variance"], errors.diagonal() + 0.5)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_the_fit_maximises_the_dense_likelihood(method):
    gauges = panel_tables(3, gauges=40, years=4)[1]
    S, r = trend_design(gauges, np.unique(gauges["year"])), gauges["rain"].to_numpy()

    def loglik(logs):
        parts = (
            dict(zip(["sill", "range", "nugget"], np.exp(own), strict=True)) for own in (logs[:3], logs[3:])
        )
        K = panel_covariance(gauges, gauges, *parts, True)
        solved = np.linalg.solve(K, S)
        left = r - S @ np.linalg.solve(S.T @ solved, solved.T @ r)
        extra = (np.linalg.slogdet(S.T @ solved)[1] - 4 * np.log(2 * np.pi)) * (method == "reml")
        return (
            -(np.linalg.slogdet(K)[1] + left @ np.linalg.solve(K, left) + len(r) * np.log(2 * np.pi) + extra)
            / 2
        )

    field = panel_field(gauges, fixed=None, lasting=True, nugget=True, method=method)
    logs = np.log(field.params.to_numpy())
    assert field.loglik == pytest.approx(loglik(logs), abs=1e-5)
    assert -minimize(lambda point: -loglik(point), logs, options={"gtol": 1e-2}).fun < field.loglik + 0.02


def test_auto_keeps_the_part_only_where_it_is_there():
    assert "lasting_sill" in panel_field(GAUGES, fixed=None).params
    plain = designs.planar_sample(*designs.layout("panel"), np.random.default_rng(1), periods=4)
    pd.testing.assert_series_equal(plain.fit().params, plain.fit(lasting=False).params)
    with quietly():
        for options in ({"fixed": {"sill": 1, "range": 3}}, {"per_period": True}, {"method": "variogram"}):
            assert panel_field(GAUGES, **{"fixed": None} | options).lasting is None
    with pytest.raises(bm.InputError, match="needs period="):
        bm.fit_field("rain ~ 1", GAUGES.query("year == 2000"), xy=("x", "y"), lasting=True)


@pytest.mark.parametrize("family", ["gaussian", "matern", "spherical"])
def test_every_family_finds_the_part(family):
    with quietly():
        field = panel_field(GAUGES, fixed=None, covariance=family)
    truth = dense_panel_kriging(GAUGES, PEOPLE)[0] @ GAUGES["rain"]
    assert field.lasting is not None and np.corrcoef(field.predict(PEOPLE)["mean"], truth)[0, 1] > 0.9


def test_vecchia_is_near_the_exact_solve():
    people, gauges = panel_tables(gauges=120, years=3)
    exact, approximate = (panel_field(gauges, approximation=kind) for kind in ("exact", "vecchia"))
    np.testing.assert_allclose(approximate.predict(people), exact.predict(people), atol=0.06)
    found = [
        slopes(bm.krige_and_regress(bm.Study("outcome ~ rain | year", people, f)))
        for f in (exact, approximate)
    ]
    np.testing.assert_allclose(found[1][0, :2], found[0][0, :2], rtol=0.05)


def test_a_saved_field_keeps_the_part(tmp_path):
    field = panel_field(GAUGES, fixed=None)
    loaded = bm.load(field.save(tmp_path / "field.nc"))
    pd.testing.assert_frame_equal(loaded.predict(PEOPLE), field.predict(PEOPLE))
    pd.testing.assert_frame_equal(loaded.params_cov, field.params_cov)


def test_the_part_removes_the_error_that_gauges_offsets_give_under_place_effects():
    found = []
    for seed in range(6):
        people, gauges = panel_tables(seed, gauges=40, places=150, years=30)
        gauges["rain"] += np.random.default_rng(seed).normal(0, 1.5, 40)[gauges["place"]]
        with quietly():
            fields = [panel_field(gauges, fixed=None, lasting=kind) for kind in ("auto", False)]
            studies = [bm.Study("true ~ rain | place + year", people, field) for field in fields]
            # On so few gauges the calibration would mend part of the wrong field's error.
            found.append([slopes(bm.krige_and_regress(study, calibrate=False))[0, :2] for study in studies])
    (right, se), (wrong, _) = np.transpose(found, (1, 2, 0))
    assert right.mean() == pytest.approx(1, abs=3 * se.mean() / 6**0.5)
    assert np.mean((wrong - 1) ** 2) > 4 * np.mean((right - 1) ** 2)
    with quietly():
        others = (
            bm.minimum_distance(studies[0]),
            bm.two_step_bootstrap(studies[0], draws=200, resample="rows", calibrate=False, random_seed=1),
        )
    assert [slopes(result)[0, 0] for result in others] == pytest.approx([right[-1]] * 2, abs=0.03)
    assert "lasting_range" in others[1].group() and set(TRUE_PANEL) == set(studies[0].field.params.index)
