"""The second stage that Krig-and-regress and the bootstrap share: choose the rows, calibrate, regress."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_misalign.core.errors import InputError, Log, first_few
from bayes_misalign.core.options import check_choice
from bayes_misalign.study.imputation import Imputation
from bayes_misalign.study.study import Study
from bayes_misalign.two_step.calibration import distance_ratio, fit_at_gauges
from bayes_misalign.two_step.families import usable_rows
from bayes_misalign.two_step.regression import Regression


@dataclass(frozen=True, eq=False)
class Stage:
    """A fitted regression, and the imputation, calibrated or not, that gave its regressors."""

    study: Study
    imputation: Imputation
    regression: Regression
    calibrated: bool

    @classmethod
    def plain(cls, study: Study) -> "Stage":
        """Least squares on the study's own regressors."""
        return cls(study, study.imputation, Regression(study, study.regressors), False)

    @property
    def settings(self) -> dict[str, Any]:
        """What was chosen, as a result records it."""
        return {"family": self.regression.family, "calibrate": self.calibrated}


def second_stage(study: Study, family: str, calibrate: bool | str, log: Log) -> Stage:
    """Regress; "auto" calibrates where a term is not linear or there are several fields."""
    check_choice("calibrate", calibrate, ["auto", True, False])
    study = usable_rows(study, family)
    imputation = study.imputation
    wanted = (not imputation.linear or len(study.fields) > 1) if calibrate == "auto" else calibrate
    if not wanted or (gauges := fit_at_gauges(study)) is None:
        if wanted and distance_ratio(study) >= 1e-6:
            message = (
                "Too few gauges have readings of all the terms, and neighbours to predict them, to calibrate."
            )
            if calibrate != "auto":
                raise InputError(f"{message} Use calibrate=False.")
            log.warn(f"{message} The slopes rest on a Gaussian field alone.")
        return Stage(study, imputation, Regression(study, study.regressors, family=family), False)
    names = np.array([feature.name for feature in imputation.features])
    log.note("The terms were calibrated at the gauges.")
    if not gauges.checked.all():
        log.note(
            f"No gauge has all the readings in {first_few(names[~gauges.checked])}, so that is not "
            "calibrated."
        )
    if (weak := gauges.standard_errors > 0.5 * np.abs(gauges.matrix.diagonal())).any() and len(names) == 1:
        log.warn(
            f"The gauges barely predict {first_few(names[weak])} at each other, so its slope is weakly "
            "identified."
        )
    imputation = imputation.mixed(gauges.matrix)
    study.check_identified(regressors := study.regressors_from(imputation.values))
    correction = study.residualize(regressors - study.regressors).std(axis=0) / study.residualize(
        regressors
    ).std(axis=0)
    if not 0.5 < (ratio := distance_ratio(study)) < 2 and correction.max() > 0.1:
        log.warn(
            f"The outcomes lie {ratio:.2g} times as far from a gauge as gauges do from each other, so the "
            f"calibration, which moves a regressor by {correction.max():.0%}, may not suit them. Compare "
            "with calibrate=False."
        )
    return Stage(study, imputation, Regression(study, regressors, family=family), True)
