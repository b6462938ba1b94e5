"""The second link: the moments' covariance, exactly, by simulation, or by Theorem 1."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_misalign.core.options import check_count
from bayes_misalign.methods.moments import corrections
from bayes_misalign.methods.moments.algebra import MomentAlgebra
from bayes_misalign.methods.moments.forms import Moment, MomentSet
from bayes_misalign.methods.moments.limit import limit_covariance
from bayes_misalign.methods.moments.options import DistanceOptions
from bayes_misalign.methods.moments.residual_law import ResidualLaw
from bayes_misalign.methods.moments.simulation import simulate_moments


@dataclass(frozen=True, eq=False)
class MomentCovariance:
    """The covariance of the chosen moments.

    Attributes
    ----------
    modelled : (moments, moments)
        Under the error model, times kappa. The weights and the overidentification test use it.
    sandwich : (moments, moments)
        The one in the sandwich. Without an error model it is taken at the observed residuals.
    linear : (moments, 1 + slopes, moments, 1 + slopes)
        The part that is linear in the readings, with the residuals or a regressor as its weights.
    squares : (moments,)
        The mean of each moment's part in the outcomes alone, where it was simulated.
    """

    modelled: np.ndarray
    sandwich: np.ndarray
    linear: np.ndarray
    kappa: np.ndarray
    squares: np.ndarray

    @property
    def sd(self) -> np.ndarray:
        """Each moment's modelled standard deviation."""
        return np.sqrt(np.maximum(self.modelled.diagonal(), 1e-300))


def _by_pair(moments: MomentSet, by_slope: np.ndarray) -> np.ndarray:
    factor = np.array([1.0 if spec.slope is None else by_slope[spec.slope] for spec in moments.specs])
    return np.sqrt(np.outer(factor, factor))


def moment_covariance(
    moments: MomentSet,
    algebra: MomentAlgebra,
    law: ResidualLaw,
    stretches: np.ndarray,
    extras: Sequence[Moment],
    options: DistanceOptions,
    seed: int,
) -> MomentCovariance:
    """Assemble it for the moments in use and the extra ones."""
    rows = list(range(moments.used))
    added = (0, len(extras))
    # What a panel adds lies in the residuals, and does not grow as a trial slope moves away.
    scale = np.ones(algebra.linear.shape[:2])
    scale[:, 0] = np.sqrt(_by_pair(moments, stretches).diagonal())
    linear = algebra.linear * scale[:, :, None, None] * scale
    inflation = np.ones(len(stretches))
    own = moments.kriging_rows
    if options.errors is None:
        inflation = corrections.kappa(linear[own, 0, own, 0], algebra.modelled[own, own])
    varying = algebra.modelled * _by_pair(moments, inflation)
    squares = np.zeros(len(rows))
    modelled = np.pad((algebra.quadratic + varying)[np.ix_(rows, rows)], added)
    if options.simulates:
        count = check_count("simulations", options.simulations, 10 * len(modelled))
        draws, squares = simulate_moments(moments, law, inflation.max(), extras, count, seed)
        varying = algebra.modelled * inflation.max()
        modelled = np.atleast_2d(np.cov(draws[rows + list(range(len(moments.specs), len(draws)))]))
    sandwich = modelled = modelled + np.diag([0.0] * len(rows) + [extra.variance or 0.0 for extra in extras])
    if options.covariance == "limit":
        sandwich = modelled.copy()
        sandwich[np.ix_(rows, rows)] = limit_covariance(moments, moments.lags, law)
    elif options.errors is None:
        sandwich = modelled - np.pad((varying - linear[:, 0, :, 0])[np.ix_(rows, rows)], added)
    linear = np.pad(linear[rows][:, :, rows], [added, (0, 0)] * 2)
    return MomentCovariance(modelled, sandwich, linear, inflation, squares[rows])
