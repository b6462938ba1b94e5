import numpy as np
import pytest
from helpers import annihilator, dummies, quietly, slopes, varying_panel

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")
FORMULA = "crop ~ age | place + year | income ~ rain"
WHERE = {"xy": ("x", "y"), "period": "year"}


def with_income(people, rng, strength=1.0):
    shock = rng.normal(size=len(people))
    people = people.assign(income=strength * people["true"] + shock, heat=rng.normal(size=len(people)))
    return people.assign(crop=2 * people["income"] + 2 * shock + rng.normal(size=len(people)))


@pytest.fixture(scope="module")
def panel():
    people, field = varying_panel(years=12, places=25)
    return with_income(people, np.random.default_rng(0)), field


@pytest.fixture(scope="module")
def study(panel):
    with quietly():
        return bm.Study(FORMULA, *panel)


def test_the_estimate_and_its_clustered_errors_are_those_of_dense_two_stage_least_squares(panel):
    people, field = panel
    heat = bm.table_field("heat", people, **WHERE)
    study = bm.Study("crop ~ heat + age | place + year | income ~ rain + I(rain**2)", people, [field, heat])
    fit = bm.krige_and_regress(study, se="cluster", cluster="place", calibrate=False)
    M = annihilator(dummies(people, "place", "year"))
    D, Z = (
        M @ people[["income", "heat", "age"]].to_numpy(),
        M @ study.kriged.assign(age=people["age"]).to_numpy(),
    )
    X = Z @ np.linalg.lstsq(Z, D)[0]
    beta = np.linalg.solve(X.T @ D, X.T @ people["crop"])
    sums = (
        dummies(people, "place").T @ (X * (M @ people["crop"] - D @ beta)[:, None]) @ np.linalg.inv(X.T @ X)
    )
    se = np.sqrt((sums**2).sum(axis=0) * 25 / 24 * 299 / (300 - 3 - 12))
    assert list(fit.summary().index) == ["income", "heat", "age"]
    np.testing.assert_allclose(fit.summary()[["estimate", "se"]], np.column_stack([beta, se]))


def test_the_first_stage_is_the_regression_on_the_instruments(panel, study):
    own = slopes(
        bm.krige_and_regress(bm.Study("income ~ rain + age | place + year", *panel), calibrate=False)
    )[0]
    stage = bm.krige_and_regress(study).diagnostics["first_stage"]["income"]
    assert stage["estimate"]["rain"] == pytest.approx(own[0])
    assert stage["F"] == pytest.approx((own[0] / own[1]) ** 2, rel=0.25)


def test_at_its_bounds_the_reduced_form_is_just_rejected(panel):
    people = with_income(panel[0], np.random.default_rng(1), strength=0.3)
    field = bm.table_field("true", people.query("year < 2004"), **WHERE)
    people = people.query("year < 2004")
    fit = bm.krige_and_regress(bm.Study("crop ~ 1 | year | income ~ true", people, field))
    for bound in slopes(fit)[0, 2:]:
        left = bm.Study(
            "left ~ true | year", people.assign(left=people["crop"] - bound * people["income"]), field
        )
        assert bm.krige_and_regress(left).joint_test()["p_value"].item() == pytest.approx(0.05, abs=0.01)


@pytest.mark.parametrize("instruments", ["true", "true + lag(true, 1) + lag(true, 2) + lag(true, 3)"])
def test_the_interval_holds_when_the_instruments_say_nothing(panel, instruments):
    field = bm.table_field("true", panel[0], **WHERE)
    covered = []
    for seed in range(60):
        people = with_income(panel[0], np.random.default_rng(seed), strength=0)
        fit = bm.krige_and_regress(
            bm.Study(f"crop ~ 1 | place + year | income ~ {instruments}", people, field)
        )
        covered.append(slopes(fit)[0, 2] < 2 < slopes(fit)[0, 3])
    assert np.mean(covered) > 0.9


def test_abc_repeats_the_interval(study):
    abc = bm.sample_abc(study, engine="batch", random_seed=1, progressbar=False)
    bounds = slopes(bm.krige_and_regress(study))[0, 2:]
    np.testing.assert_allclose(slopes(abc)[0, 2:], bounds, atol=0.05 * np.ptp(bounds))


@pytest.mark.parametrize(
    "method",
    [bm.sample_posterior, bm.krige_and_gls, bm.station_iv, bm.validate, bm.joint_model, bm.effect_model],
)
def test_other_methods_say_why_not(study, method):
    with pytest.raises(bm.InputError, match="takes no instruments"):
        method(study)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("crop ~ income ~ rain", "Instruments come last"),
        ("crop ~ 1 | income ~ rain | place", "Instruments come last"),
        ("crop ~ income | income ~ rain", "each term must be one of"),
        ("crop ~ 1 | income + age ~ rain", "need 2 instruments"),
        ("crop ~ rain | income ~ age", "age reads no field"),
        ("crop ~ 1 | rain ~ lag(rain, 1)", "only a column can be instrumented"),
    ],
)
def test_a_faulty_formula_is_named(panel, formula, cause):
    with pytest.raises(bm.InputError, match=cause):
        bm.Study(formula, *panel)


def test_a_trend_within_clusters_costs_degrees_of_freedom_as_its_dummies_do(panel):
    fits = (
        bm.krige_and_regress(bm.Study(f"crop ~ rain {rest}", *panel), se="cluster", cluster="place")
        for rest in ("| place[year]", "+ C(place):year | place")
    )
    np.testing.assert_allclose(*map(slopes, fits), rtol=1e-6)
