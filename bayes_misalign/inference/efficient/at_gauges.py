"""Calibration under the efficient weights, which stress the short distances where Kriging is least right."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from bayes_misalign.core.linalg import mean_by
from bayes_misalign.core.projection import Projection
from bayes_misalign.inference.calibration.gauge_fit import GaugeFit, fit_at_gauges, fold_effects
from bayes_misalign.inference.efficient.correlation import Correlation
from bayes_misalign.inference.efficient.layout import Layout
from bayes_misalign.inference.efficient.variances import Variances
from bayes_misalign.inference.efficient.weighting import Weighting
from bayes_misalign.inference.efficient.whitening import Roots, can_whiten, projection_under
from bayes_misalign.study.imputation.absorbed import Absorbed
from bayes_misalign.study.imputation.imputation import Imputation
from bayes_misalign.study.terms.gauges import Gauges


@dataclass(frozen=True, eq=False)
class WeightsAtGauges:
    """The weights that the outcomes would get, were they at the hidden gauges."""

    gauges: Gauges
    imputation: Imputation
    absorbs: Absorbed
    weighting: Weighting
    correlation: Correlation | None

    @cached_property
    def _points(self) -> np.ndarray:
        return self.gauges.fields[0].domain.frame.points(self.gauges.raw)

    def _within_folds(self, rows: np.ndarray, fold: np.ndarray) -> Layout:
        """A gauge's error is in the other folds' predictions, so it is contrasted with its own fold alone."""
        gauge = self.gauges.gauge[rows]
        return Layout.of_rows(self._points, gauge, self.gauges.period[rows] * (fold.max() + 1) + fold[gauge])

    def _outcomes_variance(self, rows: np.ndarray) -> np.ndarray:
        """Relative to the usual: that of the nearest place, in the same period if it has outcomes."""
        variances = self.weighting.whole.variances
        of_period = np.ones(len(self.gauges.timeline))
        layout = variances.layout
        of_period[np.unique(self.imputation.cells.period)] = mean_by(layout.period, variances.of_period)
        of_gauge = mean_by(layout.place, variances.of_place)[KDTree(layout.points).query(self._points)[1]]
        return of_period[self.gauges.period[rows]] * of_gauge[self.gauges.gauge[rows]]

    def _variances(self, rows: np.ndarray, misses: np.ndarray) -> Variances:
        """Learn them from errors that hold each gauge's own Kriging error, as an outcome's do.

        A place that swings more than Kriging says thus loses weight, which flattens the slope.
        """
        regression = self.weighting.regression
        model = regression.model
        by_slope = (regression.working.root_weights / model.root_weights) @ model.modifiers / len(model)
        own = misses[:, model.feature_of] @ (by_slope * regression.beta)
        rest = max(np.var(regression.residuals / model.root_weights) - own.var(), 0.0)
        sizes = np.sqrt(own**2 + rest * self._outcomes_variance(rows))
        layout = Layout.of_rows(self._points, self.gauges.gauge[rows], self.gauges.period[rows])
        return Variances.of(sizes, layout, self.weighting.rounds)

    def _projection(self, rows: np.ndarray, fold: np.ndarray | None, misses: np.ndarray) -> Projection:
        effects = fold_effects(self.gauges, rows, fold, self.absorbs)
        constant = np.ones((len(rows), 1))
        variances = self._variances(rows, Projection(effects, constant, constant[:, 0])(misses))
        weights = 1 / variances.row_sd
        whitening = None
        if self.correlation is not None and fold is not None:
            whitening = Roots(self._within_folds(rows, fold), self.correlation).whitening(weights)
        return projection_under(effects, constant, weights, whitening)

    def fit(self) -> GaugeFit | None:
        """The regression of true values on held-out predictions; None where the gauges cannot give it."""
        partitions = self.gauges.partitions
        if self.correlation is None:
            return self._fit_under(partitions)
        every = np.arange(len(self.gauges.gauge))
        folds = [fold for fold in partitions if fold is not None]
        if not folds or not can_whiten(self._within_folds(every, folds[0])):
            return None
        found = self._fit_under(folds)
        if found is None or not found.far.any() or not can_whiten(self._within_folds(every, folds[0] % 2)):
            return found
        # The model is wrong at short distances. Halves are noisier, but their gauges lie nearer each other.
        return self._fit_under([fold % 2 for fold in folds])

    def _fit_under(self, partitions: Sequence[np.ndarray | None]) -> GaugeFit | None:
        imputation = self.imputation
        return fit_at_gauges(
            self.gauges, imputation.features, imputation.evaluator, self._projection, partitions
        )
