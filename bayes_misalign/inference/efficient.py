"""Krig-and-regress under efficient weights, with field errors."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import stdtr

from bayes_misalign.core.arrays import long_run, mean_by, sum_by
from bayes_misalign.core.errors import Log
from bayes_misalign.core.projection import Projection, Reweighting
from bayes_misalign.core.work import blas_threads, track
from bayes_misalign.data.periods import FEWEST_PERIODS
from bayes_misalign.inference.calibration import (
    GaugeFit,
    SecondStage,
    calibrated,
    distance_ratio,
    fit_at_gauges,
    fold_effects,
)
from bayes_misalign.inference.field_fit import FieldFit, unchecked_fit
from bayes_misalign.inference.regression import Regression, Working
from bayes_misalign.inference.scores import PeriodSums, Scores, runs_of
from bayes_misalign.inference.whitening import (
    ROUNDS,
    Correlation,
    Layout,
    Roots,
    Variances,
    Whitening,
    can_whiten,
    fit_correlation,
    projection_under,
)
from bayes_misalign.study.imputation import Imputation
from bayes_misalign.study.linear import Absorbed
from bayes_misalign.study.study import Study
from bayes_misalign.study.terms import Gauges
from bayes_misalign.study.timeline import Clock

# Learning the weights from a regression's residuals, with all its periods or without some.


def _slopes(columns: np.ndarray) -> np.ndarray:
    """Least squares of the last column on the others, whatever their units."""
    gram = columns[:, :-1].T @ columns
    size = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    return np.linalg.lstsq(gram[:, :-1] / np.outer(size, size), gram[:, -1] / size, rcond=1e-13)[0] / size


class Weighted(NamedTuple):
    """Variances; each row's factor under them; and the regressors and outcome, so scaled and projected."""

    variances: Variances
    factor: np.ndarray
    columns: np.ndarray

    @property
    def residuals(self) -> np.ndarray:
        """Those of least squares on the columns."""
        return self.columns @ np.append(-_slopes(self.columns), 1.0)


@dataclass(frozen=True, eq=False)
class Weighting:
    """Weights for a `regression`, on top of its survey weights and its family's. They stay as they are.

    Variances are learnt in `rounds`; with none they are all equal.
    """

    regression: Regression
    layout: Layout
    rounds: int

    def _next(self, weighted: Weighted, periods: np.ndarray) -> Variances:
        # A survey weight says how many a row stands for, and nothing of its error's size.
        errors = weighted.residuals * weighted.variances.row_sd / self.regression.model.root_weights
        if self.regression.family != "poisson":
            return weighted.variances.updated(errors, errors**2, periods)
        # Less (y - mean) / mean, a count's square shows its dispersion and not whether it happened to occur.
        chance = self.regression.residuals / self.regression.working.root_weights
        return weighted.variances.updated(0 * errors, errors**2 - chance, periods)

    @cached_property
    def _steps(self) -> list[Weighted]:
        """Regress and estimate the variances in turn, on all periods."""
        regression = self.regression
        model = regression.model
        columns = np.column_stack([regression.x, regression.y])
        steps = [Weighted(Variances.equal(self.layout), np.ones(len(model)), columns)]
        for _ in range(self.rounds):
            variances = self._next(steps[-1], np.ones(self.layout.periods, dtype=bool))
            factor = 1 / variances.row_sd
            projection = Projection(model.effects, model.controls, regression.working.root_weights * factor)
            steps.append(Weighted(variances, factor, projection(columns * factor[:, None])))
        return steps

    @property
    def whole(self) -> Weighted:
        """Where that ends."""
        return self._steps[-1]

    @cached_property
    def _effects(self) -> Reweighting | None:
        effects = self.regression.model.effects
        return Reweighting(effects) if effects else None

    def learnt_from(self, periods: np.ndarray) -> Weighted:
        """The same steps on the periods that are marked.

        The controls keep their coefficients, as in the unweighted jackknife. Those that vary by period alone
        would leave a short panel next to nothing to refit from.
        """
        kept = periods[self.layout.period][self.layout.cell_of]
        variances = Variances.equal(self.layout)
        for step in self._steps:
            factor = kept / variances.row_sd
            columns = step.columns * (factor / step.factor)[:, None]
            if self._effects is not None:
                columns = self._effects.absorb(columns, self.regression.working.root_weights * factor)
            weighted = Weighted(variances, factor, columns)
            if step is not self.whole:
                variances = self._next(weighted, periods)
        return weighted

    def whitening(self, roots: Roots, variances: Variances) -> Whitening:
        """Under some variances. A period's own is the same in all its contrasts, so it is left out."""
        of_place = variances.of_place[self.layout.cell_of]
        return roots.whitening(self.regression.model.root_weights / np.sqrt(of_place))

    def working(self, roots: Roots | None) -> Working:
        """The regression's outcome under the variances and any correlation."""
        model = self.regression.model
        weights = self.regression.working.root_weights * self.whole.factor
        whitening = None if roots is None else self.whitening(roots, self.whole.variances)
        projection = projection_under(model.effects, model.controls, weights, whitening)
        return replace(self.regression.working, root_weights=weights, projection=projection)


