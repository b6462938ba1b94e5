import numpy as np
import pytest
from helpers import ANOMALY, LASTING, panel_covariance, panel_field, panel_tables, trend_design
from scipy.optimize import approx_fprime

import bayes_misalign as bm
from bayes_misalign.field.likelihood import Likelihood, moved_to, tiles_of, working
from bayes_misalign.field.solvers import ExactKriger, VecchiaKriger

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")
PARTS = bm.Covariance("exponential", **ANOMALY), bm.Covariance("exponential", **LASTING)
NAMES = ["sill", "range", "nugget", "lasting_sill", "lasting_range", "lasting_nugget"]


def likelihood_of(gauges, restricted, solver=ExactKriger):
    stations = panel_field(gauges, "rain ~ elevation").stations
    tiles = tiles_of(stations.gauge_points, stations.blocks, False)[0]
    return Likelihood(stations.blocks, restricted, solver, stations.diameter, tiles=tiles)


@pytest.mark.parametrize("present", [1, 0.85, 0.4])
def test_periods_with_gaps_have_the_dense_likelihood(present):
    gauges = panel_tables(gauges=30, present=present)[1]
    K, S = (
        panel_covariance(gauges, gauges, nuggets=True),
        trend_design(gauges, range(2000, 2005), ["elevation"]),
    )
    residuals = gauges["rain"] - S @ np.linalg.solve(
        S.T @ np.linalg.solve(K, S), S.T @ np.linalg.solve(K, gauges["rain"])
    )
    dense = -(np.linalg.slogdet(2 * np.pi * K)[1] + residuals @ np.linalg.solve(K, residuals)) / 2
    assert likelihood_of(gauges, False)(*PARTS) == pytest.approx(dense)


@pytest.mark.parametrize("restricted", [True, False])
@pytest.mark.parametrize(("count", "solver"), [(1, ExactKriger), (2, ExactKriger), (1, VecchiaKriger)])
def test_the_gradient_is_the_likelihoods(restricted, count, solver):
    likelihood = likelihood_of(panel_tables(gauges=45, present=0.85)[1], restricted, solver)
    parts, names = PARTS[:count], NAMES[: 3 * count]
    numeric = approx_fprime(working(parts, names), lambda at: likelihood(*moved_to(parts, names, at)), 1e-6)
    np.testing.assert_allclose(likelihood._terms(parts, names).gradient, numeric, atol=1e-3)


@pytest.mark.parametrize("solver", [ExactKriger, VecchiaKriger])
def test_the_information_of_periods_with_gaps_is_the_dense_one(solver):
    # With so few gauges, Vecchia's approximation is exact.
    likelihood = likelihood_of(panel_tables(gauges=25, present=0.85)[1], False, solver)
    dense = np.zeros((3, 3))
    for block in likelihood.blocks:
        K = PARTS[0].of_readings(block.points)
        products = [np.linalg.solve(K, PARTS[0].derivative(name, block.points)) for name in NAMES[:3]]
        dense += [[np.trace(a @ b) / 2 for a in products] for b in products]
    np.testing.assert_allclose(likelihood.information(PARTS[0], NAMES[:3]), dense, rtol=1e-5)
