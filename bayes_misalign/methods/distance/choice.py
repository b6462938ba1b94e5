"""Choosing between the paper's moments and the conditional ones."""

from typing import Any

from bayes_misalign.core.errors import InputError, Log, SizeLimitError
from bayes_misalign.core.options import check_choice
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.inference.efficient.fit import efficient_fit
from bayes_misalign.inference.field_fit import FieldFit, field_fit
from bayes_misalign.inference.regression.families import MEANING
from bayes_misalign.inference.scales import slope_by_scale
from bayes_misalign.methods.distance.chain import solve
from bayes_misalign.methods.distance.conditional import CONDITIONAL, ConditionalSolution
from bayes_misalign.methods.distance.solution import Solution
from bayes_misalign.methods.moments.options import CHOICES, DistanceOptions
from bayes_misalign.study.study import Study

AnySolution = Solution | ConditionalSolution
_USUAL = vars(DistanceOptions()) | {"moments": "auto"}


def conditional_fit(
    study: Study, moments: str, family: str, calibrate: bool | str, log: Log, progressbar: bool = True
) -> FieldFit:
    """The regression whose scores are the conditional moments, plain or efficient."""
    check_choice("moments", moments, CONDITIONAL)
    if moments == "efficient":
        return efficient_fit(study, family, calibrate, log, progressbar)
    return field_fit(study, family, calibrate, log)


def _solution_of(moments: str, fit: FieldFit, log: Log) -> ConditionalSolution:
    diagnostics: dict[str, Any] = {"minimum_distance": 0.0, "moments": len(fit.study.terms)}
    if moments == "conditional" and fit.study.linear.endogenous is None:
        with blas_threads():
            diagnostics["slope_by_scale"] = slope_by_scale(fit.stage)
    return ConditionalSolution(moments, fit, fit.diagnostics | diagnostics, log)


def _restriction(study: Study, family: str, calibrate: bool | str) -> str | None:
    """Why the paper's moments cannot serve, if they cannot."""
    if family != "gaussian":
        return f"takes no family={family!r}"
    return "is not calibrated at the gauges" if calibrate is True else study.restriction


def _papers_options(study: Study) -> dict[str, Any]:
    """The settings of the paper's software. Its lags for the rivers are taken as shares of any map."""
    field = study.only_covariate("The paper's distance").field
    cross = max(field.stations.diameter / 13, 5 * field.spacing)
    lags = {"bins": 15, "cutoff": max(field.stations.diameter / 6, 2 * cross), "cross_cutoff": cross}
    return {"moments": "lags", "errors": "independent", "weights": "blocks"} | lags


def solve_study(
    study: Study, options: dict[str, Any], seed: int, progressbar: bool
) -> tuple[Study, AnySolution]:
    """The study's usable rows and their solution. "auto" takes the paper's moments where it can."""
    given = dict(options)
    if given.pop("paper", False):
        given = _papers_options(study) | {
            name: given[name] for name in given if given[name] != _USUAL.get(name)
        }
    moments = given.pop("moments", "auto")
    family = given.pop("family", "gaussian")
    calibrate = given.pop("calibrate", "auto")
    check_choice("moments", moments, CHOICES["moments"])
    check_choice("family", family, MEANING)
    check_choice("calibrate", calibrate, ["auto", True, False])
    changed = DistanceOptions.changed(given)
    restriction = _restriction(study, family, calibrate)
    if not (restriction or changed) and moments == "auto" and study.field.stations.trend_changes:
        restriction = "takes a trend as fixed, and this one changes with the weather"
    if moments in CONDITIONAL and changed:
        raise InputError(f'{changed[0]}= belongs to the paper\'s moments, and not to moments="{moments}".')
    if restriction and (changed or moments in ("kriging", "lags")):
        asked = f"{changed[0]}=" if changed else f"moments={moments!r}"
        raise InputError(
            f"{asked} asks for the paper's distance, which {restriction}. Leave it out: the conditional "
            "moments take this study."
        )
    if not restriction and moments not in CONDITIONAL:
        try:
            return study, solve(
                study, given | {"moments": moments.replace("auto", "kriging")}, seed, progressbar
            )
        except SizeLimitError:
            if changed or moments != "auto":
                raise
            restriction = "takes no study of this size"
    log = Log()
    if moments == "auto":
        log.note(f"The conditional moments were used, since the paper's distance {restriction}.")
        moments = "conditional"
    fit = conditional_fit(study, moments, family, calibrate, log, progressbar)
    return fit.study, _solution_of(moments, fit, log)