@dataclass(frozen=True, eq=False)
class RelearntScores(Scores):
    """Scores whose jackknife learns the variances anew without each period.

    A period whose slope is far from the others' gets a large variance, and so little weight. With the
    variances held, the jackknife would miss that, and be far too small.
    """

    weighting: Weighting
    roots: Roots | None
    efficient: Regression
    show: bool

    @cached_property
    def _beyond(self) -> np.ndarray:
        """The efficient regression's columns, less those on which the variances were learnt.

        They differ by the calibration, and by what the effects take out under the correlation.
        """
        whole = self.weighting.whole
        columns = np.column_stack([self.efficient.x, self.efficient.y])
        if self.roots is not None:
            columns = self.weighting.whitening(self.roots, whole.variances)(columns, inverse=True)
        return (columns - whole.columns) / whole.factor[:, None]

    @property
    def bread_of_floor(self) -> np.ndarray:
        """The weights favour calm periods and places, where the weather is calmer than its model's too."""
        x = self.weighting.regression.x
        x = x / np.linalg.norm(x, axis=0)
        weights = self.weighting.whole.factor**2
        same = self.same_fields
        shares = np.linalg.solve(x.T @ x * same, x.T * (weights / weights.mean()) @ x * same).diagonal()
        return super().bread_of_floor * np.sqrt(same @ shares / same.sum(axis=1))

    def _slopes_from(self, periods: np.ndarray) -> np.ndarray:
        weighted = self.weighting.learnt_from(periods)
        # That part is held: a change in it moves the slopes only to second order.
        columns = weighted.columns + weighted.factor[:, None] * self._beyond
        if self.roots is not None:
            columns = self.weighting.whitening(self.roots, weighted.variances)(columns)
        return _slopes(columns)

    def on_clock(self, clock: Clock) -> PeriodSums:
        times, tick = clock.ticks(self.periods.period)
        run = runs_of(len(times))[tick]
        count = run.max() + 1
        sums = self.periods.merged(run)
        if sums.one_period_decides:
            return super().on_clock(clock)
        left_out = track(range(count), "Learning the weights without each period", count, self.show)
        moves = np.array([self.beta - self._slopes_from(run != own) for own in left_out])
        # The scores that would give these moves, were the weights held.
        return replace(sums, scores=np.einsum("tjk,tk->tj", sums.grams.sum(axis=0) - sums.grams, moves))


# Calibration under the efficient weights, which stress the short distances where Kriging is least right.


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


# The efficient slopes against the unweighted ones. Where slopes vary, the two are different averages.

_LEVEL = 0.05


def _variance_of_difference(efficient: FieldFit, unweighted: FieldFit) -> np.ndarray:
    own = efficient.variance.covariance.diagonal()
    if not efficient.scores.jackknives:
        # Hausman's, kept from vanishing where the weights gain nothing.
        return np.maximum(unweighted.variance.covariance.diagonal() - own, own / 4)
    # A calibration's noise is no part of any period's move.
    total = np.abs(efficient.variance.parts["gauges"] - unweighted.variance.parts["gauges"]).diagonal()
    for weighted, plain in zip(efficient.scores.jackknives, unweighted.scores.jackknives, strict=True):
        others = plain.moves
        if len(others) > len(weighted.moves):
            others = sum_by(runs_of(len(others)), others, len(weighted.moves))
        total = total + long_run(weighted.moves - others, plain.clock.ordered).diagonal()
    # Weights that change nothing leave rounding alone, which is no difference.
    return np.maximum(total, own / 100)


