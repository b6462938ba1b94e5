"""The first link: the observed moments, and their expectations as a function of the parameters phi."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_misalign.field.covariance import Covariance
from bayes_misalign.moments.expectations import Expectations
from bayes_misalign.moments.forms import Moment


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
        place, own = np.eye(len(self.observed)), len(self.observed) - len(self.extras)
        beta, params = points[:, : len(self.terms)], self.params(points[:, self.logs], xp)
        expected = expected @ place[:own]
        for row, extra in enumerate(self.extras, own):
            expected = expected + (extra.expectation(beta.T, params) + 0 * beta[:, 0])[:, None] * place[row]
        return expected


def ridge_moment(first_stage: Covariance) -> Moment:
    """Where only sill / range is identified, tie the log range to the first stage's, within a half."""
    # A small power stands in for the log, so that tensors can take it too.
    return Moment(
        "range held",
        0.0,
        lambda beta, params: 1e3 * ((params["range"] / first_stage.range) ** 1e-3 - 1),
        0.25,
    )
