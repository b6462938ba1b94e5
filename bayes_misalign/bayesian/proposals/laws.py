"""Independence proposals, and the Metropolis-Hastings chain that uses them. Needs no PyMC."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import gammaln, logsumexp, softmax

from bayes_misalign.core.errors import FitError, InputError

LogTarget = Callable[[np.ndarray], np.ndarray]


def truncated(weights: np.ndarray, most: float) -> np.ndarray:
    """Importance weights with a cap, so that one lucky draw does not take over. They sum to one again."""
    capped = np.minimum(weights, most)
    return capped / capped.sum()


def tempered(log_weights: np.ndarray, share: float) -> tuple[np.ndarray, bool]:
    """Flatten weights until this share of the living points count; say whether they needed it."""
    alive = np.isfinite(log_weights)
    for power in 0.6 ** np.arange(40):
        weights = softmax(power * log_weights[alive]) if alive.any() else np.ones(1)
        if weights @ weights * alive.sum() < 1 / share:
            break
    return power * log_weights, bool(power < 1)


@dataclass(frozen=True, eq=False)
class StudentProposal:
    """A multivariate t over some variables, flattened and joined in order.

    Attributes
    ----------
    mean : array of shape (d,)
    scale : array of shape (d, d)
        The scale matrix; the covariance is ``scale * df / (df - 2)``.
    df : float
    logged : list of str
        The variables whose logs the t describes. The others are on their natural scale, whatever
        transforms PyMC applies to them.
    """

    mean: np.ndarray
    scale: np.ndarray
    df: float = 5.0
    logged: Sequence[str] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "mean", np.atleast_1d(np.asarray(self.mean, dtype=float)))
        object.__setattr__(self, "scale", np.atleast_2d(np.asarray(self.scale, dtype=float)))
        if (
            self.scale.shape != (len(self.mean),) * 2
            or not np.isfinite(self.scale).all()
            or self._root is None
        ):
            raise InputError("A proposal's scale must be a positive definite matrix that matches its mean.")

    @cached_property
    def _root(self) -> np.ndarray | None:
        try:
            return np.linalg.cholesky(self.scale)
        except np.linalg.LinAlgError:
            return None

    @classmethod
    def fitted(cls, draws: np.ndarray, logged: Sequence[str] = ()) -> "StudentProposal":
        """Centre a t on draws in rows, with their covariance as its scale."""
        return cls(draws.mean(axis=0), np.cov(draws.T), logged=logged)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `count` points in rows."""
        assert self._root is not None
        standard = rng.standard_normal((count, len(self.mean))) / np.sqrt(
            rng.chisquare(self.df, (count, 1)) / self.df
        )
        return self.mean + standard @ self._root.T

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        """The log density of points in rows."""
        assert self._root is not None
        squares = (((points - self.mean) @ np.linalg.inv(self._root).T) ** 2).sum(axis=1)
        size = len(self.mean)
        df = self.df
        constant = gammaln((df + size) / 2) - gammaln(df / 2) - size / 2 * np.log(df * np.pi)
        return constant - np.log(self._root.diagonal()).sum() - (df + size) / 2 * np.log1p(squares / df)

    def marginal(self, columns: Sequence[int], logged: Sequence[str]) -> "StudentProposal":
        """The proposal for some of the coordinates."""
        return StudentProposal(
            self.mean[list(columns)], self.scale[np.ix_(columns, columns)], self.df, logged
        )

    def adapted(self, points: np.ndarray, log_weights: np.ndarray) -> "StudentProposal":
        """Move towards the mean and covariance of importance-weighted points."""
        if not np.isfinite(log_weights).any():
            return replace(self, scale=self.scale / 4)
        weights = truncated(softmax(log_weights), len(points) ** -0.5)
        # The present proposal counts as a few points.
        trust = 1 / (1 + (len(self.mean) + 2) * float(weights @ weights))
        mean = weights @ points
        spread = (points - mean).T * weights @ (points - mean)
        return replace(
            self,
            mean=trust * mean + (1 - trust) * self.mean,
            scale=trust * spread + (1 - trust) * self.scale,
        )


