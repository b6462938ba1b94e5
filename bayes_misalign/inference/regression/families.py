"""Count and binary outcomes, as the weighted linear regression that their likelihood is at its maximum."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import expit, logit

from bayes_misalign.core.errors import FitError, InputError, Log, first_few
from bayes_misalign.core.options import check_choice
from bayes_misalign.core.projection import Effect, Projection
from bayes_misalign.study.imputation.linear import LinearModel
from bayes_misalign.study.rows.effects import informative_rows
from bayes_misalign.study.study import Study

Family = Literal["gaussian", "poisson", "bernoulli"]
MEANING = {
    "gaussian": "",
    "poisson": " Slopes are changes in the log of the expected count.",
    "bernoulli": " Slopes are changes in the log odds, given the predicted field.",
}
_MOST_STEPS = 50
_WIDEST_OFFSET = 30


@dataclass(frozen=True, eq=False)
class Working:
    """An outcome and its rows' root weights, with the projection under them, and a GLM's fitted mean."""

    y: np.ndarray
    root_weights: np.ndarray
    projection: Projection
    mean: np.ndarray | None = None
    link: np.ndarray | None = None

    def residualize(self, values: np.ndarray) -> np.ndarray:
        """Scale rows by their root weights, then remove fixed effects and controls."""
        return self.projection.of_unweighted(values)


def check_outcome(study: Study, family: str) -> None:
    """Refuse an outcome or an offset that the family's link cannot take."""
    check_choice("family", family, MEANING)
    if family == "gaussian":
        return
    if study.linear.endogenous is not None:
        raise InputError(f"Instruments need a linear model, and take no family={family!r}.")
    y = study.y
    if (bad := y < 0 if family == "poisson" else ~np.isin(y, [0, 1])).any():
        wanted = "zero or more" if family == "poisson" else "0 or 1"
        raise InputError(
            f"family={family!r} needs {study.outcome} to be {wanted}; see rows {first_few(study.index[bad])}."
        )
    if np.ptp(study.offset) > _WIDEST_OFFSET:
        raise InputError(
            f"The offset runs from {study.offset.min():g} to {study.offset.max():g}, but it is added on the "
            "link's scale. An exposure goes in as its log, as in offset(log(people))."
        )


def informative(effects: Sequence[Effect], y: np.ndarray, family: str) -> np.ndarray:
    """Which rows are not in a group that its own effect fits perfectly."""
    if family == "gaussian":
        return np.ones(len(y), dtype=bool)
    return informative_rows(effects, len(y), [y == 0] + [y == 1] * (family == "bernoulli"))


def usable_rows(study: Study, family: str) -> Study:
    """Check the outcome, and keep the informative rows."""
    return study.cache.result(_usable_rows, study, family, options=family, log=Log())


def _usable_rows(study: Study, family: str, log: Log) -> Study:
    check_outcome(study, family)
    kept = informative(study.effects, study.y, family)
    reason = "are in a group whose outcomes are all zero" + " or all one" * (family == "bernoulli")
    return study if kept.all() else study.restricted(kept, "constant_group", reason)


def linearise(
    model: LinearModel, regressors: np.ndarray, family: str, start: Working | None = None
) -> Working:
    """Iteratively reweighted least squares, up to its last step, from the `start` of a like fit."""
    if family == "gaussian":
        return Working(model.net, model.root_weights, model.projection)
    y = model.y
    poisson = family == "poisson"
    link = np.log((y + y.mean()) / 2) if poisson else logit((y + 0.5) / 2)
    link = link if start is None or start.link is None else start.link
    for _ in range(_MOST_STEPS):
        mean = np.exp(link) if poisson else expit(link)
        variance = np.maximum(mean if poisson else mean * expit(-link), 1e-300)
        root = model.root_weights * np.sqrt(variance)
        working = Working(
            link - model.offset + (y - mean) / variance,
            root,
            Projection(model.effects, model.controls, root),
            mean,
            link,
        )
        columns = working.residualize(np.column_stack([regressors, working.y]))
        basis = np.linalg.qr(columns[:, :-1])[0]
        residuals = columns[:, -1] - basis @ (basis.T @ columns[:, -1])
        step = working.y + model.offset - residuals / root - link
        if np.abs(step).max() < 1e-8:
            return working
        link = link + np.clip(step, -5, 5)
    raise FitError(
        f"The {family} fit does not converge: some terms predict rows "
        f"{first_few(model.index[np.abs(step) > 0.1])} perfectly. Remove those rows, or those terms."
    )


def incidental_shift(model: LinearModel, working: Working) -> np.ndarray:
    """What to add to a logit's working outcome to remove the first-order bias that its effects bring.

    That is h (1/2 - p) / (p (1 - p)), with h a row's leverage in the fixed effects.
    """
    assert working.mean is not None
    variance = np.maximum(working.mean * (1 - working.mean), 1e-12)
    leverage = sum(effect.orthonormal(np.sqrt(variance))[0].power(2).sum(axis=1) for effect in model.effects)
    # Effects that overlap have fewer free levels than they have levels.
    leverage = leverage * working.projection.effect_rank / np.sum(leverage)
    return leverage * (0.5 - working.mean) / variance
