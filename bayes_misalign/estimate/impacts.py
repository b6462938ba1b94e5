"""`attributable` and `scenario`: what the slopes imply for a study's rows under other weather."""

from typing import Literal

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_misalign.core.errors import InputError, warn
from bayes_misalign.core.linalg import chunks
from bayes_misalign.core.netcdf import to_plain
from bayes_misalign.core.options import Seed, checked_keywords, finite_numbers, resolve_seed
from bayes_misalign.estimate.changes import Changes, Moved, moved_by
from bayes_misalign.estimate.curves import Scale, on_scale
from bayes_misalign.estimate.description import describe_terms
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.estimate.slopes import tails
from bayes_misalign.study.study import Study

COUNTS = ("poisson", "negative_binomial")
_FAR_BEYOND = 0.1
_WITHOUT = {
    "both": "{reference}",
    "above": "minimum({name}, {reference})",
    "below": "maximum({name}, {reference})",
}


def _leaves(data: object) -> list[object]:
    return [leaf for item in data for leaf in _leaves(item)] if isinstance(data, list) else [data]


def _same_trees(ours: list[object], theirs: list[object]) -> bool:
    """Up to the rounding of knots on another machine."""
    first = _leaves(ours)
    second = _leaves(theirs)
    return len(first) == len(second) and all(
        a == b or (isinstance(a, float) and isinstance(b, float) and abs(a - b) <= 1e-9 * max(abs(a), 1e-6))
        for a, b in zip(first, second, strict=True)
    )


def _moved(fit: Estimate, study: Study, changes: Changes) -> Moved:
    if not isinstance(fit, Estimate) or not isinstance(study, Study):
        raise InputError("Give a result, and then the study that it was fitted to.")
    trees = to_plain(describe_terms(study.without_instruments("A scenario"))["trees"])
    if fit.terms != study.terms or not _same_trees(trees, fit.description.get("trees", trees)):
        raise InputError(
            "This result has other terms, knots or centres than the study. Give the one that was fitted."
        )
    if fit.outcome != study.outcome:
        raise InputError(
            f"This result is of {fit.outcome}, and the study of {study.outcome}. Give the one that was "
            "fitted."
        )
    return moved_by(study, changes)


def _groups(study: Study, by: str | None) -> tuple[sparse.csr_array, pd.Index]:
    """The rows' weights in the whole, and then in each group."""
    weights = study.root_weights**2 * study.linear.mean_weight
    whole = sparse.csr_array(weights[None])
    if by is None:
        return whole, pd.Index(["all"], name="rows")
    codes, labels = study.codes(by)
    groups = sparse.csr_array((weights, (codes, np.arange(len(study)))))
    return sparse.vstack([whole, groups], "csr"), pd.Index(["all", *labels], name=by)


@checked_keywords
def attributable(
    fit: Estimate,
    study: Study,
    name: str,
    *,
    reference: float | None = None,
    side: Literal["both", "above", "below"] = "both",
    by: str | None = None,
    level: float = 0.95,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """Estimate how many of the counts would not have occurred, had a field stayed at a reference value.

    That is the sum of ``y (1 - exp(-e))``, where ``e`` is the row's effect over all its lags.

    Parameters
    ----------
    fit : Estimate
        Of counts, by any method.
    study : Study
    name : str
        A field, or the variable that it was fitted to.
    reference : float, optional
        By default where the response is lowest. The interval takes it as given.
    side : {"both", "above", "below"}
        Count only the values on one side of the reference, such as heat.
    by : str, optional
        A column of the outcomes or of their places.
    level : float
    random_seed : int or Generator
        For drawing the slopes of a result that has no draws.

    Returns
    -------
    DataFrame
        The whole, and then any groups: ``estimate``, ``se``, ``lower``, ``upper``, the ``observed`` count,
        and the estimate's ``share`` of it. Survey weights multiply the counts.
    """
    if isinstance(fit, Estimate) and fit.family not in COUNTS:
        raise InputError(
            f'attributable is for counts, with family="poisson". For a {fit.family} outcome, use scenario.'
        )
    if reference is None:
        reference = fit.turning_point(name, kind="lowest")["estimate"].item()
    reference = float(finite_numbers("reference", reference)[0])
    spelt = name if name.isidentifier() or "(" in name else f"`{name}`"
    moved = _moved(fit, study, {name: _WITHOUT[side].format(name=spelt, reference=reference)})
    groups, index = _groups(study, by)
    slopes = fit.slopes_at(level)
    draws = np.vstack([slopes.estimate, slopes.sample(resolve_seed(random_seed))])
    counted = np.flatnonzero(study.y)
    numbers = np.zeros((len(index), len(draws)))
    for rows in (counted[some] for some in chunks(len(counted), len(draws))):
        numbers -= (groups[:, rows] * study.y[rows]) @ np.expm1(moved.regressors[rows] @ draws.T)
    lower, upper = np.quantile(numbers[:, 1:], tails(level), axis=1)
    if slopes.draws is None and (slopes.scale.unbounded & moved.regressors.any(axis=0)).any():
        lower, upper = np.full(len(index), -np.inf), groups @ study.y
    columns = {"estimate": numbers[:, 0], "se": numbers[:, 1:].std(axis=1), "lower": lower, "upper": upper}
    table = pd.DataFrame(columns | {"observed": groups @ study.y}, index)
    table["share"] = table["estimate"] / table["observed"]
    table.attrs["reference"] = reference
    return table


@checked_keywords
def scenario(
    fit: Estimate,
    study: Study,
    changes: Changes,
    *,
    by: str | None = None,
    scale: Scale = "link",
    level: float = 0.95,
) -> pd.DataFrame:
    """Estimate the mean change in the fitted outcome, were the fields different in every period.

    Parameters
    ----------
    fit : Estimate
    study : Study
    changes : dict, Field or list of Field
        By field, what it becomes: an expression such as ``"tmean + 2"``, which may read the rows' columns; a
        number; or another field, such as degree days summed from warmer days. Fields in a list replace those
        of their names.
    by : str, optional
        A column of the outcomes or of their places.
    scale : {"link", "ratio"}
        As in `Estimate.response`. The ratio is the rows' geometric mean.
    level : float

    Returns
    -------
    DataFrame
        The whole, and then any groups: ``estimate``, ``se``, ``lower``, ``upper``, and the share of the rows
        whose new values lie ``beyond`` all readings, where the curve is extrapolated.
    """
    moved = _moved(fit, study, changes)
    groups, index = _groups(study, by)
    totals = groups.sum(axis=1)
    table = fit.slopes_at(level).sums(groups @ moved.regressors / totals[:, None], level, index)
    table = on_scale(table, scale, fit.family, fit.outcome).assign(beyond=groups @ moved.beyond / totals)
    if (share := table["beyond"].iloc[0]) > _FAR_BEYOND:
        warn(
            f"In this scenario {share:.0%} of the rows lie beyond all readings, where the formula alone "
            "decides the response."
        )
    return table
