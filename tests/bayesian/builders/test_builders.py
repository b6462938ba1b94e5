import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import dummies, exponential, noisy_tables, quietly, tiny_study, tiny_tables
from scipy import stats
from scipy.special import logsumexp

import bayes_misalign as bm
from bayes_misalign.bayesian.pymc_compat import interpreted
from bayes_misalign.core.arviz_compat import arviz, to_container

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(clusters in|reads weights):bayes_misalign.InferenceWarning"
)
FAMILIES = [{"covariance": name} for name in ("exponential", "gaussian", "spherical")]
FAMILIES += [{"covariance": "matern", "nu": nu} for nu in (1.5, 0.8)] + [
    {"fixed": {"angle": 30, "ratio": 0.5}}
]


@pytest.fixture(autouse=True)
def no_compiler():
    """The graphs are tiny, and the tests of sampling compile them for real."""
    with interpreted():
        yield


def point_of(model, **natural):
    point = model.initial_point(0)
    for name, value in natural.items():
        key = model.rvs_to_values[model[name]].name
        point[key] = np.broadcast_to(
            np.log(value) if key.endswith("_log__") else value, point[key].shape
        ).astype(float)
    return point


def evaluate(model, expressions, point):
    return model.compile_fn(
        model.replace_rvs_by_values(expressions), inputs=model.value_vars, on_unused_input="ignore"
    )(point)


@pytest.mark.parametrize("options", FAMILIES, ids=str)
def test_density_kriging_and_gradient_equal_numpys(options):
    people, gauges = noisy_tables(years=2, stations=25, repeats=2)
    fixed = options.get("fixed", {}) | {"sill": 1.7, "range": 2.2, "nugget": 0.3}
    field = tiny_study(
        field="rain ~ elevation", tables=(people, gauges), method="ml", **options | {"fixed": fixed}
    ).field
    with pm.Model() as model:
        scales = {name: pm.LogNormal.dist() for name in ("sill", "range", "nugget")}
        kriged = bm.kriging(bm.gaussian_field(field, priors=scales), people)
    trend = field.trend.to_numpy()
    means = trend[:, 0] + trend[:, 1] * gauges["elevation"].mean()
    point = point_of(model, sill=1.7, range=2.2, nugget=0.3, mean=means, trend=trend[:, 1:])

    density = model.compile_logp(model.observed_RVs)
    assert density(point) == pytest.approx(field.loglik)
    mean, variance, cov = evaluate(model, [kriged.mean, kriged.variance, kriged.cov], point)
    np.testing.assert_allclose(mean, field.predict(people)["mean"])
    sites = field.locate(people)[0]
    simple = np.concatenate(
        [1.7 - field.kriger(t).explained_variance(sites.points[at]) for t, at in sites.by_period()]
    )
    np.testing.assert_allclose(variance, simple[sites.of_row])
    np.testing.assert_allclose(cov.diagonal(), variance)

    whole, step = model.compile_logp(), {"range_log__": point["range_log__"] + 1e-6}
    slope = model.compile_dlogp([model["range"]])(point)[0]
    assert slope == pytest.approx((whole(point | step) - whole(point)) / 1e-6, rel=1e-3, abs=1e-4)


def test_outcome_density_equals_the_dense_joint_normal():
    people, gauges = noisy_tables(years=2, repeats=2)
    study = tiny_study(
        "outcome ~ 0 + rain:sex + age", tables=(people, gauges), fixed={"sill": 2, "range": 3, "nugget": 0.4}
    )
    model = bm.joint_model(study)
    point = point_of(
        model, mean=[4.0, 5.0], beta=[0.8, 1.3], gamma=0.3, sigma=0.6, error_sd=0.9, error_range=2.0
    )
    both = pd.concat([gauges, people])
    load = np.r_[np.ones(len(gauges)), dummies(people, "sex") @ [0.8, 1.3]]
    covariance = exponential(both, both, 2, 3) * np.outer(load, load) + np.diag(
        [0.4] * len(gauges) + [0.36] * len(people)
    )
    covariance[len(gauges) :, len(gauges) :] += exponential(people, people, 0.81, 2.0)
    mean = load * (4.0 + both["year"]) + np.r_[np.zeros(len(gauges)), 0.3 * people["age"]]
    expected = stats.multivariate_normal(mean, covariance).logpdf(np.r_[gauges["rain"], people["outcome"]])
    assert model.compile_logp(model.observed_RVs)(point) == pytest.approx(expected)
    assert model.coords["term"] == ("rain:sex[f]", "rain:sex[m]") and model.coords["control"] == ("age",)


