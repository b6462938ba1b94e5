import dataclasses

import numpy as np
import pymc as pm
import pytest
from helpers import exponential, noisy_tables, quietly, slopes, tiny_study, tiny_tables
from scipy import stats

import bayes_misalign as bm
from bayes_misalign.bayesian.builders.priors import Prior
from bayes_misalign.bayesian.posterior import collapsed, independence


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
    monkeypatch.setattr(collapsed, "field_priors", lambda field: priors)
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
    default = collapsed.CollapsedPosterior(small, "independent", None).priors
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
def test_a_poor_proposal_shows_in_the_diagnostics(small, centre, scale):
    assert any("proposal misses" in text for text in sample_from(small, centre, scale).warnings)


@pytest.mark.parametrize(
    "options", [{"nugget": False}, {"nugget": True}, {"fixed": {"sill": 2, "range": 3, "nugget": 0}}], ids=str
)
def test_tabulated_kriging_gives_the_exact_density_inside_and_outside_its_table(options):
    study = tiny_study("outcome ~ rain + age", tables=noisy_tables(years=2, stations=25), **options)
    exact = collapsed.CollapsedPosterior(study, "spatial", None)
    tabulated = independence.shortcut(exact, 10_000, False)
    start = exact.first_guess[0]
    points = (
        start + np.random.default_rng(0).normal(size=(60, len(start))) * np.repeat([0.3, 1.5], 30)[:, None]
    )
    inside = tabulated.conditioner.grid.contains(exact.on_axes(points))
    assert inside[:30].all() and inside.all() == ("fixed" in options)
    (ours, our_linear), (theirs, their_linear) = (
        target((points, np.random.SeedSequence(0))) for target in (tabulated, exact)
    )
    assert ours[:30] == pytest.approx(theirs[:30], abs=independence.TOLERANCE)
    assert our_linear[:30] == pytest.approx(their_linear[:30], abs=0.01)
    assert (ours[~inside] == theirs[~inside]).all()


def test_an_inaccurate_table_is_caught_after_sampling_and_the_run_repeated_without_it(small, monkeypatch):
    def spoiled(exact, *_):
        conditioner = next(exact.conditioner.tabulations(1000, False))
        return exact.using(dataclasses.replace(conditioner, table=1.05 * conditioner.table))

    runs = []
    for tabulate in (independence.shortcut, spoiled, lambda exact, *_: exact):
        monkeypatch.setattr(independence, "shortcut", tabulate)
        with quietly():
            runs.append(bm.sample_posterior(small, draws=100, tune=0, chains=2, random_seed=1))
    assert 0 < runs[0].diagnostics["interpolation_error"] < independence.TOLERANCE
    assert runs[1].diagnostics["interpolation_error"] is None and runs[1].group().identical(runs[2].group())
