import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import quietly, slopes
from scipy import stats
from scipy.special import softmax

import bayes_misalign as bm
from bayes_misalign.bayesian.convergence import judge_chains
from bayes_misalign.bayesian.proposals import MixtureProposal, SplitProposal
from bayes_misalign.bayesian.pymc_compat import interpreted
from bayes_misalign.bayesian.quasi.targets import calibrated_margin
from bayes_misalign.core.errors import Log
from bayes_misalign.methods.moments.distance import solve

CENTRE, AXES = np.array([1.0, 2.0]), np.array([0.5, 1.8])
OFF_CENTRE = bm.StudentProposal([1.35, 0.3], [[0.15, 0.05], [0.05, 0.8]], logged=["s"])


def run(step, draws=4000, **options):
    options = {"tune": 0, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False} | options
    with interpreted():
        return pm.sample(draws, step=step, compute_convergence_checks=False, **options)


def ellipse_error(step_class):
    """Sample a uniform ellipse in (a, s), where PyMC stores log s; return the largest KS distance."""
    with pm.Model():
        a, s = pm.Flat("a"), pm.HalfFlat("s")
        distance = (((pt.stack([a, s]) - CENTRE) / AXES) ** 2).sum()
        step = step_class(distance=distance, threshold=1.0, proposal=OFF_CENTRE)
        posterior = run(step, 8000, initvals=step.initial_values(2, 1))["posterior"]
    unit = [(posterior[name].values.ravel() - c) / r for name, c, r in zip("as", CENTRE, AXES, strict=True)]
    assert np.hypot(*unit).max() <= 1
    return max(stats.kstest((1 + x) / 2, stats.beta(1.5, 1.5).cdf).statistic for x in unit)


class WithoutProposalRatio(bm.ABCMetropolis):
    def _log_proposal(self, points):
        return np.zeros(len(points))


class WithoutJacobian(bm.ABCMetropolis):
    @staticmethod
    def _log_jacobian(of_logs):
        return 0 * of_logs


def test_recovers_a_uniform_ellipse_from_an_off_centre_proposal():
    # At an effective size near 2,000 the 0.1% point of the statistic is 0.044.
    assert ellipse_error(bm.ABCMetropolis) < 0.044


@pytest.mark.parametrize("broken", [WithoutProposalRatio, WithoutJacobian])
def test_that_check_fails_without_the_ratio_or_the_jacobian(broken):
    assert ellipse_error(broken) > 0.1


def test_honours_priors_under_other_transforms():
    with pm.Model():
        p = pm.Beta("p", 2, 5)
        step = bm.ABCMetropolis(
            distance=(p - 0.5) ** 2, threshold=0.09, proposal=bm.StudentProposal([0.6], [[0.05]])
        )
        draws = run(step)["posterior"]["p"].values.ravel()
    low, high = stats.beta(2, 5).cdf([0.2, 0.8])
    assert stats.kstest(draws, lambda x: (stats.beta(2, 5).cdf(x) - low) / (high - low)).statistic < 0.05


@pytest.mark.slow
def test_works_next_to_another_step():
    with pm.Model():
        mu = pm.Normal("mu")
        x = pm.Normal("x", mu)
        with interpreted():
            step = bm.QuasiPosteriorMetropolis(
                [x], distance=(x - 3) ** 2, proposal=bm.StudentProposal([1.5], [[1.0]])
            )
            posterior = run([step, pm.Metropolis([mu])], 2500, tune=200)["posterior"]
    # As if 3 were observed with unit noise: the means are 2 and 1, and both variances 2/3.
    found = [posterior["x"].mean(), posterior["mu"].mean(), posterior["x"].var(), posterior["mu"].var()]
    np.testing.assert_allclose(found, [2, 1, 2 / 3, 2 / 3], atol=0.13)


@pytest.mark.slow
def test_same_draws_on_one_core_and_on_two_under_spawn_with_the_bar_on(study):
    with bm.distance_model(study):
        step = bm.ABCMetropolis()
        serial, spawned = run(step, 200), run(step, 200, cores=2, mp_ctx="spawn", progressbar=True)
    for name in ("beta", "range"):
        np.testing.assert_array_equal(serial["posterior"][name], spawned["posterior"][name])
    recorded = serial["sample_stats"]
    np.testing.assert_allclose(recorded["distance"], serial["posterior"]["distance"])
    assert recorded["distance"].max() <= step.threshold
    moved = np.diff(serial["posterior"]["beta"].values[..., 0]) != 0
    np.testing.assert_array_equal(moved, recorded["accepted"].values[:, 1:])


def test_pytensor_distance_equals_numpys(survey_study):
    with quietly():
        model, solution = bm.distance_model(survey_study), solve(survey_study, {}, 0, False)
    point = solution.minimum.point + [0.5, -1.0, 0.2, -0.3, 0.1]
    values = {model["beta"]: point[:2]} | {
        model[f"log_{n}"]: v for n, v in zip(solution.moments.names, point[2:], strict=True)
    }
    assert model["distance"].eval(values, mode="FAST_COMPILE") == pytest.approx(
        solution.distance(point[None])[0]
    )


def test_calibrated_margin():
    assert calibrated_margin(3, 0.95) == pytest.approx(5.84, abs=0.01)
    assert calibrated_margin(1, 0.95) == pytest.approx((1.959964 / 0.95) ** 2)