@pytest.mark.parametrize("errors", ["independent", "spatial"])
def test_latent_form_integrates_to_the_marginal_form(errors):
    study = tiny_study(tables=tiny_tables(sites=4, repeats=2), fixed={"sill": 2, "range": 3, "nugget": 0})
    marginal, latent = (bm.joint_model(study, errors=errors, latent=choice) for choice in (False, True))
    values = {"beta": 0.9, "sigma": 0.8, "mean": 5.0} | (
        {"error_sd": 0.5, "error_range": 2.0} if errors == "spatial" else {}
    )
    point, names = point_of(latent, **values), [rv.name for rv in latent.free_RVs if rv.name.endswith("_z")]
    # The outcomes' mean is linear in the standard normal shocks, so their marginal is Gaussian.
    predictor = latent.compile_fn(
        latent.replace_rvs_by_values([latent.misaligned_regression.predictor])[0],
        inputs=latent.value_vars,
        on_unused_input="ignore",
    )
    centre = predictor(point)
    loads = np.array([predictor(point | {name: shock}) - centre for name in names for shock in np.eye(4)])
    integrated = stats.multivariate_normal(centre, loads.T @ loads + 0.64 * np.eye(8)).logpdf(study.y)
    assert marginal.compile_logp([marginal["outcome"]])(point_of(marginal, **values)) == pytest.approx(
        integrated, abs=1e-3
    )
    assert latent.compile_logp([latent["outcome"]])(point) == pytest.approx(
        stats.norm(centre, 0.8).logpdf(study.y).sum()
    )


def draws_at(model, count=1, **values):
    import xarray as xr

    return to_container(
        {
            "posterior": xr.Dataset(
                {
                    rv.name: (
                        ("chain", "draw", *model.named_vars_to_dims.get(rv.name, ())),
                        np.broadcast_to(np.asarray(values[rv.name], float), (1, count, *rv.shape.eval())),
                    )
                    for rv in model.free_RVs
                },
                {"chain": [0], "draw": np.arange(count)},
            )
        }
    )


@pytest.fixture
def known_model():
    people, gauges = tiny_tables()
    study = tiny_study(
        "outcome ~ 0 + rain", tables=(people, gauges), fixed={"sill": 2, "range": 3, "nugget": 0}
    )
    return people, gauges, bm.joint_model(study, errors="independent")


def conditional(table, loads, noise, values, row):
    """One row of a Gaussian field around 5, given the others."""
    covariance = exponential(table, table, 2, 3) * np.outer(loads, loads) + np.diag(noise)
    others = np.arange(len(table)) != row
    gain = np.linalg.solve(covariance[others][:, others], covariance[others, row])
    return 5 * loads[row] + gain @ (values - 5 * loads)[others], np.sqrt(
        covariance[row, row] - gain @ covariance[others, row]
    )


def test_log_likelihood_is_each_outcome_given_all_else(known_model):
    people, gauges, model = known_model
    idata = bm.add_log_likelihood(draws_at(model, mean=5, beta=1.2, sigma=0.5), model)
    loads, noise, values = (
        np.r_[[1.0] * 16, [1.2] * 10],
        [0] * 16 + [0.25] * 10,
        np.r_[gauges["rain"], people["outcome"]],
    )
    expected = [
        stats.norm(*conditional(pd.concat([gauges, people]), loads, noise, values, row)).logpdf(values[row])
        for row in range(16, 26)
    ]
    np.testing.assert_allclose(idata["log_likelihood"]["outcome"].values[0, 0], expected, rtol=1e-6)


