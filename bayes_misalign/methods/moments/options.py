"""The options that minimum distance and the samplers built on it share."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from bayes_misalign.core.errors import InputError
from bayes_misalign.core.options import check_choice, check_count, check_positive
from bayes_misalign.field.covariance import Covariance
from bayes_misalign.inference.error_models import ERROR_PARAMETERS
from bayes_misalign.methods.moments.algebra import MomentAlgebra
from bayes_misalign.methods.moments.forms import Expectations, Moment, MomentSet

CHOICES = {
    "moments": ["auto", "kriging", "lags", "conditional", "efficient"],
    "form": ["covariance", "variogram"],
    "weights": ["efficient", "diagonal", "identity", "blocks"],
    "covariance": ["auto", "exact", "simulated", "limit"],
}


@dataclass(frozen=True)
class DistanceOptions:
    """How the moments are chosen and weighted; `minimum_distance` describes each option."""

    moments: str = "kriging"
    form: str = "covariance"
    bins: int = 10
    cutoff: float | None = None
    cross_cutoff: float | None = None
    directions: int | None = None
    weights: str = "efficient"
    errors: str | None = None
    cluster: str | None = None
    covariance: str = "auto"
    simulations: int = 2000
    extra_moments: Sequence[Moment] = ()

    @property
    def simulates(self) -> bool:
        """Whether the result depends on a seed."""
        return self.covariance == "simulated" or self.form == "variogram"

    @classmethod
    def changed(cls, options: dict[str, Any]) -> list[str]:
        """The names of the options that are not at their defaults."""
        defaults = {item.name: item.default for item in fields(cls)}
        for name in options:
            check_choice("option", name, [*defaults, "family", "calibrate"])
        return [name for name, value in options.items() if value != defaults[name] and value != []]

    @classmethod
    def checked(cls, options: dict[str, Any]) -> "DistanceOptions":
        """Build from keywords, resolving "auto" and refusing what does not go together."""
        extras = options.get("extra_moments", ())
        options = options | {"extra_moments": tuple(extras) if isinstance(extras, Iterable) else (extras,)}
        given = cls(**options)
        check_count("bins", given.bins)
        for name in ("cutoff", "cross_cutoff"):
            if getattr(given, name) is not None:
                check_positive(name, getattr(given, name))
        if given.weights == "blocks" and (given.moments, given.form) != ("lags", "covariance"):
            raise InputError('weights="blocks" goes with moments="lags" in the covariance form.')
        for name, choices in CHOICES.items():
            check_choice(name, getattr(given, name), choices)
        check_choice("errors", given.errors, [None, *ERROR_PARAMETERS])
        for extra in given.extra_moments:
            if not isinstance(extra, Moment) or callable(extra.statistic) == (extra.variance is not None):
                raise InputError(
                    "An extra moment is a Moment with either a callable statistic, "
                    "or a number and its variance."
                )
            if extra.variance is not None:
                check_positive("variance", extra.variance)
        needs_draws = given.form == "variogram" or any(callable(m.statistic) for m in given.extra_moments)
        covariance = (
            given.covariance if given.covariance != "auto" else "simulated" if needs_draws else "exact"
        )
        if covariance == "exact" and needs_draws:
            raise InputError('Variogram moments and statistics of your own need covariance="simulated".')
        if covariance == "limit" and (given.moments != "lags" or given.extra_moments or given.errors is None):
            raise InputError(
                'Theorem 1\'s limit needs moments="lags", a stated error model, and no extra moments.'
            )
        if given.cluster is not None and given.errors != "cluster":
            raise InputError(f'cluster={given.cluster!r} needs errors="cluster".')
        directions = given.directions if given.directions is not None else 4 if covariance == "limit" else 1
        resolved: dict[str, Any] = {
            "covariance": covariance,
            "directions": check_count("directions", directions),
        }
        return cls(**(options | resolved))


# The first link: the observed moments, and their expectations as a function of the parameters phi.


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
