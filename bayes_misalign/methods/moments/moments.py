"""The first link: the observed moments, and their expectations as a function of the parameters phi."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_misalign.field.covariance import Covariance
from bayes_misalign.methods.moments.algebra import MomentAlgebra
from bayes_misalign.methods.moments.expectations import Expectations
from bayes_misalign.methods.moments.forms import Moment, MomentSet


@dataclass(frozen=True, eq=False)
class Moments:
    """phi holds the slopes of `terms`, the logs of `names`, and one factor for each row of `nuisance`.

    `observed` and `labels` list the moments of `expectations`, then the `extras`.
    """

    terms: list[str]
    names: list[str]
    first_stage: Covariance
    labels: list[str]
    observed: np.ndarray
    expectations: Expectations
    extras: Sequence[Moment]
    nuisance: np.ndarray

    @property
    def logs(self) -> slice:
        """Where the log parameters sit in phi."""
        return slice(len(self.terms), len(self.terms) + len(self.names))

    @property
    def parameter_names(self) -> list[str]:
        """The names of phi's entries."""
        return [*self.terms, *self.names, *["outcome_variance"] * len(self.nuisance)]

    def params(self, logs: Any, xp: Any) -> dict[str, Any]:
        """Sill, range and nugget for rows of log parameters."""
        zeros = logs[:, :0].sum(axis=1)
        params = {name: getattr(self.first_stage, name) + zeros for name in ("sill", "range", "nugget")}
        return params | {name: xp.exp(logs[:, column]) for column, name in enumerate(self.names)}

    def of_field(self, logs: Any, xp: Any) -> tuple[Any, list[Any]]:
        """The expectations' part without slopes, and that per unit of each."""
        params = self.params(logs, xp)
        return self.expectations(params["sill"], params["range"], params["nugget"], xp)

    def completed(self, expected: Any, points: Any, xp: Any) -> Any:
        """Add the nuisances' part to the field's expectations, and append the extra moments'."""
        if len(self.nuisance):
            expected = expected + points[:, self.logs.stop :] @ self.nuisance
        if not self.extras:
            return expected
        place = np.eye(len(self.observed))
        own = len(self.observed) - len(self.extras)
        beta = points[:, : len(self.terms)]
        params = self.params(points[:, self.logs], xp)
        expected = expected @ place[:own]
        for row, extra in enumerate(self.extras, own):
            expected = expected + (extra.expectation(beta.T, params) + 0 * beta[:, 0])[:, None] * place[row]
        return expected


def collect_moments(
    forms: MomentSet, algebra: MomentAlgebra, squares: np.ndarray, extras: Sequence[Moment]
) -> Moments:
    """The moments in use and the extra ones; `squares` is each one's expected part in the outcomes alone."""
    field = forms.field
    terms = forms.model.terms
    specs = forms.specs[: forms.used]
    data = forms.model.y, field.stations.values
    values = [float(m.statistic(*data) if callable(m.statistic) else m.statistic) for m in extras]
    # The outcomes' own variance, one free factor for each slope's cross-variogram.
    nuisance = np.array([squares * [spec.slope == j for spec in specs] for j in range(len(terms))])
    return Moments(
        terms,
        field.scale_parameters,
        field.covariance,
        [*map(forms.name, specs), *(m.name for m in extras)],
        np.r_[algebra.observed[: forms.used], values],
        algebra.expectations.first(forms.used),
        extras,
        nuisance[nuisance.any(axis=1)],
    )
