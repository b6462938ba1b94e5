"""`CollapsedMetropolis` under plain `pm.sample`."""

import numpy as np
import pymc as pm
import pytest
from helpers import panel_field, panel_tables, tiny_study, tiny_tables
from scipy import stats

import bayes_misalign as bm

pytestmark = [
    pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning"),
    pytest.mark.usefixtures("uncompiled"),
]
KNOWN = {"sill": 2, "range": 3, "nugget": 0}


def sampled(draws=1500, **options):
    options = {"tune": 5, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False} | options
    return pm.sample(draws, step=bm.CollapsedMetropolis(), compute_convergence_checks=False, **options)[
        "posterior"
    ]


@pytest.fixture(scope="module")
def known():
    return tiny_study("outcome ~ rain + age", tables=tiny_tables(stations=30, sites=30), fixed=KNOWN)


@pytest.fixture(scope="module")
def reference(known):
    result = bm.sample_posterior(known, errors="independent", draws=5000, random_seed=2)
    return {name: values.values.ravel() for name, values in result.group().items()}


def default_density(study, name, values):
    return np.exp(pm.logp(bm.joint_model(study, errors="independent")[name], values).eval())


def test_it_samples_the_joint_model_by_scale():
    study = tiny_study(tables=tiny_tables(stations=30, sites=30))
    with bm.joint_model(study):
        ours = sampled(700)
    theirs = bm.sample_posterior(study, random_seed=2).group()
    for name in ("beta", "sills", "sigma", "intercept", "mean"):
        assert stats.ks_2samp(ours[name].values.ravel(), theirs[name].values.ravel()).statistic < 0.08, name


def with_a_hyperprior():
    return {"beta": pm.Normal("typical", 0.5, 0.08) + 0.06 * pm.Normal("own")}


def with_a_trial():
    beta = pm.Flat("beta", shape=1)
    pm.Normal("trial", beta, 0.1, observed=[0.5])
    return {"beta": beta}


@pytest.mark.parametrize(
    ("priors", "name", "law"),
    [
        (with_a_hyperprior, "beta", stats.norm(0.5, 0.1)),
        (with_a_trial, "beta", stats.norm(0.5, 0.1)),
        (lambda: {"gamma": pm.Normal.dist(0.5, 0.1)}, "gamma", stats.norm(0.5, 0.1)),
        (
            lambda: {"gamma": pm.Normal.dist(pm.Normal("usual", 0.5, 0.08), 0.06)},
            "gamma",
            stats.norm(0.5, 0.1),
        ),
        (lambda: {"gamma": pm.Uniform.dist(0.3, 0.9)}, "gamma", stats.uniform(0.3, 0.6)),
    ],
)
def test_users_priors_reweight_the_default_posterior(known, reference, priors, name, law):
    weights = law.pdf(reference[name]) / default_density(known, name, reference[name])
    with pm.Model():
        bm.outcome_regression(known, bm.gaussian_field(known.field), priors=priors())
        ours = sampled()
    for own in ("beta", "gamma", "sigma"):
        wanted = np.average(reference[own], weights=weights)
        assert float(ours[own].mean()) == pytest.approx(wanted, abs=0.2 * reference[own].std()), own


def test_a_slope_that_pm_do_holds_moves_the_rest(known, reference):
    with pm.do(bm.joint_model(known, errors="independent"), {"beta": [0.6]}):
        ours = sampled(500)
    near = np.abs(reference["beta"] - 0.6) < 0.05
    assert float(ours["sigma"].mean()) == pytest.approx(reference["sigma"][near].mean(), rel=0.04)


def test_a_lasting_part_stays_at_the_stations_estimates():
    people, gauges = panel_tables(years=3)
    study = bm.Study("outcome ~ rain | year", people, panel_field(gauges, fixed={}, lasting=True))
    with bm.joint_model(study, errors="independent"):
        ours = sampled(20)
    np.testing.assert_allclose(ours["lasting_sill"], study.field.params["lasting_sill"])


def test_the_cores_change_nothing(known):
    with bm.joint_model(known, errors="independent"):
        one, two = (sampled(60, cores=cores) for cores in (1, 2))
    np.testing.assert_array_equal(one["beta"], two["beta"])


def with_other_readings(study):
    model = bm.joint_model(study)
    pm.set_data({"readings": model["readings"].get_value() + 1}, model=model)
    return model


def with_a_second_likelihood(study):
    with bm.joint_model(study) as model:
        pm.Potential("own", -model["stations"].sum())
    return model


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (with_other_readings, "stations was changed"),
        (with_a_second_likelihood, "no further term"),
        (lambda study: bm.joint_model(study, latent=True), "without latent values"),
    ],
)
def test_a_model_whose_likelihood_is_another_is_refused(known, build, message):
    with pytest.raises(bm.InputError, match=message):
        bm.CollapsedMetropolis(model=build(known))
