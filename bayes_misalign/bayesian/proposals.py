"""Proposals for independence chains, and their tuning."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.optimize import minimize
from scipy.special import gammaln, logsumexp, softmax

from bayes_misalign.core.errors import FitError, InputError
from bayes_misalign.estimate.intervals import NormalScale

# Independence proposals, and the Metropolis-Hastings chain that uses them. Needs no PyMC.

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


# A first proposal, from a density's mode and its curvature there.

_DEGREES_OF_FREEDOM = 6.0
_IMPOSSIBLE = 1e10
_EDGE = 1e7
# The least curvature that is believed, and the most Newton steps, with their lengths to try.
_FLAT = 1e-2
_MOST_STEPS = 8
_LENGTHS = 0.5 ** np.arange(6)
# In standard deviations, how far from the mode is near enough.
_NEAR = 0.5


def _derivatives(
    loss: LogTarget, point: np.ndarray, axes: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and curvature along `axes`, in columns, by central differences from one batch."""
    size = len(point)
    pairs = list(itertools.combinations(range(len(point)), 2))
    moves = step * np.vstack([axes.T, *(axes.T[i] + axes.T[j] for i, j in pairs)])
    values = loss(point + np.vstack([moves, -moves, np.zeros(size)]))
    up, down = np.split(values[:-1], 2)
    along = (up + down - 2 * values[-1]) / step**2
    curvature = np.diag(along[:size])
    for (i, j), both in zip(pairs, along[size:], strict=True):
        curvature[i, j] = curvature[j, i] = (both - along[i] - along[j]) / 2
    return (up - down)[:size] / (2 * step), curvature


def _descend(loss: LogTarget, size: int) -> np.ndarray:
    """A cheap first descent from zero."""

    def with_gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
        values = loss(point + 1e-4 * np.eye(size + 1, size, -1))
        return values[0], (values[1:] - values[0]) / 1e-4

    options = {"gtol": 0.05, "ftol": 1e-4}
    return minimize(with_gradient, np.zeros(size), jac=True, method="L-BFGS-B", options=options).x


