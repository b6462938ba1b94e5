"""The minimum-distance estimator."""

from collections.abc import Sequence
from typing import Any, Literal

from bayes_misalign.core.errors import Log
from bayes_misalign.core.options import Seed, checked_keywords, resolve_seed
from bayes_misalign.estimate.intervals import coefficient_table
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.inference.likelihood.error_model import Errors
from bayes_misalign.inference.regression.families import Family
from bayes_misalign.methods.distance.choice import solve_study
from bayes_misalign.methods.moments.forms import Moment
from bayes_misalign.study.study import Study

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