def test_field_at_new_places_learns_from_the_outcomes_too(known_model):
    people, gauges, model = known_model
    new = people[:1].assign(x=people["x"][0] + 0.1)
    draws = bm.predict_field(draws_at(model, 1500, mean=5, beta=1.2, sigma=0.2), model, new, random_seed=1)
    loads, values = np.r_[[1.0] * 16, [1.2] * 10, 1], np.r_[gauges["rain"], people["outcome"], 0]
    mean, sd = conditional(pd.concat([gauges, people, new]), loads, [0] * 16 + [0.04] * 10 + [0], values, 26)
    assert [float(draws.mean()), float(draws.std())] == pytest.approx([mean, sd], abs=0.1 * sd)


def test_pymcs_and_arvizs_workflow(study):
    model = bm.joint_model(study, errors="independent")
    with quietly():
        idata = bm.sample_posterior(
            study, errors="independent", draws=60, tune=100, chains=2, random_seed=1
        ).idata
    with model:
        prior = pm.sample_prior_predictive(5, random_seed=1)
    # PyMC would draw the stations anew too, so they are held at their readings.
    with pm.do(model, {"stations": model["readings"].get_value()}):
        predicted = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
    assert prior["prior_predictive"]["outcome"].shape == (1, 5, 128)
    mean = predicted["posterior_predictive"]["outcome"].mean(["chain", "draw"])
    assert np.corrcoef(mean, study.kriged["rain"])[0, 1] > 0.97
    pointwise = bm.add_log_likelihood(idata, model)["log_likelihood"]["outcome"].values
    loo = arviz().loo(idata)
    harmonic = -(logsumexp(-pointwise, axis=(0, 1)) - np.log(120)).sum()
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(harmonic, abs=1)
    assert "outcome" in pm.model_to_graphviz(model).source


def test_priors_can_be_distributions_variables_or_numbers(study):
    with pm.Model() as model:
        shared = pm.Gamma("length", 3, 1)
        gp = bm.gaussian_field(study.field, priors={"range": shared, "sill": 4.0})
        bm.outcome_regression(study, gp, priors={"beta": pm.Laplace.dist(0, 2)})
    assert {rv.name for rv in model.free_RVs} == {"length", "mean", "beta", "intercept", "sigma"}
    assert model.compile_logp([model["beta"]])(point_of(model, beta=1.0)) == pytest.approx(
        stats.laplace(0, 2).logpdf(1)
    )
    with pytest.raises(bm.InputError, match="Did you mean 'sigma'"):
        bm.joint_model(study, priors={"sigmas": 1.0})
    with pytest.raises(bm.InputError, match="inside a model"):
        bm.gaussian_field(study.field)


@pytest.mark.parametrize("family", ["bernoulli", "poisson", "negative_binomial"])
def test_other_families_have_their_likelihood_at_the_latent_values(family):
    people, gauges = tiny_tables(repeats=2)
    counts = (
        (people["outcome"] > 5).astype(int) if family == "bernoulli" else people["outcome"].round().clip(0)
    )
    study = tiny_study("outcome ~ 0 + rain", tables=(people.assign(outcome=counts), gauges), nugget=False)
    model = bm.joint_model(study, errors="independent", family=family, basis={"rain^2": lambda r: r**2})
    point = point_of(
        model,
        beta=[0.4, -0.03],
        true_value_z=np.linspace(-1, 1, 10),
        **({"alpha": 4.0} if "alpha" in model.named_vars else {}),
    )
    (true,) = evaluate(model, [model["true_value"]], point)
    np.testing.assert_array_equal(true[:10], true[10:])
    mean = np.exp(0.4 * true - 0.03 * true**2)
    laws = {
        "bernoulli": stats.bernoulli(mean / (1 + mean)),
        "poisson": stats.poisson(mean),
        "negative_binomial": stats.nbinom(4, 4 / (4 + mean)),
    }
    assert model.compile_logp([model["outcome"]])(point) == pytest.approx(laws[family].logpmf(counts).sum())
    with pytest.raises(bm.InputError, match="needs outcome to be"):
        bm.joint_model(tiny_study(), family=family)
