"""Slopes and their intervals: as a table, as a change of scale, as a distribution, and by period."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from bayes_misalign.core.errors import Log, first_few
from bayes_misalign.data.periods import FEWEST_PERIODS

# Coefficients as a table from which an interval can be formed at any level.

COLUMNS = {"estimate": np.nan, "se": np.nan, "linear": 0.0, "quadratic": 0.0, "df": np.inf, "slope": True}


def coefficient_table(terms: Sequence[str], estimate: Any, se: Any, **others: Any) -> pd.DataFrame:
    """Describe coefficients so that an interval can be formed at any level.

    The interval holds the b = estimate + d with d^2 <= t^2 (se^2 + linear d + quadratic d^2), where
    t has `df` degrees of freedom. `slope` is false for controls.
    """
    columns = COLUMNS | {"estimate": estimate, "se": se} | others
    typed = {name: np.full(len(terms), columns[name], type(default)) for name, default in COLUMNS.items()}
    return pd.DataFrame(typed, pd.Index(list(terms), name="term", dtype=str))


def critical_value(df: np.ndarray, level: float) -> np.ndarray:
    """The two-sided quantile of t, or of the normal where `df` is infinite."""
    tail = (1 + level) / 2
    return np.where(np.isfinite(df), stdtrit(np.minimum(df, 1e12), tail), ndtri(tail))


def inverted_interval(table: pd.DataFrame, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The trial values that a test at this level would not reject."""
    critical = critical_value(table["df"].to_numpy(), level) ** 2
    leading = 1 - critical * table["quadratic"].to_numpy()
    bounded = leading > 0
    leading = np.where(bounded, leading, 1.0)
    shift = critical * table["linear"].to_numpy() / (2 * leading)
    half = np.where(bounded, np.sqrt(shift**2 + critical * table["se"].to_numpy() ** 2 / leading), np.inf)
    return table["estimate"].to_numpy() + shift - half, table["estimate"].to_numpy() + shift + half


def combined(slopes: pd.DataFrame, covariance: np.ndarray, weights: np.ndarray) -> pd.DataFrame:
    """The table of weighted sums of slopes, one for each row of `weights`.

    A sum's interval takes its shape from the slopes' own, by their shares in its variance. So a multiple of
    one slope keeps that slope's interval, and a sum that leans on an unbounded slope is unbounded.
    """
    with_slopes = weights @ covariance
    shares = np.abs(weights * with_slopes)
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
    se = np.sqrt(np.maximum((weights * with_slopes).sum(axis=1), 0.0))
    linear = (shares * with_slopes) @ (slopes["linear"].to_numpy() / covariance.diagonal())
    with np.errstate(divide="ignore"):
        df = 1 / (shares @ (1 / slopes["df"].to_numpy()))
    estimate = weights @ slopes["estimate"].to_numpy()
    quadratic = shares @ slopes["quadratic"].to_numpy()
    return coefficient_table([""] * len(weights), estimate, se, linear=linear, quadratic=quadratic, df=df)


def reported_draws(posterior: Any) -> list[Any]:
    """The draws that a summary reads: the slopes, adjusted if they were, then any controls."""
    slopes = "beta_adjusted" if "beta_adjusted" in posterior else "beta"
    return [posterior[name] for name in (slopes, "gamma") if name in posterior]


def table_of_draws(posterior: Any, log: Log | None = None) -> pd.DataFrame:
    """Means and standard deviations. Given a `log`, a long tail on one side makes the estimate the median."""
    parts = reported_draws(posterior)
    names = [str(label) for part in parts for label in part[part.dims[2]].values]
    flat = np.concatenate([part.values for part in parts], axis=2).reshape(-1, len(names))
    estimate = flat.mean(axis=0)
    low, median, high = np.quantile(flat, [0.16, 0.5, 0.84], axis=0)
    lopsided = np.abs(estimate - median) > 0.1 * (high - low)
    if log is not None and lopsided.any():
        log.note(
            f"The draws of {first_few(np.array(names)[lopsided])} are lopsided, so the estimate is their "
            "median."
        )
        estimate = np.where(lopsided, median, estimate)
    return coefficient_table(
        names, estimate, flat.std(axis=0, ddof=1), slope=np.arange(len(names)) < parts[0].shape[2]
    )


def warn_of_unbounded(label: str, terms: Collection[str], log: Log) -> None:
    """Say why these slopes, if there are any, have no finite interval."""
    if len(terms):
        log.warn(
            f"{label}: the 95% interval of {first_few(terms)} is unbounded. The field varies too little, or "
            "is too weak an instrument, to pin the slope down; do not rely on the standard error."
        )


