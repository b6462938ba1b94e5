"""The builders as a PyMC user expects them: prior draws, interventions, copies, and predictions."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from helpers import (
    dummies,
    exponential,
    panel_covariance,
    panel_field,
    panel_tables,
    quietly,
    tiny_study,
    tiny_tables,
)
from scipy import stats

import bayes_misalign as bm
from bayes_misalign.bayesian.pymc_compat import ancestors, graph_replace, interpreted
from bayes_misalign.core.arviz_compat import to_container

KNOWN = {"sill": 2, "range": 3, "nugget": 0}
PEOPLE, GAUGES = tiny_tables(years=2)
STUDY = tiny_study("outcome ~ rain + age", tables=(PEOPLE, GAUGES), fixed=KNOWN)


@pytest.fixture(autouse=True)
def no_compiler():
    with interpreted():
        yield


def draws_at(model, count=1, **values):
    """A posterior that holds these values, and zero for the rest."""
    shapes = model.eval_rv_shapes()
    arrays = {
        rv.name: np.broadcast_to(np.asarray(values.get(rv.name, 0.0), float), (1, count, *shapes[rv.name]))
        for rv in model.free_RVs
    }
    variables = {
        name: (("chain", "draw", *[f"{name}_{k}" for k in range(v.ndim - 2)]), v)
        for name, v in arrays.items()
    }
    return to_container({"posterior": xr.Dataset(variables, {"chain": [0], "draw": np.arange(count)})})


def test_prior_draws_and_interventions_follow_the_stations():
    beside = STUDY.field.stations.table[:1].assign(x=lambda t: t["x"] + 0.01)
    with pm.Model() as model:
        bm.kriging(bm.gaussian_field(STUDY.field), beside, latent=True)
    readings, values = pm.draw([model["stations"], model["true_value"]], 200, random_seed=1)
    assert np.corrcoef(readings[:, 0], values[:, 0])[0, 1] > 0.99
    moved = pm.do(model, {"stations": np.full(32, 40.0)})
    assert pm.draw(moved["true_value"], 50, random_seed=1).mean() == pytest.approx(40, abs=0.5)


def test_prior_draws_have_the_joint_covariance_of_a_lasting_field():
    people, gauges = panel_tables(gauges=7, places=3, years=2, present=1)
    field, rows = panel_field(gauges), people.assign(outcome=people["age"])
    with quietly():
        field.likelihood_ratio, study = None, bm.Study("outcome ~ 0 + rain", rows, field)
    model = bm.joint_model(study, errors="independent", priors={"mean": 0.0, "beta": 1.5, "sigma": 0.5})
    draws = np.hstack(pm.draw([model["stations"], model["outcome"]], 3000, random_seed=1))
    both, loads = pd.concat([field.stations.table, rows]), np.r_[np.ones(14), np.full(6, 1.5)]
    expected = panel_covariance(both, both) * np.outer(loads, loads) + np.diag(
        np.r_[np.zeros(14), np.full(6, 0.25)]
    )
    expected[:14, :14] = panel_covariance(both[:14], both[:14], nuggets=True)
    sd = np.sqrt(expected.diagonal())
    np.testing.assert_allclose(np.cov(draws.T) / np.outer(sd, sd), expected / np.outer(sd, sd), atol=0.1)


def test_two_calls_on_one_field_share_its_values():
    with pm.Model():
        gp = bm.gaussian_field(STUDY.field)
        first, second = (
            bm.kriging(gp, rows, latent=True, name=name).latent
            for name, rows in (("a", PEOPLE), ("b", PEOPLE[12:]))
        )
    a, b = pm.draw([first, second], 20, random_seed=1)
    np.testing.assert_allclose(a[:, 12:], b, atol=0.02)


def test_two_outcomes_on_one_field_have_the_dense_joint_density():
    other = bm.Study("age ~ 0 + rain", PEOPLE[5:], STUDY.field)
    with pm.Model() as model:
        gp = bm.gaussian_field(STUDY.field, priors={"mean": 5.0})
        bm.outcome_regression(
            bm.Study("outcome ~ 0 + rain", PEOPLE, STUDY.field), gp, name="a", priors={"beta": 1.1}
        )
        bm.outcome_regression(other, gp, name="b", priors={"beta": 0.2, "sigma": 0.9})
    rows, loads = pd.concat([GAUGES, PEOPLE, PEOPLE[5:]]), np.repeat([1, 1.1, 0.2], [32, 20, 15])
    covariance = exponential(rows, rows, 2, 3) * np.outer(loads, loads) + np.diag(
        np.repeat([0, 1, 0.81], [32, 20, 15])
    )
    expected = stats.multivariate_normal(5 * loads, covariance).logpdf(
        np.r_[GAUGES["rain"], PEOPLE["outcome"], PEOPLE["age"][5:]]
    )
    assert model.compile_logp(model.observed_RVs)({"a_sigma_log__": np.array(0.0)}) == pytest.approx(expected)


def test_two_fields_in_one_regression_beside_the_users_own_period():
    heat = tiny_study(
        "outcome ~ heat",
        "heat ~ 1",
        (PEOPLE, tiny_tables(1, years=2)[1].rename(columns={"rain": "heat"})),
        fixed=KNOWN,
    ).field
    with quietly():
        study = bm.Study("outcome ~ 0 + rain + heat", PEOPLE, [STUDY.field, heat])
    with pm.Model(coords={"period": ["early", "mid", "late"]}) as model:
        with pm.Model("inner"):
            fields = [
                bm.gaussian_field(heat, name="heat", priors={"mean": 5.0}),
                bm.gaussian_field(STUDY.field, priors={"mean": 5.0}),
            ]
        bm.outcome_regression(study, fields, priors={"beta": np.array([1.0, -0.5])})
    mean, covariance = 2.5, np.eye(20)
    for slope, field in zip([1.0, -0.5], study.fields, strict=True):
        table = field.stations.table
        gain = np.linalg.solve(exponential(table, table, 2, 3), cross := exponential(table, PEOPLE, 2, 3)).T
        mean = mean + slope * gain @ (table[field.term] - 5)
        covariance += slope**2 * (exponential(PEOPLE, PEOPLE, 2, 3) - gain @ cross)
    expected = stats.multivariate_normal(mean, covariance).logpdf(PEOPLE["outcome"])
    assert model.compile_logp([model["outcome"]])({"sigma_log__": np.array(0.0)}) == pytest.approx(expected)
    assert model.named_vars_to_dims["inner::mean"] == ("inner::period",)


def test_the_graph_does_not_grow_with_the_periods():
    models = [bm.joint_model(tiny_study(tables=tiny_tables(years=years), fixed=KNOWN)) for years in (3, 12)]
    assert len({len(list(ancestors([model.logp()]))) for model in models}) == 1
    assert [rv.name for rv in models[1].observed_RVs] == ["stations", "outcome"]


def test_predictions_are_the_dense_conditional_law_also_from_a_copy():
    model = bm.joint_model(STUDY)
    values = {
        "mean": 5,
        "beta": 1.2,
        "intercept": 4,
        "gamma": 0.3,
        "sigma": 0.4,
        "error_sd": 0.7,
        "error_range": 2,
    }
    new = PEOPLE[[*"xy", "year", "age"]][11:12].assign(x=PEOPLE["x"][11] + 0.2, age=3.0)
    draws = bm.predict_outcome(draws_at(model, 800, **values), model.copy(), new, random_seed=1)
    rows, loads = pd.concat([GAUGES, PEOPLE, new]), np.repeat([1, 1.2], [32, 21])
    covariance = exponential(rows, rows, 2, 3) * np.outer(loads, loads)
    covariance[32:, 32:] += exponential(rows[32:], rows[32:], 0.49, 2) + 0.16 * np.eye(21)
    mean = (
        5 * loads
        + np.r_[
            np.zeros(32), 4 - 1.2 * STUDY.regressors.mean() + 0.3 * (rows["age"][32:] - PEOPLE["age"].mean())
        ]
    )
    gain = np.linalg.solve(covariance[:-1, :-1], covariance[:-1, -1])
    centre = mean[-1] + gain @ (np.r_[GAUGES["rain"], PEOPLE["outcome"]] - mean[:-1])
    sd = np.sqrt(covariance[-1, -1] - gain @ covariance[:-1, -1])
    assert [float(draws.mean()), float(draws.std())] == pytest.approx([centre, sd], abs=0.12 * sd)


@pytest.mark.parametrize("latent", [False, True])
def test_counterfactuals_use_the_fitted_encoding(latent):
    model = bm.joint_model(STUDY, latent=latent)
    idata = draws_at(model, 3, mean=5, beta=1.2, gamma=0.3, sigma=0.4, error_sd=0.7, error_range=2)

    def predict(rows=PEOPLE, model=model, **options):
        return bm.predict_outcome(idata, model, rows, random_seed=1, **options).values

    np.testing.assert_allclose(predict(PEOPLE.assign(age=PEOPLE["age"] + 1)) - predict(), 0.3)
    np.testing.assert_allclose(predict(given={"rain": 7}) - predict(given={"rain": 5}), 2.4)
    changed = pm.do(model, {"gamma": np.array([2.0])})
    np.testing.assert_allclose(
        predict(PEOPLE.assign(age=PEOPLE["age"] + 1), changed) - predict(model=changed), 2
    )


def test_a_hand_built_model_predicts_and_richer_draws_are_refused():
    with pm.Model() as model:
        bm.kriging(bm.gaussian_field(STUDY.field), PEOPLE, latent=True)
    shocks = np.linspace(-2, 2, 20)
    expected = graph_replace(model["true_value"], {model["stations"]: model["readings"]}).eval(
        {"mean": [5.0, 5.0], "true_value_z": shocks}
    )
    found = bm.predict_field(draws_at(model, mean=5, true_value_z=shocks), model, PEOPLE, random_seed=1)
    np.testing.assert_allclose(found[0, 0], expected, atol=0.02)
    with pytest.raises(bm.InputError, match="have error_sd"):
        bm.add_log_likelihood(draws_at(bm.joint_model(STUDY)), bm.joint_model(STUDY, errors="independent"))


@pytest.mark.parametrize("family", ["student_t", "binomial", "poisson"])
def test_terms_offsets_and_random_intercepts_reach_every_likelihood(family):
    people = PEOPLE[10:].assign(outcome=np.arange(10) % 4, n=5, region=np.arange(10) % 2)
    with quietly():
        study = bm.Study(
            "outcome ~ 0 + rain + poly(rain, 2, raw=True):age + offset(age)", people, STUDY.field
        )
        model = bm.joint_model(
            study,
            errors="spatial",
            cluster="region",
            family=family,
            trials="n" if family == "binomial" else None,
        )
    values = {
        "mean": 5,
        "beta": [0.1, 0.2, -0.05],
        "sigma": 0.7,
        "nu": 4,
        "cluster_sd": 0.5,
        "cluster_z": [1, -1],
        "error_sd": 1,
        "error_range": 1,
    }
    idata = draws_at(model, **values)
    rain, age = bm.predict_field(idata, model, people, random_seed=1).values[0, 0], people["age"]
    link = 0.1 * rain + age * (1 + 0.2 * rain - 0.05 * rain**2) + dummies(people, "region") @ [0.5, -0.5]
    expected = {
        "student_t": stats.t(4, link, 0.7).logpdf,
        "binomial": stats.binom(5, 1 / (1 + np.exp(-link))).logpmf,
        "poisson": stats.poisson(np.exp(link)).logpmf,
    }[family](people["outcome"])
    np.testing.assert_allclose(
        bm.add_log_likelihood(idata, model)["log_likelihood"]["outcome"][0, 0],
        expected,
        rtol=0.005,
        atol=0.02,
    )
