"""The regression's second stage, calibrated at hidden gauges."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayes_misalign.core.arrays import distinct_rows, long_run, positive_part, sum_by
from bayes_misalign.core.errors import InputError, Log, first_few
from bayes_misalign.core.projection import Effect, Projection
from bayes_misalign.data.formula.expressions import Evaluator
from bayes_misalign.data.periods import FEWEST_PERIODS
from bayes_misalign.inference.regression import Regression
from bayes_misalign.study.features import Feature
from bayes_misalign.study.imputation import Imputation
from bayes_misalign.study.linear import Absorbed, Covariate
from bayes_misalign.study.study import Study
from bayes_misalign.study.terms import Gauges

# Calibration at the gauges: regress each feature's true value on the expectations from the other gauges.
# The coefficients form a matrix A, which is the identity if the first stage is right. Gauges are hidden a
# fold at a time, and each fold has period effects of its own. Otherwise a gauge's error would enter the
# period's mean through its neighbours' predictions, and A would fall short of the identity on a thin network.

# How far A is expected to lie from the identity, before the gauges are heard.
_USUAL_DEPARTURE = 0.5
_PRECISE = 0.1
# From some cells of the gauges, a partition and the predictions' errors there, to the regression's weights
# and effects.
Projector = Callable[[np.ndarray, np.ndarray | None, np.ndarray], Projection]


@dataclass(frozen=True, eq=False)
class GaugeFit:
    """A, and how each cell of the gauges moves it.

    Attributes
    ----------
    matrix : (features, features)
    influence : (cells, features, features)
    checked : (features,)
        Which rows of A the gauges could estimate.
    weakest : float
        The least that A leaves of any combination of the features.
    """

    matrix: np.ndarray
    influence: np.ndarray
    checked: np.ndarray
    gauge: np.ndarray
    period: np.ndarray
    ordered: bool
    weakest: float = 1.0

    def covariances(self, exposure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The covariance of sums `exposure` (sums, features, features) times A.

        First from the periods' weather; then what clustering by gauge adds to that, of either sign.
        """
        scores = self.influence.reshape(len(self.gauge), -1) @ exposure.reshape(len(exposure), -1).T
        by_gauge = sum_by(self.gauge, scores, self.gauge.max() + 1)
        by_cell = scores.T @ scores
        # Neighbours predict each other, which doubles the variance that single cells show.
        weather = 2 * by_cell
        if (periods := self.period.max() + 1) >= FEWEST_PERIODS:
            weather += positive_part(
                long_run(sum_by(self.period, scores, periods), self.ordered) - weather, weather
            )
        return weather, by_gauge.T @ by_gauge - by_cell

    @property
    def precise(self) -> bool:
        """Whether it is likely to remove more bias than it adds noise."""
        return bool(self.standard_errors.max() < _PRECISE)

    @property
    def far(self) -> np.ndarray:
        """Which features' own slopes are well off one, and beyond chance."""
        return np.abs(self.matrix.diagonal() - 1) > np.maximum(0.1, 3 * self.standard_errors)

    @cached_property
    def standard_errors(self) -> np.ndarray:
        """Those of A's diagonal."""
        unit = np.eye(len(self.matrix))
        weather, excess = self.covariances(unit[:, :, None] * unit[:, None, :])
        return np.sqrt(weather.diagonal() + np.maximum(excess.diagonal(), 0.0))


def distance_ratio(covariates: Sequence[Covariate]) -> float:
    """The outcomes' median distance to a gauge, over the gauges' to each other; the most extreme field's."""
    ratios = []
    for covariate in covariates:
        field = covariate.field
        sites = covariate.sites
        gaps = np.concatenate(list(field.stations.readings.gaps(sites)))
        ratios.append(float(np.median(gaps)) / field.spacing)
    return max(ratios, key=lambda ratio: abs(np.log(ratio + 1e-6)) if max(ratios) > 1e-6 else 0, default=0.0)


def fold_effects(
    gauges: Gauges, rows: np.ndarray, fold: np.ndarray | None, absorbs: Absorbed
) -> list[Effect]:
    """The study's kind of effects, at some cells of the gauges."""
    gauge = gauges.gauge[rows]
    period = gauges.period[rows]

    def effect(*columns: np.ndarray) -> list[Effect]:
        """Empty where it would leave too little."""
        first, levels = distinct_rows(np.column_stack(columns))
        found = Effect("", levels, [""] * len(first), np.ones((len(rows), 1)))
        return [found] if len(first) <= 0.75 * len(rows) else []

    of_periods = effect(period, 0 * gauge if fold is None else fold[gauge]) if absorbs.periods else []
    of_spells = [] if absorbs.spells is None else effect(gauge, absorbs.spells[period])
    of_places = of_spells or (effect(gauge) if absorbs.places else [])
    return of_places + of_periods


