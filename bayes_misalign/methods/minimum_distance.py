"""The minimum-distance estimator."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from bayes_misalign.core.errors import InputError, Log, SizeLimitError
from bayes_misalign.core.options import Seed, check_choice, checked_keywords, resolve_seed
from bayes_misalign.core.work import blas_threads
from bayes_misalign.estimate.intervals import NormalScale, PeriodSlopes, coefficient_table
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.inference.efficient import efficient_fit
from bayes_misalign.inference.error_models import Errors
from bayes_misalign.inference.field_fit import FieldFit, field_fit
from bayes_misalign.inference.regression import MEANING, Family
from bayes_misalign.inference.scales import slope_by_scale
from bayes_misalign.methods.moments.distance import Solution, solve
from bayes_misalign.methods.moments.forms import Moment
from bayes_misalign.methods.moments.options import CHOICES, DistanceOptions
from bayes_misalign.study.study import Study

# Conditional moments, E[y - X b | readings] = 0, which serve every study that Krig-and-regress takes.
# They are that method's scores, plain or under efficient weights, whose variance already holds the first
# stage's uncertainty. So the distance is over the slopes alone, and is zero at the estimate.

CONDITIONAL = ("conditional", "efficient")
# A flat prior ends this many standard deviations out.
_REACH = 10.0
SAME_AS_KRIGE = (
    " The moments are conditional on the readings: under flat priors they reproduce the regression."
)


@dataclass(frozen=True, eq=False)
class ConditionalSolution:
    """The counterpart of `Solution`, with the members that the methods read of both."""

    moments: str
    fit: FieldFit
    diagnostics: dict[str, Any]
    log: Log

    names: tuple[str, ...] = ()
    nuisances: int = 0
    least: float = 0.0

    @property
    def terms(self) -> list[str]:
        """The slopes' names."""
        return self.fit.stage.regression.model.slopes

    @property
    def periods(self) -> PeriodSlopes:
        """Each period's part in the slopes."""
        return self.fit.periods

    @cached_property
    def scale(self) -> NormalScale:
        """The slopes, and the shape of their intervals."""
        return self.fit.scale

    @property
    def bounds(self) -> np.ndarray:
        """Where a flat prior ends, (2, slopes)."""
        return self.scale.slopes_at(np.array([[-1.0], [1.0]]) * (_REACH + np.sqrt(len(self.terms))))

    @property
    def assumption(self) -> str:
        """What the intervals assume."""
        return self.fit.assumption + SAME_AS_KRIGE * (self.moments == "conditional")

    @property
    def settings(self) -> dict[str, Any]:
        """The options, as recorded in a result."""
        return {"moments": self.moments} | self.fit.stage.settings

    def distance(self, points: Any, xp: Any = np) -> Any:
        """z' R^-1 z, for trial slopes in rows."""
        return (self.scale.whitened(self.scale(points, xp)[0]) ** 2).sum(axis=-1)

    def log_jacobian(self, points: Any, xp: Any = np) -> Any:
        """What makes a flat prior on the slopes give each its field interval, however lopsided."""
        return self.scale(points, xp)[1]


# Choosing between the paper's moments and the conditional ones.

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


LABELS = {
    "lags": " (lags only)",
    "conditional": " (conditional moments)",
    "efficient": " (efficient moments)",
}


@checked_keywords
def minimum_distance(
    study: Study,
    *,
    paper: bool = False,
    moments: Literal["auto", "kriging", "lags", "conditional", "efficient"] = "auto",
    family: Family = "gaussian",
    calibrate: bool | Literal["auto"] = "auto",
    form: Literal["covariance", "variogram"] = "covariance",
    bins: int = 10,
    cutoff: float | None = None,
    cross_cutoff: float | None = None,
    directions: int | None = None,
    weights: Literal["efficient", "diagonal", "identity", "blocks"] = "efficient",
    errors: Errors | None = None,
    cluster: str | None = None,
    covariance: Literal["auto", "exact", "simulated", "limit"] = "auto",
    simulations: int = 2000,
    extra_moments: Sequence[Moment] = (),
    random_seed: Seed = 0,
    progressbar: bool = True,
) -> Estimate:
    """Estimate the slopes and the covariance parameters jointly, by matching moments.

    Parameters
    ----------
    study : Study
    paper : bool
        Take the paper's own settings for the options that are left at their defaults: 15 lags, independent
        errors and block weights.
    moments : {"auto", "kriging", "lags", "conditional", "efficient"}
        "lags" are the paper's lag moments, and "kriging" adds the Kriging moments. Both take one field as it
        is, at points, and all options from `form` to `extra_moments` are theirs. "conditional" takes every
        study, and gives the slopes of `krige_and_regress`. "auto" takes "kriging" wherever that can serve.
        "efficient" weights the conditional moments by the errors' variances and correlation. Its interval
        is often much shorter; where slopes vary it is for another average, in which calm periods count more.
    family, calibrate : optional
        As in `krige_and_regress`, for the conditional and efficient moments.
    form : {"covariance", "variogram"}
        Products or squared differences within each lag bin.
    bins : int
        Distance classes of equal width. Those with under 20 pairs are left out.
    cutoff : float, optional
        The largest lag; by default where the fitted correlation has fallen to 2%.
    cross_cutoff : float, optional
        The largest lag between an outcome and a reading; by default `cutoff`.
    directions : int, optional
        Sectors in each distance class, all sharing one covariance (the paper's appendix A). By
        default one, or four for ``covariance="limit"``.
    weights : {"efficient", "diagonal", "identity", "blocks"}
        "blocks" are those of the paper's software: block-diagonal, with the cross block at a slope of zero.
    errors : {None, "independent", "cluster", "spatial"}
        None needs no error model: its interval holds the residuals fixed and imposes the null, as field
        errors do. The others state a model.
    cluster : str, optional
        The column for ``errors="cluster"``.
    covariance : {"auto", "exact", "simulated", "limit"}
        The moments' covariance: by Isserlis' formula at the actual sites, by simulation, or by the
        paper's Theorem 1. "auto" is exact where that applies.
    simulations : int
    extra_moments : list of Moment
    random_seed : int or Generator
        Used only when simulating.
    progressbar : bool

    Returns
    -------
    Estimate
        Its diagnostics hold the slope by spatial scale and, for the paper's moments, the overidentification
        test and the covariance parameters. For the efficient ones they hold the ``weights``, and a test
        ``against_unweighted``.
    """
    options: dict[str, Any] = {
        "paper": paper,
        "moments": moments,
        "family": family,
        "calibrate": calibrate,
        "form": form,
        "bins": bins,
        "cutoff": cutoff,
        "directions": directions,
    }
    options |= {"weights": weights, "errors": errors, "cluster": cluster, "covariance": covariance}
    seed = resolve_seed(random_seed)
    options |= {"cross_cutoff": cross_cutoff, "simulations": simulations, "extra_moments": extra_moments}
    study, solution = solve_study(study, options, seed, progressbar)
    scale = solution.scale
    table = coefficient_table(
        study.terms, scale.estimate, scale.se, linear=scale.linear, quadratic=scale.quadratic, df=scale.df
    )
    return Estimate.from_study(
        study,
        table,
        Log().inherit(solution.log),
        method="min-distance",
        label="Minimum distance" + LABELS.get(solution.settings["moments"], ""),
        assumption=solution.assumption,
        settings=solution.settings | {"random_seed": seed},
        diagnostics=solution.diagnostics,
        covariance=scale.covariance,
        periods=solution.periods,
    )
