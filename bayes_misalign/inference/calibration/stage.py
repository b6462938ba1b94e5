"""The second stage that Krig-and-regress and the bootstrap share: regress, and calibrate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_misalign.core.errors import InputError, Log, first_few
from bayes_misalign.inference.calibration.gauge_fit import (
    GaugeFit,
    distance_ratio,
    effects_within_folds,
    fit_at_gauges,
)
from bayes_misalign.inference.regression.regression import Regression
from bayes_misalign.study.imputation.covariates import Covariate
from bayes_misalign.study.imputation.imputation import Imputation
from bayes_misalign.study.study import Study

_LEAST_LEFT = 1 / 3
_THIN = 50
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
    if stage.gauges is None or not imputation.on_panel or not stage.gauges.precise:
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
