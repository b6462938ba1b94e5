import numpy as np
import pytest
from hypothesis import given, strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats
from scipy.special import softmax

from bayes_misalign.bayesian.proposals.adaptation import tune_proposal
from bayes_misalign.bayesian.proposals.laplace import laplace_proposal
from bayes_misalign.bayesian.proposals.laws import StudentProposal
from bayes_misalign.bayesian.proposals.pooled import PooledProposal, poolings

NAMES = ["sill", "range", "nugget", "sigma", "cluster_sd"]


@given(arrays(float, (1, 6), elements=st.floats(-6, 6)), st.floats(0.01, 100))
def test_pooling_is_undone_and_keeps_volumes(point, lag):
    pairs = poolings(NAMES, 1, lag)
    assert [(pair.noise, pair.signal, pair.length) for pair in pairs] == [(3, 1, 2), (4, 5, None)]
    for pair in pairs:
        assert pair.backward(pair.forward(point)) == pytest.approx(point, abs=1e-9)
        steps = 1e-5 * np.eye(6)
        jacobian = (pair.forward(point + steps) - pair.forward(point - steps)) / 2e-5
        assert abs(np.linalg.det(jacobian)) == pytest.approx(1, abs=1e-6)


def test_a_warped_density_is_the_density_of_its_draws():
    student = StudentProposal([0.2, -0.1], [[1.0, 0.4], [0.4, 0.8]], 15.0)
    centre, unit, skew = np.array([0.5, -0.3]), np.array([0.4, 0.9]), np.array([0.5, -0.4])
    proposal = PooledProposal(poolings(NAMES[3:], 0, 1.0), centre, unit, skew, student)
    edges = np.linspace(-4, 4, 801)
    middles = (edges[1:] + edges[:-1]) / 2
    grid = np.stack(np.meshgrid(middles, middles, indexing="ij"), axis=-1).reshape(-1, 2)
    by_quadrature = (np.exp(proposal.logpdf(grid)) * 0.01**2).reshape(8, 100, 8, 100).sum(axis=(1, 3))
    draws = proposal.draw(400_000, np.random.default_rng(0))
    by_counting = np.histogram2d(*draws.T, bins=edges[::100])[0] / len(draws)
    assert by_counting == pytest.approx(by_quadrature, abs=0.003)


def known_sum_of_variances(points):
    """Two log standard deviations with loose priors, of which data fix only the total."""
    log_total = np.logaddexp(2 * points[:, 0], 2 * points[:, 1]) / 2
    return stats.norm(0, 0.05).logpdf(log_total) + stats.norm(-0.5, 1).logpdf(points).sum(axis=1)


def test_tuning_follows_two_variances_that_trade_off():
    first, rng = StudentProposal([-0.5, -0.5], 0.5 * np.eye(2)), np.random.default_rng(0)

    def efficiency(pairs):
        proposal = tune_proposal(first, known_sum_of_variances, pairs, 1000, rng).proposal
        points = proposal.draw(20_000, rng)
        weights = softmax(known_sum_of_variances(points) - proposal.logpdf(points))
        return 1 / (weights @ weights) / len(points)

    assert efficiency([]) < 0.4
    assert efficiency(poolings(NAMES[3:], 0, 1.0)) > 0.8


def test_tuning_keeps_the_first_proposal_when_the_target_is_zero_at_every_point():
    first = StudentProposal([0.0], [[1.0]])
    tuned = tune_proposal(first, lambda p: np.full(len(p), -np.inf), [], 200, np.random.default_rng(0))
    assert tuned.proposal is first and len(tuned.points) == 200


def test_the_mode_is_found_on_a_steep_ridge_from_far_below_it():
    root, mode = np.array([[300.0, -300, 0], [0, 1, 0], [5, 0, 40]]), np.array([2.0, 3.0, -1.0])

    def density(points):
        return -(((points - mode) @ root.T) ** 2).sum(axis=1) / 2

    found = laplace_proposal([density], np.zeros(3), np.full(3, 0.2))
    assert np.linalg.norm(root @ (found.mean - mode)) < 0.5
    np.testing.assert_allclose(found.axes @ found.axes.T, np.linalg.inv(root.T @ root), rtol=0.01, atol=1e-6)