def against_unweighted(efficient: FieldFit, unweighted: FieldFit, log: Log) -> dict[str, dict[str, float]]:
    """By term, the unweighted slope and a test of the difference. Warns of one beyond chance."""
    terms = efficient.study.terms
    difference = efficient.scores.beta - unweighted.scores.beta
    se = np.sqrt(_variance_of_difference(efficient, unweighted))
    df = np.minimum(unweighted.variance.df, 1e9)
    p_value = 2 * stdtr(df, -np.abs(difference) / se)
    worst = int(p_value.argmin())
    if p_value[worst] < _LEVEL / len(terms):
        log.warn(
            f"The efficient slope of {terms[worst]}, {efficient.scores.beta[worst]:.3g}, differs from the "
            f"unweighted one, {unweighted.scores.beta[worst]:.3g}, by more than chance allows (p = "
            f"{p_value[worst]:.2g}). The slope is not the same in all periods, places or distances, so the "
            "two are different averages. Report both, and see plot_periods."
        )
    columns = {"unweighted": unweighted.scores.beta, "difference": difference, "se": se, "p_value": p_value}
    return {term: {name: float(own[j]) for name, own in columns.items()} for j, term in enumerate(terms)}


ANOTHER_AVERAGE = (
    " Weights the rows by their errors' precision: where slopes vary this is another average than the "
    "unweighted slope, in which calm periods and places, and near contrasts, count for more."
)


def _rounds(unweighted: FieldFit, log: Log) -> int:
    """How often the variances are learnt."""
    if unweighted.stage.regression.family == "bernoulli":
        log.note(
            "A binary outcome's variance follows from its mean, so the weights add the correlation alone."
        )
        return 0
    if not unweighted.scores.jackknives:
        log.note(f"Under {FEWEST_PERIODS} periods, the weights take all errors to be of one size.")
        return 0
    return ROUNDS


def _correlation(weighting: Weighting, log: Log) -> Correlation | None:
    if not can_whiten(weighting.layout):
        log.note("The places are too many for their correlation, so the weights use the variances alone.")
        return None
    errors = weighting.whole.residuals / weighting.regression.model.root_weights
    if (correlation := fit_correlation(weighting.layout, errors)) is None:
        log.note("The places are too few for their correlation, so the weights use the variances alone.")
    return correlation


def _checked_at_gauges(
    study: Study, weighting: Weighting, correlation: Correlation | None, log: Log
) -> tuple[Correlation | None, GaugeFit | None]:
    """The calibration under the weights, and the correlation if the gauges can answer for it."""
    if distance_ratio(study.covariates) < 1e-6:
        return correlation, None
    at_gauges = WeightsAtGauges(study.gauges, study.imputation, study.absorbs, weighting, correlation)
    if (found := at_gauges.fit()) is not None or correlation is None:
        return correlation, found
    log.note(
        "The gauges are too many, or too few, to check contrasts between near places, so the weights use "
        "the variances alone."
    )
    return None, replace(at_gauges, correlation=None).fit()


def _described(weighting: Weighting, correlation: Correlation | None) -> dict[str, Any]:
    variances = weighting.whole.variances
    return {
        "period_variances": [variances.of_period.min(), variances.of_period.max()],
        "place_variances": [variances.of_place.min(), variances.of_place.max()],
        "correlation": correlation and asdict(correlation),
    }


def _fit(unweighted: FieldFit, calibrate: bool | str, progressbar: bool, log: Log) -> FieldFit:
    study = unweighted.study
    regression = unweighted.stage.regression
    layout = Layout.of(study.imputation)
    weighting = Weighting(regression, layout, _rounds(unweighted, log))
    correlation, gauges = _checked_at_gauges(study, weighting, _correlation(weighting, log), log)
    roots = None if correlation is None else Roots(layout, correlation)
    weighted = Regression(
        study.linear, study.regressors, family=regression.family, held=weighting.working(roots)
    )
    if calibrate == "auto" and gauges is not None and gauges.precise:
        calibrate = True
    stage = calibrated(SecondStage(study.covariates, study.imputation, weighted, gauges), calibrate, log)
    scores = Scores.of(stage)
    if weighting.rounds:
        scores = RelearntScores(
            **vars(scores), weighting=weighting, roots=roots, efficient=stage.regression, show=progressbar
        )
    fit = FieldFit.of(study, replace(unweighted.plain, gauges=gauges), scores, log)
    diagnostics = fit.diagnostics | {
        "weights": _described(weighting, correlation),
        "against_unweighted": against_unweighted(fit, unweighted, log),
    }
    return replace(fit, assumption=fit.assumption + ANOTHER_AVERAGE, diagnostics=diagnostics)


def efficient_fit(study: Study, family: str, calibrate: bool | str, log: Log, progressbar: bool) -> FieldFit:
    """Fit, or reuse the study's last such fit. Either way its warnings are kept in `log`."""
    unweighted = unchecked_fit(
        study.without_instruments("The efficient moments' weighting"), family, calibrate, log
    )
    unweighted.stage.regression.report_bias(log)
    with blas_threads(study.largest_period):
        fit = study.cache.result(
            _fit, unweighted, calibrate, progressbar, options=(family, calibrate), log=log
        )
    return fit.checked(log)
