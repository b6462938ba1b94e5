"""Choosing between the paper's moments and the conditional ones."""

from typing import Any

from bayes_misalign.core.errors import InputError, Log, SizeLimitError
from bayes_misalign.core.options import check_choice
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.moments.chain import solve
from bayes_misalign.moments.conditional import ConditionalSolution
from bayes_misalign.moments.options import CHOICES, DistanceOptions
from bayes_misalign.moments.solution import Solution
from bayes_misalign.study.study import Study
from bayes_misalign.two_step.families import MEANING
from bayes_misalign.two_step.field_fit import field_fit
from bayes_misalign.two_step.scales import slope_by_scale

AnySolution = Solution | ConditionalSolution


def solve_conditional(study: Study, family: str, calibrate: bool | str, log: Log) -> ConditionalSolution:
    """The conditional moments of any study."""
    fit = field_fit(study, family, calibrate, log)
    with blas_threads():
        diagnostics = {
            "minimum_distance": 0.0,
            "moments": len(study.terms),
            "slope_by_scale": slope_by_scale(fit.stage),
        }
    return ConditionalSolution(fit, fit.diagnostics | diagnostics, log)


def _obstacle(study: Study, family: str, calibrate: bool | str) -> str | None:
    """Why the paper's moments cannot serve, if they cannot."""
    if family != "gaussian":
        return f"takes no family={family!r}"
    return "is not calibrated at the gauges" if calibrate is True else study.obstacle


def solve_study(
    study: Study, options: dict[str, Any], seed: int, progressbar: bool
) -> tuple[Study, AnySolution]:
    """The study's usable rows and their solution. "auto" takes the paper's moments where it can."""
    paper = dict(options)
    moments, family, calibrate = (
        paper.pop("moments", "auto"),
        paper.pop("family", "gaussian"),
        paper.pop("calibrate", "auto"),
    )
    check_choice("moments", moments, CHOICES["moments"])
    check_choice("family", family, MEANING)
    check_choice("calibrate", calibrate, ["auto", True, False])
    changed, obstacle = DistanceOptions.changed(paper), _obstacle(study, family, calibrate)
    if not (obstacle or changed) and moments == "auto" and study.field.stations.trend_changes:
        obstacle = "takes a trend as fixed, and this one changes with the weather"
    if moments == "conditional" and changed:
        raise InputError(f'{changed[0]}= belongs to the paper\'s moments, and not to moments="conditional".')
    if obstacle and (changed or moments in ("kriging", "lags")):
        asked = f"{changed[0]}=" if changed else f"moments={moments!r}"
        raise InputError(
            f"{asked} asks for the paper's distance, which {obstacle}. Leave it out: the conditional moments "
            "take this study."
        )
    if not obstacle and moments != "conditional":
        try:
            return study, solve(
                study, paper | {"moments": moments.replace("auto", "kriging")}, seed, progressbar
            )
        except SizeLimitError:
            if changed or moments != "auto":
                raise
            obstacle = "takes no study of this size"
    log = Log()
    if moments == "auto":
        log.note(f"The conditional moments were used, since the paper's distance {obstacle}.")
    solution = solve_conditional(study, family, calibrate, log)
    return solution.fit.study, solution
