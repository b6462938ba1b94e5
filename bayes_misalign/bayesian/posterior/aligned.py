"""The aligned slope: what least squares would find, had the covariate been measured at the outcomes."""

import numpy as np
import xarray as xr
from scipy.special import ndtr

from bayes_misalign.bayesian.posterior.collapsed import ByName, Collapsed, Evaluation
from bayes_misalign.core.errors import Log
from bayes_misalign.core.projection import Reweighting
from bayes_misalign.data.periods import FEWEST_PERIODS
from bayes_misalign.inference.error_models import centred_controls
from bayes_misalign.study.study import Study

_LEVEL = 0.05


def aligned_refusal(study: Study, family: str = "gaussian") -> str | None:
    """Why a study has no aligned slope, if it has none."""
    if family != "gaussian":
        return f"is a least-squares slope, and takes no family={family!r}"
    if (periods := study.imputation.periods) >= FEWEST_PERIODS:
        return f"takes up to {FEWEST_PERIODS - 1} periods of outcomes, and this study has {periods}"
    return study.restriction


class AlignedRegression:
    """Least squares on a draw of the covariate, with Dirichlet weights on the rows or on their clusters."""

    def __init__(self, target: Collapsed) -> None:
        self._linear = linear = target.study.linear
        self._site = target.sites.of_row
        self._groups = target.groups
        intercept, controls, self.controls = centred_controls(linear)
        self._rest = np.column_stack(
            [controls, np.ones((len(linear), int(intercept and not linear.effects)))]
        )
        self._centred = intercept
        self._effects = Reweighting(linear.effects) if linear.effects else None
        # So that the rows' order changes no draw.
        self._rank = np.argsort(linear.canonical_order)

    def parts(self, drawn: np.ndarray) -> list[np.ndarray]:
        """Split what a call gives, along the last axis."""
        return np.split(drawn, np.cumsum([len(self._linear.terms), len(self.controls)]), axis=-1)

    def __call__(self, drawn: Evaluation, values: ByName, rng: np.random.Generator) -> np.ndarray:
        """The slopes, the controls' coefficients, and then the slopes of new errors."""
        linear = self._linear
        slopes = len(linear.terms)
        if drawn.covariate is None or drawn.errors is None:
            return np.zeros(2 * slopes + len(self.controls))
        unit = self._rank if self._groups is None else self._groups.codes
        roots = linear.root_weights * np.sqrt(rng.exponential(size=unit.max() + 1))[unit]
        errors = drawn.errors[self._site] + values["sigma"] * rng.standard_normal(len(linear))[self._rank]
        if self._groups is not None:
            errors += values["cluster_sd"] * rng.standard_normal(unit.max() + 1)[unit]
        x = linear.modifiers * drawn.covariate[self._site, None]
        columns = np.column_stack([x - self._centred * x.mean(axis=0), self._rest, linear.net, errors])
        columns *= roots[:, None]
        if self._effects is not None:
            columns = self._effects.absorb(columns, roots)
        sizes = np.linalg.norm(columns[:, :-2], axis=0)
        found = np.linalg.lstsq(columns[:, :-2] / sizes, columns[:, -2:])[0] / sizes[:, None]
        return np.r_[found[: slopes + len(self.controls), 0], found[:slopes, 1]]


def compare_targets(posterior: xr.Dataset, by_chance: np.ndarray, log: Log) -> dict[str, dict[str, float]]:
    """Test each aligned slope against the model's. `by_chance` holds draws of their gap under new errors."""
    terms = list(posterior["term"].values)
    model, aligned = (posterior[name].values.reshape(-1, len(terms)) for name in ("beta", "beta_aligned"))
    gap = aligned - model
    chance = by_chance.reshape(-1, len(terms)).var(axis=0)
    # Part of the gap's variance is left in the posterior. The rest is that of its mean.
    p_values = 2 * ndtr(-np.abs(gap.mean(axis=0)) / np.sqrt(np.maximum(chance - gap.var(axis=0), chance / 4)))
    found = {
        str(term): {"model": own, "aligned": other, "p_value": p_value}
        for term, own, other, p_value in zip(
            terms, model.mean(axis=0), aligned.mean(axis=0), p_values, strict=True
        )
    }
    if p_values.min() < _LEVEL / len(terms):
        term = str(terms[p_values.argmin()])
        log.warn(
            f"No one slope of {term} fits this map. Between near neighbours it is {found[term]['model']:.3g} "
            f'(target="model"), and over the whole map {found[term]["aligned"]:.3g} (target="aligned"), '
            "which "
            "differ by more than chance allows. Something else varies with the field by region. Report both."
        )
    return found