def effects_within_folds(
    gauges: Gauges, absorbs: Absorbed, rows: np.ndarray, fold: np.ndarray | None
) -> Projection:
    """The projection off those effects."""
    return Projection(fold_effects(gauges, rows, fold, absorbs), np.ones((len(rows), 1)), np.ones(len(rows)))


def _pooled(
    partitions: Sequence[np.ndarray | None],
    rows: np.ndarray,
    true: np.ndarray,
    expected: Sequence[np.ndarray],
    which: list[int],
    projector: Projector,
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """For the features `which`, known at the same `rows`: their rows of A - I, its influence, and x'x."""
    xs = []
    errors = []
    count = true.shape[1]
    for fold, values in zip(partitions, expected, strict=True):
        misses = (true - values)[rows]
        projection = projector(rows, fold, np.nan_to_num(misses))
        if len(rows) - projection.rank < 7 * count:
            return None
        xs.append(projection.of_unweighted(values[rows]))
        errors.append(projection.of_unweighted(misses[:, which]))
    x = np.vstack(xs)
    scale = np.maximum(np.linalg.norm(x, axis=0), 1e-9 * np.linalg.norm(expected[0][rows], axis=0) + 1e-300)
    solver = np.linalg.pinv(x / scale, rcond=1e-7) / scale[:, None]
    shift = solver @ np.vstack(errors)
    solvers = np.split(solver.T, len(xs))
    influence = sum(
        (error - own @ shift)[:, :, None] * weights[:, None, :]
        for error, own, weights in zip(errors, xs, solvers, strict=True)
    )
    return shift.T, np.asarray(influence), x.T @ x


def _steadied(fit: GaugeFit, gram: np.ndarray) -> GaugeFit:
    """Shrink A towards the identity in the combinations of features that the gauges predict poorly."""
    count = len(gram)
    scale = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    root = scale[:, None] * vectors * np.sqrt(np.maximum(values, 1e-12))
    inverse = np.linalg.inv(root)
    unit = np.eye(count)
    # In these coordinates the predictions are uncorrelated, and of one size.
    by_gauge = inverse @ sum_by(fit.gauge, fit.influence, fit.gauge.max() + 1) @ root
    noise, directions = np.linalg.eigh(np.einsum("gik,gjk->ij", by_gauge, by_gauge))
    trust = _USUAL_DEPARTURE**2 / (_USUAL_DEPARTURE**2 + np.maximum(noise, 0.0))

    def shrunk(departure: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return fit.checked[:, None] * (root @ (directions * factors) @ directions.T @ inverse @ departure)

    matrix = unit + shrunk(fit.matrix - unit, trust)
    weakest = float(np.linalg.svd(inverse @ matrix @ root, compute_uv=False).min())
    return replace(fit, matrix=matrix, influence=shrunk(fit.influence, np.sqrt(trust)), weakest=weakest)


def fit_at_gauges(
    gauges: Gauges,
    features: Sequence[Feature],
    evaluator: Evaluator,
    projector: Projector,
    partitions: Sequence[np.ndarray | None],
) -> GaugeFit | None:
    """A with its influence, pooled over the partitions into folds; None with too few gauges."""
    count = len(features)
    expected = [gauges.expected(features, evaluator, fold) for fold in partitions]
    true = np.column_stack([gauges.truth(feature, evaluator) for feature in features])
    known = np.isfinite(true) & np.isfinite(np.hstack(expected)).all(axis=1, keepdims=True)
    matrix = np.eye(count)
    influence = np.zeros((len(true), count, count))
    checked = np.zeros(count, dtype=bool)
    gram = np.zeros((count, count))
    alike: dict[bytes, list[int]] = {}
    for index in np.flatnonzero(known.sum(axis=0) >= 10 * count):
        alike.setdefault(known[:, index].tobytes(), []).append(int(index))
    for which in alike.values():
        rows = np.flatnonzero(known[:, which[0]])
        if (found := _pooled(partitions, rows, true, expected, which, projector)) is not None:
            matrix[which] += found[0]
            influence[np.ix_(rows, np.array(which))] = found[1]
            checked[which] = True
            gram = gram + found[2]
    if not checked.any():
        return None
    clock = gauges.timeline.clocks[-1]
    fit = GaugeFit(matrix, influence, checked, gauges.gauge, clock.ticks(gauges.period)[1], clock.ordered)
    return fit if count == 1 else _steadied(fit, gram)


# The second stage that Krig-and-regress and the bootstrap share: regress, and calibrate.

_LEAST_LEFT = 1 / 3
_THIN = 50
_LONG = 20
# Kriging leans most on its model there, so a rougher measure still removes more than it adds.
_PRECISE_IF_THIN = 0.15
_SMALL_DEPARTURE = 0.05


@dataclass(frozen=True, eq=False)
class SecondStage:
    """A fitted regression, the fields and imputation that gave its regressors, and the gauges' check."""

    covariates: Sequence[Covariate]
    imputation: Imputation
    regression: Regression
    gauges: GaugeFit | None
    calibrated: bool = False

    @staticmethod
    def of(study: Study, family: str = "gaussian") -> "SecondStage":
        """The regression on the study's own regressors, which all methods share."""
        return study.cache.result(_regress, study, family, options=family, log=Log())

    @property
    def thin(self) -> list[Covariate]:
        """The fields of which a typical period has so few gauges that single ones matter."""
        covariates = () if self.regression.model.only_instruments else self.covariates
        return [own for own in covariates if np.median(own.field.stations.readings.counts) <= _THIN]

    @property
    def settings(self) -> dict[str, Any]:
        """What was chosen, as a result records it."""
        matrix = {"calibration_matrix": self.imputation.mixing} if self.calibrated else {}
        return {"family": self.regression.family, "calibrate": self.calibrated} | matrix


def _regress(study: Study, family: str, log: Log) -> SecondStage:
    gauges = study.cache.result(_at_gauges, study, log=log)
    regression = Regression(study.linear, study.regressors, family=family)
    return SecondStage(study.covariates, study.imputation, regression, gauges)


def _at_gauges(study: Study, log: Log) -> GaugeFit | None:
    # Outcomes that lie on the gauges need no Kriging.
    if study.linear.only_instruments or distance_ratio(study.covariates) < 1e-6:
        return None
    return fit_at_gauges(
        study.gauges,
        study.imputation.features,
        study.imputation.evaluator,
        lambda rows, fold, _: effects_within_folds(study.gauges, study.absorbs, rows, fold),
        study.gauges.partitions,
    )


def needs_calibration(stage: SecondStage) -> bool:
    """Linear terms in one field get it on a panel whose gauges measure it well, where they are off.

    The field's model knows single periods, so it is not trusted with sums over several.
    """
    imputation = stage.imputation
    if not imputation.linear or len(imputation.fields) > 1:
        return True
    if stage.gauges is None or not imputation.on_panel:
        return False
    long_and_thin = stage.thin and imputation.periods >= _LONG
    if stage.gauges.standard_errors.max() >= (_PRECISE_IF_THIN if long_and_thin else _PRECISE):
        return False
    departure = np.abs(stage.gauges.matrix.diagonal() - 1)
    off = departure > np.maximum(stage.gauges.standard_errors, _SMALL_DEPARTURE)
    return len(imputation.timeline.reads) > 1 or bool(off.any())


def calibrated(stage: SecondStage, calibrate: bool | str, log: Log) -> SecondStage:
    """Regress again on calibrated terms; "auto" does so where they need it."""
    imputation = stage.imputation
    model = stage.regression.model
    wanted = needs_calibration(stage) if calibrate == "auto" else calibrate
    if not wanted or (gauges := stage.gauges) is None:
        if wanted and not model.only_instruments and distance_ratio(stage.covariates) >= 1e-6:
            message = (
                "Too few gauges have readings of all the terms, and neighbours to predict them, to calibrate."
            )
            if calibrate != "auto":
                raise InputError(f"{message} Use calibrate=False.")
            log.warn(f"{message} The slopes rest on a Gaussian field alone.")
        return stage
    names = np.array([feature.name for feature in imputation.features])
    log.note("The terms were calibrated at the gauges.")
    kriged = {own.index for own in stage.covariates}
    unchecked = ~gauges.checked & [
        any(lag.field in kriged for lag in own.field_lags) for own in imputation.features
    ]
    if unchecked.any():
        log.note(
            f"No gauge has all the readings in {first_few(names[unchecked])}, so that is not calibrated."
        )
    unsure = len(names) == 1 and gauges.standard_errors[0] > 0.5 * abs(gauges.matrix[0, 0])
    if unsure or gauges.weakest < _LEAST_LEFT:
        log.warn(
            f"The gauges barely predict {'some combination of ' * (len(names) > 1)}{first_few(names)} at "
            "each other, so calibration magnifies the noise in the slopes. Use fewer terms, or compare with "
            "calibrate=False."
        )
    plain = model.regressors_from(imputation.values)
    imputation = imputation.mixed(gauges.matrix)
    model.check_identified(regressors := model.regressors_from(imputation.values))
    correction = model.residualize(regressors - plain).std(axis=0) / model.residualize(regressors).std(axis=0)
    if not 0.5 < (ratio := distance_ratio(stage.covariates)) < 2 and correction.max() > 0.1:
        log.warn(
            f"The outcomes lie {ratio:.2g} times as far from a gauge as gauges do from each other, so the "
            f"calibration, which moves a regressor by {correction.max():.0%}, may not suit them. Compare "
            "with calibrate=False."
        )
    regression = stage.regression.on(regressors)
    return replace(stage, imputation=imputation, regression=regression, calibrated=True)
