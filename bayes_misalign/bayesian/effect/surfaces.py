"""A spatial residual: in each period, a smooth surface over the places."""

from typing import Any

import numpy as np
from scipy.linalg import eigh
from scipy.spatial.distance import cdist

from bayes_misalign.bayesian.builders.scope import Scope
from bayes_misalign.bayesian.builders.user_priors import Priors
from bayes_misalign.bayesian.effect.guided import guided_normal
from bayes_misalign.bayesian.effect.linearised import Linearised
from bayes_misalign.bayesian.pymc_compat import pm, pt
from bayes_misalign.core.errors import InputError
from bayes_misalign.core.limits import check_size
from bayes_misalign.inference.efficient.correlation import fit_correlation
from bayes_misalign.inference.efficient.layout import Layout

_MOST_SHAPES = 100
_MOST_KNOTS = 1_000


class Surfaces:
    """Sums of the leading shapes of an exponential covariance, whose range is the residuals' own.

    Each is taken less its fit on the effects' period means and on its period's regressors. The departures
    already hold that direction, so the slopes keep their meaning.
    """

    def __init__(self, own: Linearised) -> None:
        imputation = own.study.imputation
        layout = Layout.of(imputation)
        errors = own.residuals * np.sqrt(own.precision)
        if (correlation := fit_correlation(layout, errors)) is None:
            raise InputError("A period has too few places for a spatial residual. Leave out spatial=True.")
        self._length = correlation.length
        self._knots = layout.points[np.random.default_rng(0).permutation(len(layout.points))[:_MOST_KNOTS]]
        count = min(len(self._knots) // 2, _MOST_SHAPES)
        check_size("A spatial residual", "periods times shapes", layout.periods * count, "Use fewer periods.")
        centring = np.eye(len(self._knots)) - own.study.absorbs.periods / len(self._knots)
        sizes, shapes = eigh(centring @ self._kernel(self._knots) @ centring)
        self._to_shapes = shapes[:, -count:] / np.sqrt(sizes[-count:])
        self._centre = own.study.absorbs.periods * self._kernel(self._knots).mean(axis=0)
        self._shapes = self.shapes_at(layout.points)
        self.period = layout.period[layout.cell_of]
        self._place = imputation.support.of_row
        self._x = own.x
        self._size = np.std(own.residuals)
        self._overlap = np.zeros((layout.periods, own.x.shape[1], count))
        self._estimate, self._precision = np.zeros((2, layout.periods, count))
        for t in range(layout.periods):
            rows = self.period == t
            root = np.sqrt(own.precision[rows])[:, None]
            x, shapes = own.x[rows] * root, self._shapes[self._place[rows]] * root
            # Many slopes would take up every shape, so they are kept apart only as far as a period has rows.
            self._overlap[t] = np.linalg.lstsq(x, shapes)[0] * (4 * x.shape[1] < len(x))
            shapes -= x @ self._overlap[t]
            self._precision[t] = (shapes**2).sum(axis=0) + 1e-9
            self._estimate[t] = errors[rows] @ shapes / self._precision[t]
        self._precision /= max(1 - correlation.spatial, 0.1)

    def _kernel(self, points: np.ndarray) -> np.ndarray:
        return np.exp(-cdist(points, self._knots) / self._length)

    def shapes_at(self, points: np.ndarray) -> np.ndarray:
        """(points, shapes), each scaled by its own standard deviation."""
        return (self._kernel(points) - self._centre) @ self._to_shapes

    def add(self, scope: Scope, priors: Priors) -> Any:
        """Add them to the model, and give their values at the rows."""
        sd = scope.given("spatial_sd", priors, lambda name: pm.HalfNormal(name, 2 * self._size))
        weights = guided_normal(scope, "spatial", 0.0, sd, self._estimate.ravel(), self._precision.ravel())
        weights = weights.reshape(self._estimate.shape)
        total = pt.dot(weights, self._shapes.T).ravel()[self.period * len(self._shapes) + self._place]
        for x, overlap in zip(self._x.T, np.swapaxes(self._overlap, 0, 1), strict=True):
            total = total - x * (weights * overlap).sum(axis=1)[self.period] if overlap.any() else total
        return total

    def at(self, weights: np.ndarray, shapes: np.ndarray, x: np.ndarray, period: np.ndarray) -> np.ndarray:
        """One draw's values at rows that have these shapes, regressors and fitted periods."""
        weights = weights.reshape(self._estimate.shape)
        along = np.einsum("tjk,tk->tj", self._overlap, weights)
        return (shapes * weights[period]).sum(axis=1) - (x * along[period]).sum(axis=1)
