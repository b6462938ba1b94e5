"""Builders that put a field, and its Kriging predictions, into a PyMC model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_misalign.bayesian.builders.priors import Prior, field_priors, trend_centre
from bayes_misalign.bayesian.builders.user_priors import Priors, check_priors, current_model, variable
from bayes_misalign.bayesian.pymc_compat import PYTENSOR, pm, pt
from bayes_misalign.core.limits import check_size
from bayes_misalign.core.options import checked_keywords
from bayes_misalign.data.tables import TableLike
from bayes_misalign.field.model import Field
from bayes_misalign.field.sites import Sites

LATENT_JITTER = 1e-6


def parameter(name: str, prior: Prior, priors: Priors, dims: tuple[str, ...] = ()) -> Any:
    """Add a parameter with the user's prior if there is one, else with `prior`."""
    family = pm.LogNormal if prior.positive else pm.Normal
    return variable(
        name, priors.get(name), lambda: family(name, prior.mu, prior.sigma, dims=dims or None), dims
    )


def period_name(field: Field, name: str, period: int) -> str:
    """Name a variable that exists once in each period."""
    return (
        f"{name}_{field.blocks[period].label}".replace("/", "-").replace(":", "-")
        if field.stations.period
        else name
    )


def solve(root: Any, values: Any) -> Any:
    """Solve with a lower Cholesky factor."""
    return pt.linalg.solve_triangular(root, values, lower=True)


class GaussianField:
    """A field inside a model, as `gaussian_field` returns it.

    Attributes
    ----------
    sill, range, nugget : tensor
    mean : tensor of shape (periods,)
        Each period's mean at the stations' average trend variables.
    trend : tensor of shape (periods, trend terms), or None
    """

    def __init__(self, field: Field, priors: Priors | None) -> None:
        largest = max(map(len, field.blocks))
        check_size("A PyMC model", "places or stations in a period", largest, "Use krige_and_regress.")
        self.field, model, defaults = field, current_model(), field_priors(field)
        given = check_priors(priors, {*defaults, "sill", "range", "nugget"})
        model.add_coord("period", field.stations.periods)
        self.mean, self.trend = parameter("mean", defaults["mean"], given, ("period",)), None
        if "trend" in defaults:
            model.add_coord("trend_term", field.stations.trend_names[1:])
            self.trend = parameter("trend", defaults["trend"], given, ("period", "trend_term"))

        def scale(name: str) -> Any:
            if name in defaults or name in given:
                return parameter(name, defaults.get(name, Prior(0.0, 1.0)), given)
            return pt.as_tensor(np.float64(getattr(field.covariance, name)))

        self.sill, self.range, self.nugget = scale("sill"), scale("range"), scale("nugget")
        self._roots, self._white = [], []
        for period, block in enumerate(field.blocks):
            sill, _, nugget = field.relative(period)
            noise = (
                self.nugget * (nugget if field.covariance.nugget else 1)
                + field.covariance.jitter * sill * self.sill
            )
            covariance = self.covariance(period, block.points, block.points) + noise * np.eye(len(block))
            mean, root = self.mean_at(period, block.trend), pt.linalg.cholesky(covariance)
            pm.MvNormal(period_name(field, "stations", period), mean, chol=root, observed=block.values)
            self._roots.append(root)
            self._white.append(solve(root, block.values - mean))

    def covariance(self, period: int, first: np.ndarray, second: np.ndarray) -> Any:
        """The field's covariance between two sets of points in its frame."""
        (sill, length, _), family = self.field.relative(period), self.field.covariance
        return (
            sill
            * self.sill
            * family.correlation(family.distances(first, second) / length / self.range, PYTENSOR)
        )

    def mean_at(self, period: int, trend: np.ndarray) -> Any:
        """The field's mean at rows of the trend's design."""
        mean = self.mean[period] * np.ones(len(trend))
        return (
            mean
            if self.trend is None
            else mean + pt.dot((trend - trend_centre(self.field))[:, 1:], self.trend[period])
        )

    def whitened_cross(self, period: int, points: np.ndarray) -> Any:
        """L^-1 C'."""
        return solve(self._roots[period], self.covariance(period, self.field.blocks[period].points, points))

    def condition(self, period: int, points: np.ndarray, trend: np.ndarray) -> tuple[Any, Any]:
        """The field's mean and covariance at points, given the stations and the parameters."""
        cross = self.whitened_cross(period, points)
        mean = self.mean_at(period, trend) + cross.T @ self._white[period]
        return mean, self.covariance(period, points, points) - cross.T @ cross