@dataclass(frozen=True, eq=False)
class SplitProposal:
    """A t whose `axes`, in columns, have one length on their negative side and another on their positive."""

    mean: np.ndarray
    axes: np.ndarray
    lengths: np.ndarray
    df: float

    @cached_property
    def _standard(self) -> StudentProposal:
        return StudentProposal(np.zeros(len(self.mean)), np.eye(len(self.mean)), self.df)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `count` points in rows. Each side gets mass by its length, so the density is continuous."""
        positive = rng.random((count, len(self.mean))) < self.lengths[1] / self.lengths.sum(axis=0)
        steps = np.abs(self._standard.draw(count, rng)) * np.where(
            positive, self.lengths[1], -self.lengths[0]
        )
        return self.mean + steps @ self.axes.T

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        """The log density of points in rows."""
        steps = np.linalg.solve(self.axes, (points - self.mean).T).T
        volume = np.linalg.slogdet(self.axes)[1] + np.log(self.lengths.mean(axis=0)).sum()
        return self._standard.logpdf(steps / np.where(steps > 0, self.lengths[1], self.lengths[0])) - volume


@dataclass(frozen=True, eq=False)
class MixtureProposal:
    """A broad t, for safety, with local ones that follow a curved region."""

    components: list[Any]
    weights: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        """The broad component's centre."""
        return self.components[0].mean

    @property
    def logged(self) -> Sequence[str]:
        """The variables that are proposed as logs."""
        return self.components[0].logged

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `count` points in rows."""
        counts = rng.multinomial(count, self.weights)
        return rng.permutation(
            np.vstack([t.draw(n, rng) for t, n in zip(self.components, counts, strict=True)])
        )

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        """The log density of points in rows."""
        return logsumexp([t.logpdf(points) for t in self.components], axis=0, b=self.weights[:, None])

    def marginal(self, columns: Sequence[int], logged: Sequence[str]) -> "MixtureProposal":
        """The proposal for some of the coordinates."""
        return MixtureProposal([t.marginal(columns, logged) for t in self.components], self.weights)


Proposal = StudentProposal | MixtureProposal


def dispersed_starts(
    proposal: Proposal | SplitProposal, log_target: LogTarget, chains: int, rng: np.random.Generator
) -> np.ndarray:
    """One point for each chain, drawn roughly from the target."""
    for count in (50 * chains, 5_000 * chains):
        points = proposal.draw(count, rng)
        if len(chosen := resample(log_target(points) - proposal.logpdf(points), chains, rng)) == chains:
            return points[chosen]
    raise no_start(5_000 * chains)


def no_start(tried: int) -> FitError:
    """The error for chains that cannot start."""
    return FitError(
        f"Too few of {tried:,} proposals fall where the target is positive, so the chains cannot start. "
        'Raise xi, use proposal="default", or check that the priors allow the minimum-distance estimate.'
    )


def resample(log_weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Pick distinct, dispersed points of positive weight, in proportion to it; give their positions."""
    keys = log_weights + rng.gumbel(size=len(log_weights))
    return np.argsort(-keys)[: min(count, int(np.isfinite(keys).sum()))]


def independence_chain(log_weights: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Run Metropolis-Hastings over proposals whose log(target / proposal) is known.

    The chain starts at the first entry. Returns the entry that it holds after each later one, and
    a one where that step moved.
    """
    weights = log_weights.tolist()
    thresholds = np.log(rng.random(len(log_weights))).tolist()
    held = []
    current = 0
    for index in range(1, len(weights)):
        if thresholds[index] < weights[index] - weights[current]:
            current = index
        held.append(current)
    return np.array(held), 1.0 * (np.array(held) == np.arange(1, len(weights)))
