import numpy as np
import pymc as pm
import pytest
from helpers import exponential, panel_field, panel_tables, quietly, slopes, tiny_study, tiny_tables
from scipy import stats

import bayes_misalign as bm
from bayes_misalign.bayesian.builders.priors import Prior
from bayes_misalign.bayesian.posterior import collapsed


@pytest.fixture(scope="module")
def small():
    return tiny_study("outcome ~ rain + age", tables=tiny_tables(stations=30, sites=30), nugget=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"errors": "spatial"}, {"errors": "independent", "latent": True}], ids=str
)
def test_fast_sampler_agrees_with_nuts(small, options):
    # Under the default priors these few stations leave a second mode at a tiny range, in which neither
    # sampler mixes. Firmer priors remove it, and take both samplers through users' priors.
    priors = {"range": pm.LogNormal.dist(1.0, 0.4), "sill": pm.Gamma.dist(8, 4)}
    if "latent" in options:
        # As sigma nears zero the latent form is a funnel, in which NUTS diverges and says so.
        priors = {"sigma": pm.Gamma.dist(30, 40)}
        # Known scales spare NUTS a Cholesky gradient at each of the latent model's many steps.
        known = {"sill": 2, "range": 3, "nugget": 0}
        small = tiny_study(small.formula, tables=tiny_tables(stations=30, sites=30), fixed=known)
    with quietly():
        fast = bm.sample_posterior(
            small, errors=options["errors"], priors=priors, draws=5000, tune=3000, random_seed=1
        )
        nuts = bm.sample_posterior(
            small,
            sampler="nuts",
            priors=priors,
            chains=2,
            draws=750,
            tune=300,
            # Longer steps diverge on the ridge where a spatial error stands in for the slope.
            target_accept=0.95,
            random_seed=1,
            progressbar=False,
            **options,
        )
    assert (fast.settings["sampler"], nuts.settings["sampler"]) == ("independence", "nuts")
    assert max(fast.diagnostics["r_hat"], nuts.diagnostics["r_hat"]) < 1.03
    for name in fast.group():
        ours, theirs = (result.group()[name].values.ravel() for result in (fast, nuts))
        # Both have effective sizes of several hundred or more.
        assert stats.ks_2samp(ours, theirs).statistic < 0.1, name


@pytest.mark.slow
def test_simulation_based_calibration_of_the_slope(monkeypatch):
    # Calibration needs priors that do not depend on the data.
    priors = {"mean": Prior(5.0, 1.0), "beta": Prior(0.0, 1.0), "intercept": Prior(0.0, 1.0)}
    priors |= {
        name: Prior(mu, 0.4, True)
        for name, mu in {
            "sill": 0.5,
            "range": 1.0,
            "sigma": -0.7,
            "error_sd": -0.5,
            "error_range": 1.0,
        }.items()
    }
    monkeypatch.setattr(collapsed, "field_priors", lambda *_: dict(priors))
    monkeypatch.setattr(collapsed, "outcome_priors", lambda *_: {})
    people, gauges = tiny_tables(stations=20, sites=15)
    both, rng, ranks = (
        np.vstack([gauges[["x", "y", "year"]], people[["x", "y", "year"]]]),
        np.random.default_rng(0),
        [],
    )
    table = gauges.reindex(range(35)).assign(x=both[:, 0], y=both[:, 1], year=0)
    for seed in range(150):
        true = {
            name: (np.exp if p.positive else float)(rng.normal(p.mu, p.sigma)) for name, p in priors.items()
        }
        rain = rng.multivariate_normal(
            np.full(35, true["mean"]), exponential(table, table, true["sill"], true["range"])
        )
        noise = exponential(people, people, true["error_sd"] ** 2, true["error_range"]) + true[
            "sigma"
        ] ** 2 * np.eye(15)
        outcome = true["beta"] * rain[20:] + rng.multivariate_normal(np.zeros(15), noise)
        tables = people.assign(outcome=outcome), gauges.assign(rain=rain[:20])
        study = tiny_study("outcome ~ 0 + rain", tables=tables, nugget=False, fixed={"sill": 2, "range": 3})
        # The fit only fixes the model's form; both scales are free again in the posterior.
        monkeypatch.setattr(type(study.field), "scale_parameters", ["sill", "range"])
        with quietly():
            draws = bm.sample_posterior(study, draws=200, tune=200, chains=2, random_seed=seed).group()[
                "beta"
            ]
        ranks.append(float((draws < true["beta"]).mean()))
    assert stats.kstest(ranks, "uniform").pvalue > 0.01
    assert np.mean((np.array(ranks) > 0.1) & (np.array(ranks) < 0.9)) == pytest.approx(0.8, abs=0.1)


def test_seed_decides_the_draws_and_cores_do_not(small):
    with quietly():
        one, two = (
            bm.sample_posterior(small, draws=100, tune=200, random_seed=1, cores=cores) for cores in (1, 2)
        )
    assert one.group().identical(two.group())


def test_users_priors_reweight_the_default_posterior(small):
    priors = {"beta": pm.Normal.dist(0.7, 0.2), "sigma": pm.Uniform.dist(0.5, 2)}
    with quietly():
        plain, own = (
            bm.sample_posterior(small, errors="independent", priors=p, random_seed=1) for p in (None, priors)
        )
    assert own.settings["sampler"] == "independence"
    default = collapsed.Collapsed(small, "independent", None).priors
    beta, sigma = (plain.group()[name].values.ravel() for name in ("beta", "sigma"))
    weights = stats.norm(0.7, 0.2).pdf(beta) / stats.norm(0, default["beta"].sigma).pdf(beta)
    weights *= stats.uniform(0.5, 1.5).pdf(sigma) / stats.lognorm(1, scale=np.exp(default["sigma"].mu)).pdf(
        sigma
    )
    assert slopes(own)[0, 0] == pytest.approx(np.average(beta, weights=weights), abs=0.2 * slopes(own)[0, 1])
    assert own.group()["sigma"].min() >= 0.5


def sample_from(study, centre, scale):
    poor = bm.StudentProposal([centre, 0.7, 1.0, -0.4], scale * np.eye(4))
    with quietly():
        return bm.sample_posterior(
            study, errors="independent", proposal=poor, tune=0, draws=500, random_seed=1
        )


@pytest.mark.parametrize(("centre", "scale"), [(1.0, 1e-4), (2.5, 1e-2)], ids=["narrow", "misplaced"])
def test_a_poor_first_proposal_still_ends_at_the_posterior(small, centre, scale):
    with quietly():
        usual = slopes(bm.sample_posterior(small, errors="independent", random_seed=1))[0]
    np.testing.assert_allclose(
        slopes(sample_from(small, centre, scale))[0, :2], usual[:2], atol=0.2 * usual[1]
    )


def test_a_dozen_slopes_mix():
    people, gauges = panel_tables(gauges=30, places=36, years=4)
    study = bm.Study(
        "outcome ~ rain:C(zone) | place", people.assign(zone=people["place"] % 12), panel_field(gauges)
    )
    with quietly():
        result = bm.sample_posterior(study, errors="independent", random_seed=1)
    assert len(slopes(result)) == 12 and result.diagnostics["ess_bulk_beta"] > 400