@checked_keywords
def gaussian_field(field: Field, *, priors: Priors | None = None) -> GaussianField:
    """Add priors for a field's trend, sill, range and nugget, and the stations' likelihood.

    The fit decides only the model's form: the family, whether there is a nugget, and what is fixed.
    Smoothness and anisotropy stay at their fitted values.

    Parameters
    ----------
    field : Field
    priors : dict, optional
        For mean, trend, sill, range or nugget: an unnamed distribution such as
        ``pm.HalfNormal.dist(2)``, a variable of the model, or a number.

    Returns
    -------
    GaussianField
    """
    return GaussianField(field, priors)


@dataclass(frozen=True)
class Kriged:
    """Kriging inside a model, as `kriging` returns it. `means` and `covariances` are by period and site."""

    gp: GaussianField
    sites: Sites
    means: dict[int, Any]
    covariances: dict[int, Any]
    latent_sites: Any = None
    latent: Any = None

    @property
    def mean(self) -> Any:
        """The Kriging mean of each row."""
        return pt.concatenate(list(self.means.values()))[self.sites.of_row]

    @property
    def variance(self) -> Any:
        """The Kriging variance of each row, given the parameters."""
        return pt.concatenate([pt.diagonal(part) for part in self.covariances.values()])[self.sites.of_row]

    @property
    def cov(self) -> Any:
        """The Kriging covariance between rows, given the parameters."""
        parts = list(self.covariances.values())
        whole = parts[0] if len(parts) == 1 else pt.linalg.block_diag(*parts)
        return whole[self.sites.of_row][:, self.sites.of_row]

    def padded(self, period: int) -> Any:
        """A period's covariance with the jitter that latent values need at or near stations."""
        size = int((self.sites.block == period).sum())
        return self.covariances[period] + LATENT_JITTER * self.gp.sill * np.eye(size)


def krige_sites(gp: GaussianField, sites: Sites, latent: bool, name: str, dims: str | None = None) -> Kriged:
    """`kriging`, for sites that are already checked."""
    check_size("A PyMC model", "places or stations in a period", sites.largest_period, "Use fewer places.")
    parts = {t: gp.condition(t, sites.points[at], sites.trend[at]) for t, at in sites.by_period()}
    kriged = Kriged(
        gp, sites, {t: part[0] for t, part in parts.items()}, {t: part[1] for t, part in parts.items()}
    )
    if not latent:
        return kriged
    shocks = pm.Normal(f"{name}_z", shape=len(sites))
    values = pt.concatenate(
        [kriged.means[t] + pt.linalg.cholesky(kriged.padded(t)) @ shocks[at] for t, at in sites.by_period()]
    )
    by_row = pm.Deterministic(name, values[sites.of_row], dims=dims)
    return Kriged(gp, sites, kriged.means, kriged.covariances, values, by_row)


@checked_keywords
def kriging(
    gp: GaussianField,
    sites: TableLike,
    *,
    latent: bool = False,
    name: str = "true_value",
    lonlat: Sequence[str] | None = None,
    xy: Sequence[str] | None = None,
    period: str | None = None,
) -> Kriged:
    """Express the field at other places, given the stations, in PyTensor.

    Parameters
    ----------
    gp : GaussianField
    sites : DataFrame or path
    latent : bool
        Also add the true values as variables of the model. Rows at one place and period share one.
    name : str
        The name of those values.
    lonlat, xy, period : optional
        Column names, where they differ from the stations'.

    Returns
    -------
    Kriged
        With ``mean``, ``variance``, ``cov`` and, on request, ``latent``, in the order of the rows.
    """
    return krige_sites(gp, gp.field.locate(sites, lonlat, xy, period)[0], latent, name)