# The scale on which slopes are standard normal: z(d) = d / sqrt(V(d)), passed through the t's tails.

# From here on z is continued along its tangent, since with the null imposed it would level off.
_KNOT = 4.0
_MOST_DF = 1e8


@dataclass(frozen=True, eq=False)
class NormalScale:
    """Maps trial slopes, in rows, to z. A slope's interval at any usual level is where |z| is small.

    At a step d from `estimate`, a slope's variance is its entry of `covariance` + `linear` d + `quadratic`
    d^2. The methods that take `xp` work on arrays and on tensors.
    """

    estimate: np.ndarray
    covariance: np.ndarray
    linear: np.ndarray
    quadratic: np.ndarray
    df: np.ndarray

    @cached_property
    def se(self) -> np.ndarray:
        """The standard errors at the estimate."""
        return np.sqrt(self.covariance.diagonal())

    @cached_property
    def root(self) -> np.ndarray:
        """The Cholesky factor of the slopes' correlation."""
        return np.linalg.cholesky(self.covariance / np.outer(self.se, self.se) + 1e-12 * np.eye(len(self.se)))

    @cached_property
    def _shape(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For steps in standard errors: the variance's two coefficients, the df, and z's factor."""
        quadratic = np.maximum(self.quadratic, 1e-12)
        df = np.minimum(self.df, _MOST_DF)
        linear = np.clip(self.linear / self.se, -1.999 * np.sqrt(quadratic), 1.999 * np.sqrt(quadratic))
        # Wallace's z = sqrt(df log(1 + t^2 / df)) is within 1% of the exact one; this makes it exact at 95%.
        factor = ndtri(0.975) / np.sqrt(df * np.log1p(critical_value(self.df, 0.95) ** 2 / df))
        return linear, quadratic, df, factor

    @property
    def unbounded(self) -> np.ndarray:
        """Which slopes have no finite 95% interval."""
        return self.quadratic * critical_value(self.df, 0.95) ** 2 >= 1

    def _t_at(self, z: np.ndarray | float) -> np.ndarray:
        df, factor = self._shape[2:]
        return np.sign(z) * np.sqrt(df * np.expm1((z / factor) ** 2 / df))

    def _steps_at(self, t: np.ndarray) -> np.ndarray:
        linear, quadratic = self._shape[:2]
        leading = 1 - t**2 * quadratic
        return t * (t * linear + np.sqrt((t * linear) ** 2 + 4 * leading)) / (2 * leading)

    @cached_property
    def knots(self) -> np.ndarray:
        """The steps, (2, slopes) in standard errors, beyond which z is linear."""
        limit = self._shape[1] ** -0.5
        critical = critical_value(self.df, 0.95)
        t = np.minimum(self._t_at(_KNOT), np.where(self.unbounded, 0.9 * limit, (critical + limit) / 2))
        return np.array([self._steps_at(-t), self._steps_at(t)])

    def _curve(self, steps: Any, xp: Any) -> tuple[Any, Any]:
        """z and its derivative, between the knots."""
        linear, quadratic, df, factor = self._shape
        variance = 1 + linear * steps + quadratic * steps**2
        t = steps / xp.sqrt(variance)
        ratio = t**2 / df + 1e-12
        damping = xp.sqrt(xp.log1p(ratio) / ratio)
        return factor * t * damping, factor / ((1 + ratio) * damping) * (
            1 + linear * steps / 2
        ) / variance**1.5

    def __call__(self, beta: Any, xp: Any = np) -> tuple[Any, Any]:
        """z, and the log of the determinant of its derivative."""
        steps = (beta - self.estimate) / self.se
        inside = xp.clip(steps, self.knots[0], self.knots[1])
        z, slope = self._curve(inside, xp)
        return z + slope * (steps - inside), xp.log(abs(slope) / self.se).sum(axis=-1)

    def t_of(self, beta: np.ndarray) -> np.ndarray:
        """The t statistics of trial slopes."""
        steps = (beta - self.estimate) / self.se
        return steps / np.sqrt(1 + self._shape[0] * steps + self._shape[1] * steps**2)

    def slopes_at(self, z: np.ndarray) -> np.ndarray:
        """The inverse map."""
        inside = np.clip(z, *self._curve(self.knots, np)[0])
        steps = self._steps_at(self._t_at(inside))
        return self.estimate + self.se * (steps + (z - inside) / self._curve(steps, np)[1])

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Slopes in rows, from normal draws that are stratified, so that few give each slope its interval."""
        strata = ndtri((np.arange(count) + 0.5) / count)
        return self.slopes_at(rng.permuted(np.tile(strata[:, None], len(self.se)), axis=0) @ self.root.T)

    def whitened(self, z: Any) -> Any:
        """Uncorrelated combinations of z, whose squares add up to the distance."""
        return z @ np.linalg.inv(self.root).T


# A result's slopes as a distribution, from which sums and other functions of them get intervals.

_DRAWS = 4_000


def tails(level: float) -> list[float]:
    """The quantiles that bound an equal-tailed interval."""
    return [(1 - level) / 2, (1 + level) / 2]


@dataclass(frozen=True, eq=False)
class Slopes:
    """Their rows of the table of coefficients, their covariance, and any draws, (draws, slopes)."""

    table: pd.DataFrame
    covariance: np.ndarray
    draws: np.ndarray | None

    @property
    def estimate(self) -> np.ndarray:
        """The point estimates."""
        return self.table["estimate"].to_numpy()

    def sums(self, weights: np.ndarray, level: float, index: pd.Index) -> pd.DataFrame:
        """Estimates and intervals of weighted sums, one for each row of `weights`."""
        se = np.sqrt(np.maximum(np.einsum("ij,jk,ik->i", weights, self.covariance, weights), 0.0))
        if self.draws is None:
            lower, upper = inverted_interval(combined(self.table, self.covariance, weights), level)
        else:
            lower, upper = np.quantile(self.draws @ weights.T, tails(level), axis=0)
        return pd.DataFrame(
            {"estimate": weights @ self.estimate, "se": se, "lower": lower, "upper": upper}, index
        )

    @property
    def scale(self) -> NormalScale:
        """On which they are standard normal."""
        shape = (self.table[name].to_numpy() for name in ("linear", "quadratic", "df"))
        return NormalScale(self.estimate, self.covariance, *shape)

    def sample(self, seed: int) -> np.ndarray:
        """Their own draws, or else some that give each slope its own interval, however lopsided."""
        return self.scale.draws(_DRAWS, np.random.default_rng(seed)) if self.draws is None else self.draws


# Each period's part in a result's slopes.

_COLUMNS = ("slope", "weight", "without")
_LEADING = 1 / 4


@dataclass(frozen=True, eq=False)
class PeriodSlopes:
    """By period and slope: the period's own slope, its share of the weight, and the estimate without it."""

    labels: list[str]
    slope: np.ndarray
    weight: np.ndarray
    without: np.ndarray

    def table(self, position: int) -> pd.DataFrame:
        """A row a period, for one slope. Periods that are whole numbers, such as years, are given as such."""
        index = pd.Index(self.labels, name="period")
        if all(label.isdecimal() and label == str(int(label)) for label in self.labels):
            index = index.map(int)
        return pd.DataFrame({name: getattr(self, name)[:, position] for name in _COLUMNS}, index, copy=True)

    def leading(self, terms: list[str]) -> list[str]:
        """A sentence on each period of a panel that carries a slope, for the one where it weighs most."""
        # A slope that is one period's own, as in rain:C(year), is meant to rest on it.
        own = np.array([[f"{label}]" in term for term in terms] for label in self.labels])
        weight = self.weight * ~own * (len(self.labels) >= FEWEST_PERIODS)
        found = []
        for t in np.flatnonzero(weight.max(axis=1) > _LEADING):
            j = weight[t].argmax()
            without = f", and without it the slope is {self.without[t, j]:.3g}" * bool(
                np.isfinite(self.without[t, j])
            )
            found.append(
                f"The period {self.labels[t]} carries the slope of {terms[j]}: it has {weight[t, j]:.0%} of "
                f"the weight{without}."
            )
        return found

    def to_dataset(self) -> Any:
        """As it is saved."""
        import xarray as xr

        variables = {name: (("period", "slope_column"), getattr(self, name)) for name in _COLUMNS}
        return xr.Dataset(variables, {"period": np.array(self.labels, dtype=str)})

    @classmethod
    def from_dataset(cls, dataset: Any, slopes: int) -> "PeriodSlopes":
        """From a saved file, whose result has this many slopes."""
        labels = list(map(str, dataset["period"].values))
        columns = [dataset[name].values.astype(float) for name in _COLUMNS]
        if any(own.shape != (len(labels), slopes) for own in columns):
            raise ValueError("its periods and slopes differ in number")
        return cls(labels, *columns)