@pytest.mark.parametrize(
    ("sampler", "options"),
    [
        (bm.sample_abc, {}),
        (bm.sample_abc, {"engine": "batch"}),
        (bm.sample_abc, {"xi": 0.1, "proposal": "bootstrap", "engine": "batch", "draws": 10_000}),
        (bm.sample_abc, {"priors": {"beta": pm.Normal.dist(0.8, 0.1), "range": pm.Gamma.dist(9, 3)}}),
        (bm.sample_quasi_posterior, {}),
    ],
    ids=["abc", "batch", "paper", "priors", "chernozhukov-hong"],
)
def test_samplers_agree_with_integration_over_a_box(study, sampler, options):
    solution, result = solve(study, {}, 0, False), sampler(study, random_seed=1, **options)
    half = np.array([1.5, 1.0, 2.5])
    unit = 2 * stats.qmc.Sobol(3, seed=0).random(2**18) - 1
    # Sheared along the ridge of constant sill / range, so that the box wastes fewer points.
    points = solution.minimum.point + (half * unit) @ np.array([[1, 0, 0], [0, 1, 0], [0, 1, 1]])
    values = np.concatenate([solution.distance(part) for part in np.split(points, 256)])
    threshold = 1.1 * solution.minimum.value if "xi" in options else solution.minimum.value + 5.835
    logs = np.where(values <= threshold, 0, -np.inf) if sampler is bm.sample_abc else -values / 2
    if "priors" in options:
        logs += (
            stats.norm(0.8, 0.1).logpdf(points[:, 0])
            + stats.gamma(9, scale=1 / 3).logpdf(np.exp(points[:, 2]))
            + points[:, 2]
        )
    weights, draws = softmax(logs), result.group()
    for column, found in ((0, draws["beta"]), (2, np.log(draws["range"]))):
        mean = weights @ points[:, column]
        sd = np.sqrt(weights @ (points[:, column] - mean) ** 2)
        assert float(found.mean()) == pytest.approx(mean, abs=0.15 * sd)
        assert float(found.std()) == pytest.approx(sd, rel=0.12)


def test_calibrated_interval_is_near_minimum_distances_and_only_for_its_level(study):
    result, reference = (
        bm.sample_abc(study, engine="batch", random_seed=1),
        slopes(bm.minimum_distance(study))[0],
    )
    np.testing.assert_allclose(slopes(result)[0, 2:], reference[2:], atol=0.75 * reference[1])
    with pytest.warns(bm.InferenceWarning, match="calibrated for level 0.95"):
        result.summary(0.8)


def test_short_chains_and_unbounded_regions_are_warned_of(study):
    with pytest.warns(bm.MisalignWarning) as caught:
        result = bm.sample_abc(study, xi=30.0, draws=60, engine="batch", random_seed=1)
    assert len(caught) == len(result.warnings)
    for phrase in ("effective sample size", "reaches the bound"):
        assert any(phrase in text for text in result.warnings)


def test_a_chain_that_never_moves_or_cannot_start_is_an_error(study):
    draws = bm.sample_abc(study, engine="batch", random_seed=1).group()
    draws["beta"].values[0] = 1.0
    with pytest.raises(bm.FitError, match="1 of 4 chains never moved"):
        judge_chains(draws, {}, ["beta"], "", Log())
    with pytest.raises(bm.FitError, match="cannot start"):
        bm.sample_abc(study, proposal=bm.StudentProposal([30, 0, 0], 1e-4 * np.eye(3)), engine="batch")


def test_sweep_widens_with_xi_and_marks_both_values(study):
    sweep = bm.sweep_xi(study, [0.03, 1.0], draws=500, random_seed=1)
    assert (sweep["upper"] - sweep["lower"]).is_monotonic_increasing
    assert sweep.loc[sweep["mark"] == "paper", "xi"].item() == 0.1
    assert sweep.loc[sweep["mark"] == "calibrated", "xi"].item() == pytest.approx(
        5.835 / solve(study, {}, 0, False).minimum.value, rel=1e-3
    )


def test_proposals_draw_from_their_own_densities():
    t = bm.StudentProposal([1.0, -1.0], [[2.0, 0.5], [0.5, 1.0]])
    split = SplitProposal(
        np.zeros(2), np.array([[1.0, 0.3], [-0.2, 0.8]]), np.array([[0.7, 1.0], [2.0, 1.5]]), 6.0
    )
    points = np.random.default_rng(0).normal(size=(5, 2))
    np.testing.assert_allclose(t.logpdf(points), stats.multivariate_t(t.mean, t.scale, df=5).logpdf(points))
    for proposal in (t, split, MixtureProposal([t, split], np.array([0.3, 0.7]))):
        draws = proposal.draw(100_000, np.random.default_rng(1))
        weights = np.exp(stats.norm.logpdf(draws).sum(axis=1) - proposal.logpdf(draws))
        np.testing.assert_allclose([weights.mean(), *(weights @ draws / len(draws))], [1, 0, 0], atol=0.025)


@pytest.mark.parametrize(
    ("first_stage", "options"),
    [
        ({"fixed": {"sill": 4, "range": 3, "nugget": 0}}, {}),
        ({"covariance": "matern", "nu": 0.8}, {}),
        ({"covariance": "spherical"}, {"errors": "spatial"}),
        ({}, {"form": "variogram", "simulations": 500}),
        ({}, {"extra_moments": [bm.Moment("trial", 0.9, lambda beta, params: beta[0], variance=0.01)]}),
    ],
    ids=["fixed", "matern", "spherical", "variogram", "extra"],
)
def test_both_engines_sample_the_same_distance_under_every_option(sample, first_stage, options):
    with quietly():
        study = sample.study(**first_stage)
        runs = [
            bm.sample_abc(study, engine=engine, draws=1000, chains=2, random_seed=1, **options)
            for engine in ("pymc", "batch")
        ]
    first, second = (slopes(run)[0] for run in runs)
    # Each has an effective size of a few hundred.
    assert first[:2] == pytest.approx(second[:2], abs=0.3 * second[1])
    assert set(runs[0].group()) == set(runs[1].group())
