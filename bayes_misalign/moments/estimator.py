"""The minimum-distance estimator."""

from collections.abc import Sequence

import numpy as np

from bayes_misalign.core.errors import Log
from bayes_misalign.core.options import Seed, checked_keywords, resolve_seed
from bayes_misalign.estimate.result import Estimate, coefficient_table
from bayes_misalign.moments.distance import build_distance
from bayes_misalign.moments.forms import Moment
from bayes_misalign.study.study import Study


@checked_keywords
def minimum_distance(
    study: Study,
    *,
    moments: str = "kriging",
    form: str = "covariance",
    bins: int = 10,
    cutoff: float | None = None,
    directions: int | None = None,
    weights: str = "efficient",
    errors: str | None = None,
    cluster: str | None = None,
    covariance: str = "auto",
    simulations: int = 2000,
    extra_moments: Sequence[Moment] = (),
    random_seed: Seed = 0,
    progressbar: bool = True,
) -> Estimate:
    """Estimate the slopes and the covariance parameters jointly, by matching moments.

    Parameters
    ----------
    study : Study
    moments : {"kriging", "lags"}
        The lag moments with the Kriging moments, or the paper's lag moments alone.
    form : {"covariance", "variogram"}
        Products or squared differences within each lag bin.
    bins : int
        Distance classes of equal width. Those with under 20 pairs are left out.
    cutoff : float, optional
        The largest lag; by default where the fitted correlation has fallen to 2%.
    directions : int, optional
        Sectors in each distance class, all sharing one covariance (the paper's appendix A). By
        default one, or four for ``covariance="limit"``.
    weights : {"efficient", "diagonal", "identity"}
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
        Its diagnostics hold the overidentification test and the covariance parameters.
    """
    options = {"moments": moments, "form": form, "bins": bins, "cutoff": cutoff, "directions": directions}
    options |= {"weights": weights, "errors": errors, "cluster": cluster, "covariance": covariance}
    seed = resolve_seed(random_seed)
    distance = build_distance(
        study,
        {**options, "simulations": simulations, "extra_moments": tuple(extra_moments)},
        seed,
        progressbar,
    )
    variance, linear, quadratic = distance.variance_polynomial()
    beta = distance.optimum[: distance.slopes]
    table = coefficient_table(
        study.terms, beta, np.sqrt(variance), linear=linear, quadratic=quadratic, df=distance.df
    )
    return Estimate.from_study(
        study,
        table,
        Log().inherit(distance.log),
        method="min-distance",
        label="Minimum distance" + " (lags only)" * (moments == "lags"),
        assumption=distance.assumption,
        settings=distance.settings() | {"random_seed": seed},
        diagnostics=distance.diagnostics(),
    )
