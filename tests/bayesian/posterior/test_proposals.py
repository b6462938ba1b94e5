"""The fast sampler's proposals."""

import numpy as np
from scipy import stats

from bayes_misalign.bayesian.posterior.screened import BentProposal, Screened, screen, unevenness
from bayes_misalign.bayesian.proposals import StudentProposal, independence_chain, laplace_proposal


def test_a_bent_density_is_that_of_its_draws():
    rng = np.random.default_rng(0)
    points = np.log(rng.exponential(size=(4000, 2)))
    proposal = BentProposal.fitted(points, np.full(4000, 1 / 4000))
    drawn = proposal.draw(200_000, rng)
    weights = np.nan_to_num(np.exp((drawn - np.exp(drawn)).sum(axis=1) - proposal.logpdf(drawn)))
    assert abs(weights.mean() - 1) < 0.01


def test_a_wrong_stand_in_leaves_the_chain_exact():
    rng = np.random.default_rng(0)
    wrong = Screened(StudentProposal([0.0], [[4.0]]), lambda x: -((x[:, 0] - 0.7) ** 2) / 1.5, 0.0, None)
    points, log_proposal = wrong.draw(40_000, rng)
    held = independence_chain(-(points[:, 0] ** 2) / 2 - log_proposal, rng)[0]
    assert stats.kstest(points[held, 0], "norm").statistic < 0.02


def test_screening_follows_two_variances_that_trade_off():
    def describe(logs):
        return -(logs**2).sum(axis=1) / 8, np.column_stack([np.logaddexp(*logs.T), logs[:, 0] - logs[:, 1]])

    def likelihood(logs):
        total = np.logaddexp(*logs.T)
        return -50 * (total + np.exp(-total))

    rng = np.random.default_rng(0)
    proposal = screen(StudentProposal([-0.7, -0.7], np.eye(2)), describe, likelihood, None, rng)
    points, log_proposal = proposal.draw(3000, rng)
    assert unevenness(describe(points)[0] + likelihood(points) - log_proposal) < 1.3


def test_the_mode_is_found_on_a_steep_ridge_from_far_below_it():
    root, mode = np.array([[300.0, -300, 0], [0, 1, 0], [5, 0, 40]]), np.array([2.0, 3.0, -1.0])

    def density(points):
        return -(((points - mode) @ root.T) ** 2).sum(axis=1) / 2

    found = laplace_proposal(density, np.zeros(3), np.full(3, 0.2))
    assert np.linalg.norm(root @ (found.mean - mode)) < 0.5
    np.testing.assert_allclose(found.axes @ found.axes.T, np.linalg.inv(root.T @ root), rtol=0.01, atol=1e-6)