def _settle(loss: LogTarget, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method, each step on the axes that whiten the last one's curvature.

    With many rows some directions are a hundred times as steep as others, and a first descent stalls on the
    ridge. Returns the mode and its axes.
    """
    axes = np.eye(len(point))
    for count in range(_MOST_STEPS):
        gradient, curvature = _derivatives(loss, point, axes, 0.3 if count else 0.1)
        if np.abs(curvature).max() > _EDGE:
            break
        values, vectors = np.linalg.eigh(curvature)
        # Once whitened, an axis may at most double at each step.
        turn = vectors / np.sqrt(np.maximum(np.abs(values), 0.25 if count else _FLAT))
        axes = axes @ turn
        step = -gradient @ turn
        if np.linalg.norm(step) < _NEAR:
            break
        trials = point + np.r_[0.0, _LENGTHS][:, None] * (axes @ step)
        point = trials[best := int(loss(trials).argmin())]
        if count and not best:
            break
    return point, axes


def laplace_proposal(density: LogTarget, start: np.ndarray, unit: np.ndarray) -> SplitProposal:
    """A t at the mode, stretched on each side to follow any skew. `unit` is about each coordinate's scale."""
    level = float(np.nan_to_num(density(start[None])[0], neginf=-_IMPOSSIBLE))

    def loss(steps: np.ndarray) -> np.ndarray:
        return level - np.nan_to_num(density(start + unit * steps), nan=-_IMPOSSIBLE, neginf=-_IMPOSSIBLE)

    mode, axes = _settle(loss, _descend(loss, len(start)))
    # Skew follows the principal axes, and whitened ones may have turned away from them.
    vectors, sizes, _ = np.linalg.svd(axes)
    axes = vectors * sizes
    # A normal density would have fallen by 2 at these points.
    values = loss(mode + 2 * np.vstack([-axes.T, axes.T, 0 * mode]))
    lengths = np.clip(np.sqrt(2 / np.maximum(values[:-1] - values[-1], 1e-3)), 0.5, 2.5).reshape(2, -1)
    return SplitProposal(start + unit * mode, axes * unit[:, None], lengths, _DEGREES_OF_FREEDOM)


# Tuning a proposal by rounds of importance sampling.

# The largest importance weight over the mean one: about how long a chain can stick.
_EVEN_ENOUGH = 6.0


class Round(NamedTuple):
    """A proposal's points, the target's log density at them, and their log importance weights."""

    proposal: Any
    points: np.ndarray
    log_target: np.ndarray
    log_weights: np.ndarray


# From a round to the next proposal, and whether that one is good enough to stop.
Refit = Callable[[Round], tuple[Any, bool]]


def tuned(
    proposal: Any, target: LogTarget, refit: Refit, rounds: int, size: int, rng: np.random.Generator
) -> Any:
    """Draw `size` points, weigh them and `refit`, for at most so many rounds."""
    for _ in range(rounds):
        points = proposal.draw(size, rng)
        log_target = target(points)
        proposal, done = refit(Round(proposal, points, log_target, log_target - proposal.logpdf(points)))
        if done:
            break
    return proposal


def _towards_the_weights(latest: Round) -> tuple[StudentProposal, bool]:
    return latest.proposal.adapted(latest.points, latest.log_weights), False


def _with_local_parts(latest: Round, rng: np.random.Generator) -> tuple[Proposal, bool]:
    """A broad t, and one for each cluster of the weighted points; unless the weights are even already."""
    size = latest.points.shape[1]
    alive = np.isfinite(latest.log_weights)
    if alive.sum() < 20 * size:
        return latest.proposal, True
    points = latest.points[alive]
    weights = softmax(latest.log_weights[alive])
    if weights.max() * len(latest.points) < _EVEN_ENOUGH:
        return latest.proposal, True
    weights = truncated(weights, 0.02)
    broad = latest.proposal.components[0] if isinstance(latest.proposal, MixtureProposal) else latest.proposal
    broad = replace(broad, mean=weights @ points, scale=np.atleast_2d(np.cov(points.T, aweights=weights)))
    white = (points - broad.mean) @ np.linalg.inv(np.linalg.cholesky(broad.scale)).T
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        labels = kmeans2(white, 8, minit="++", seed=rng)[1]
    parts = []
    shares = []
    for own in (labels == label for label in np.unique(labels)):
        if own.sum() > 3 * size:
            spread = np.cov(points[own].T, aweights=weights[own], bias=True) + 0.005 * broad.scale
            parts.append(StudentProposal(np.average(points[own], 0, weights[own]), spread, 10.0))
            # Tempered, so that thin arms of the region are proposed often enough to be left again.
            shares.append(weights[own].sum() ** 0.7)
    return MixtureProposal([broad, *parts], np.r_[0.15, 0.85 * np.array(shares) / sum(shares)]), False


def adapt_mixture(broad: StudentProposal, target: LogTarget, rng: np.random.Generator) -> Proposal:
    """Adapt a t to a cheap target, then add local components while its weights stay uneven."""
    broad = tuned(broad, target, _towards_the_weights, 2, 1000, rng)
    return tuned(broad, target, partial(_with_local_parts, rng=rng), 3, 3000, rng)


# Proposals for the conditional moments, drawn on the scale where the distance is a plain sum of squares.

_ROUNDS = 30
_POINTS = 2_000


@dataclass(frozen=True)
class Ball:
    """Uniform within a radius of the origin."""

    size: int
    radius: float

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `count` points in rows."""
        directions = rng.standard_normal((count, self.size))
        lengths = self.radius * rng.random((count, 1)) ** (1 / self.size)
        return lengths * directions / np.linalg.norm(directions, axis=1, keepdims=True)

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        """The log density inside. ABC's target is zero outside, so it is never needed there."""
        volume = self.size * np.log(self.radius * np.sqrt(np.pi)) - gammaln(self.size / 2 + 1)
        return np.full(len(points), -volume)


def _small_step(latest: Round) -> tuple[StudentProposal, bool]:
    log_weights, far = tempered(latest.log_weights, 0.2)
    far = far or bool(np.isfinite(log_weights).mean() < 0.3)
    # Where nothing is alive, a prior's support lies farther out.
    if not np.isfinite(log_weights).any():
        return replace(latest.proposal, scale=2 * latest.proposal.scale), not far
    return latest.proposal.adapted(latest.points, log_weights), not far


@dataclass(frozen=True, eq=False)
class WarpedProposal:
    """A `base` proposal for the whitened z, carried over to the slopes."""

    base: Any
    scale: NormalScale
    logged: Sequence[str] = ()

    @classmethod
    def for_flat_priors(cls, scale: NormalScale, threshold: float | None) -> "WarpedProposal":
        """The target itself, so that a chain's draws are as good as independent."""
        size = len(scale.se)
        normal = StudentProposal(np.zeros(size), np.eye(size), df=1e6)
        return cls(normal if threshold is None else Ball(size, float(np.sqrt(threshold))), scale)

    @property
    def mean(self) -> np.ndarray:
        """The centre."""
        return self.scale.estimate

    def _slopes(self, white: np.ndarray) -> np.ndarray:
        return self.scale.slopes_at(white @ self.scale.root.T)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `count` points in rows."""
        return self._slopes(self.base.draw(count, rng))

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        """The log density of points in rows."""
        z, log_jacobian = self.scale(points)
        return (
            self.base.logpdf(self.scale.whitened(z)) + log_jacobian - np.log(self.scale.root.diagonal()).sum()
        )

    def marginal(self, columns: Sequence[int], logged: Sequence[str]) -> "WarpedProposal":
        """The slopes are one variable, so a step takes them all."""
        return self

    def adapted_to(self, log_target: LogTarget, rng: np.random.Generator) -> "WarpedProposal":
        """Follow a target that priors have narrowed or moved, in small steps while it is far off."""

        def on_white(white: np.ndarray) -> np.ndarray:
            slopes = self._slopes(white)
            return log_target(slopes) - self.scale(slopes)[1]

        base = StudentProposal(np.zeros(len(self.mean)), np.eye(len(self.mean)), df=10.0)
        base = tuned(base, on_white, _small_step, _ROUNDS, _POINTS, rng)
        return replace(self, base=adapt_mixture(base, on_white, rng))
