"""The fast sampler: independence Metropolis-Hastings on the collapsed model. Needs no PyMC."""

import math
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from joblib import cpu_count
from scipy.special import softmax
from scipy.stats import genpareto

from bayes_misalign.bayesian.posterior.collapsed import ByName, Collapsed
from bayes_misalign.bayesian.posterior.screened import Screened, screen, unevenness
from bayes_misalign.bayesian.proposals import StudentProposal, independence_chain, laplace_proposal
from bayes_misalign.core.errors import InputError
from bayes_misalign.core.work import blas_threads, track
from bayes_misalign.field.likelihood import hessian

CANDIDATES = 12
FIELD_SCALES = ("sill", "range", "sills", "nugget")
_TASKS = 40
_EVEN = 1.5


class Unsuited(InputError):
    """The fast sampler cannot take a model that NUTS can."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"The fast sampler {reason}. NUTS takes such a model.")


class Parameters(Protocol):
    """Priors, on coordinates without bounds. `start` is near the posterior, and `unit` about its size."""

    start: np.ndarray
    unit: np.ndarray
    # The coordinates that move a linear parameter or its prior.
    of_linear: np.ndarray

    def columns(self, names: Collection[str]) -> np.ndarray:
        """The coordinates of these parameters."""

    def __call__(self, points: np.ndarray, linear: bool = False) -> tuple[np.ndarray, dict[str, Any]]:
        """The log prior of points in rows, and a batch of values; on request with the linear priors."""


class DefaultParameters:
    """The default priors, on the slopes and the logs of the scales."""

    of_linear = np.zeros(0, int)

    def __init__(self, target: Collapsed) -> None:
        self._shapes = target.shapes
        self._priors = target.priors
        names = sorted(target.shapes, key=lambda name: (name != "beta", name not in FIELD_SCALES))
        self._names = np.repeat(names, [math.prod(target.shapes[name]) for name in names])
        self.start = np.zeros(len(self._names))
        self.unit = np.full(len(self._names), 0.3)
        field = target.field
        for name in names:
            fitted = target.ranges is None and name in field.scale_parameters
            self.start[self._names == name] = (
                field.covariance.working([name]) if fitted else self._priors[name].centre
            )
        regression = target.two_step
        self.start[self._names == "beta"] = regression.beta
        self.unit[self._names == "beta"] = np.sqrt(regression.bread.diagonal()) * regression.residuals.std()
        self.unit[self._names == "index_slope"] = 0.1 / field.anomaly_sd
        self.unit[self._names == "field_spread"] = 0.05

    def columns(self, names: Collection[str]) -> np.ndarray:
        return np.flatnonzero(np.isin(self._names, list(names)))

    def __call__(self, points: np.ndarray, linear: bool = False) -> tuple[np.ndarray, dict[str, Any]]:
        total = np.zeros(len(points))
        batch = {}
        for name, shape in self._shapes.items():
            own = points[:, self._names == name]
            total += self._priors[name].log_density(own).sum(axis=1)
            batch[name] = (np.exp(own) if self._priors[name].positive else own).reshape(-1, *shape)
        return total, batch

    def points_of(self, batch: ByName) -> np.ndarray:
        """Undo that."""
        points = np.empty((len(batch["beta"]), len(self._names)))
        for name in self._shapes:
            own = np.log(batch[name].clip(1e-300)) if self._priors[name].positive else batch[name]
            points[:, self._names == name] = own.reshape(len(points), -1)
        return points


class Proposed(NamedTuple):
    """Points in rows, what was drawn at each, and their log densities and log importance weights."""

    points: np.ndarray
    drawn: np.ndarray
    density: np.ndarray
    log_weights: np.ndarray


class Run(NamedTuple):
    """By chain and draw: the points, what was drawn at each, and statistics; and how well it went."""

    points: np.ndarray
    drawn: np.ndarray
    stats: dict[str, np.ndarray]
    diagnostics: dict[str, float]
    stuck: bool


@dataclass(frozen=True)
class Sampler:
    """The collapsed model under some priors, evaluated on `cores` threads."""

    target: Collapsed
    parameters: Parameters
    cores: int = 1
    progressbar: bool = False

    def describe(self, points: np.ndarray, outcomes: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The log prior of points in rows, and their summaries."""
        with np.errstate(all="ignore"):
            prior, batch = self.parameters(points)
            return prior, np.hstack(
                [self.target.summaries(batch, outcomes), points[:, self.parameters.of_linear]]
            )

    def each(
        self,
        work: Callable[[ByName, np.random.Generator], Any],
        points: np.ndarray,
        rng: np.random.Generator,
        what: str,
    ) -> list[Any]:
        """Do some work at each point. Each task has its own generator, so the threads change nothing."""
        with np.errstate(all="ignore"):
            batch = self.parameters(points, linear=True)[1]
        tasks = np.array_split(np.arange(len(points)), min(_TASKS, len(points)))

        def run(rows: np.ndarray, seed: int) -> list[Any]:
            own = np.random.default_rng(seed)
            with np.errstate(all="ignore"):
                return [work({name: values[row] for name, values in batch.items()}, own) for row in rows]

        seeds = rng.integers(2**63, size=len(tasks))
        pool = ThreadPoolExecutor(self.cores)
        try:
            with blas_threads():
                done = (pool.map if self.cores > 1 else map)(run, tasks, seeds)
                return [item for part in track(done, what, len(tasks), self.progressbar) for item in part]
        finally:
            pool.shutdown(cancel_futures=True)

    def likelihood(self, points: np.ndarray, outcomes: bool = True) -> np.ndarray:
        """The log-likelihood of points in rows."""

        def work(values: ByName, rng: np.random.Generator) -> float:
            return self.target.evaluate(values, outcomes=outcomes).likelihood

        found = self.each(work, points, np.random.default_rng(0), "Adapting the proposal")
        return np.nan_to_num(found, nan=-np.inf, neginf=-np.inf)

    def proposal(
        self,
        rng: np.random.Generator,
        tune: int | None = None,
        first: StudentProposal | None = None,
        held: tuple[np.ndarray, np.ndarray] | None = None,
        outcomes: bool = True,
    ) -> Screened:
        """Adapt a proposal, for all coordinates or with those of `held` at its point."""
        start = self.parameters.start if held is None else held[1]
        free = np.setdiff1d(np.arange(len(start)), [] if held is None else held[0])

        def whole(points: np.ndarray) -> np.ndarray:
            every = np.tile(start, (len(points), 1))
            every[:, free] = points
            return every

        def describe(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return self.describe(points if held is None else whole(points), outcomes)

        def likelihood(points: np.ndarray) -> np.ndarray:
            return self.likelihood(whole(points), outcomes)

        if first is not None and len(first.mean) != len(free):
            raise InputError(
                f"The proposal has {len(first.mean)} dimensions, and this model has {len(free)}."
            )
        with blas_threads():
            base = first or laplace_proposal(
                lambda points: describe(points)[0] + likelihood(points),
                start[free],
                self.parameters.unit[free],
            )
            return screen(base, describe, likelihood, tune, rng)

    def run(
        self, work: Callable[..., Any], count: int, proposal: Screened, rng: np.random.Generator
    ) -> tuple[Screened, Proposed]:
        """Propose `count` points or a multiple. `work` gives the log-likelihood and further draws.

        Uneven weights would make a chain stick. The points then improve the proposal, and it tries more.
        """
        for thinning in (1, 2, 4):
            with blas_threads():
                points, log_proposal = proposal.draw(thinning * count, rng)
                found = self.each(work, points, rng, "Sampling the posterior")
                likelihood, drawn = map(np.array, zip(*found, strict=True))
                density = np.nan_to_num(likelihood + self.describe(points)[0], nan=-np.inf, neginf=-np.inf)
                if unevenness(density - log_proposal) < _EVEN * thinning or thinning == 4:
                    break
                proposal = proposal.refitted(points, likelihood, rng)
        return proposal, Proposed(points, drawn, density, density - log_proposal)

    def chains(
        self, work: Callable[..., Any], shape: tuple[int, int], proposal: Screened, rng: np.random.Generator
    ) -> Run:
        """Run (chains, draws)."""
        chains, draws = shape
        points, drawn, density, log_weights = self.run(work, chains * (draws + 1), proposal, rng)[1]
        rows = log_weights.reshape(chains, -1)
        held, accepted = map(np.array, zip(*(independence_chain(row, rng) for row in rows), strict=True))
        thinning = rows.shape[1] // (draws + 1)
        held = held[:, ::thinning][:, -draws:] + rows.shape[1] * np.arange(chains)[:, None]
        stats = {"accepted": accepted[:, ::thinning][:, -draws:], "lp": density[held]}
        tail = tail_index(log_weights)
        # Weights that hardly differ may have any tail, and do no harm.
        stuck = tail > 0.7 and unevenness(log_weights) > _EVEN * thinning
        return Run(points[held], drawn[held], stats, {"pareto_k": tail}, stuck)

    def cut(self, shape: tuple[int, int], tune: int | None, rng: np.random.Generator) -> Run:
        """The field's parameters from the stations alone; for each draw, the best weighed of a few others."""
        count = math.prod(shape)
        centre = self.parameters.start.copy()
        field = self.parameters.columns(FIELD_SCALES)
        rest = np.setdiff1d(np.arange(len(centre)), field)
        points = np.tile(centre, (4 * count + 1, 1))
        if len(field):
            points[:, field], log_proposal = self.proposal(
                rng, tune, held=(rest, centre), outcomes=False
            ).draw(len(points), rng)
            log_weights = self.likelihood(points, False) + self.describe(points)[0] - log_proposal
            points[1:] = points[independence_chain(log_weights, rng)[0]]
        points = points[1::4]
        centre[field] = points[:, field].mean(axis=0)
        proposal = self.proposal(rng, tune, held=(field, centre))
        others, log_proposal = proposal.draw(CANDIDATES * count, rng)
        # The candidates follow the field's parameters as the conditional mode does.
        centre[rest] = others.mean(axis=0)
        unit = self.parameters.unit
        curvature = hessian(lambda step: self.likelihood((centre + unit * step)[None])[0], 0 * centre, 0.1)
        follow = np.cov(others.T) @ (curvature / np.outer(unit, unit))[np.ix_(rest, field)]
        points = np.repeat(points, CANDIDATES, axis=0)
        points[:, rest] = others + (points[:, field] - centre[field]) @ follow.T
        density = self.likelihood(points) + self.describe(points)[0]
        log_weights = np.maximum(density - log_proposal, -1e300).reshape(-1, CANDIDATES)
        chosen = (log_weights + rng.gumbel(size=log_weights.shape)).argmax(axis=1) + CANDIDATES * np.arange(
            count
        )

        def work(values: ByName, rng: np.random.Generator) -> np.ndarray:
            linear = self.target.evaluate(values, rng).linear
            trends = self.target.trends
            linear[trends] = self.target.evaluate(values, rng, outcomes=False).linear[trends]
            return linear

        linear = np.array(self.each(work, points[chosen], rng, "Sampling the cut posterior"))
        effective = float(np.mean(1 / (softmax(log_weights, axis=1) ** 2).sum(axis=1)))
        stats = {"lp": density[chosen].reshape(shape)}
        return Run(
            points[chosen].reshape(*shape, -1),
            linear.reshape(*shape, -1),
            stats,
            {"effective_candidates": effective},
            effective < CANDIDATES / 4,
        )


def spare_cores(target: Collapsed) -> int:
    """The threads that pay: small matrices keep the interpreter busier than the processor."""
    return (
        min(cpu_count(), 4) if max(len(tile.columns) + len(tile.sites) for tile in target.tiles) > 300 else 1
    )


def tail_index(log_weights: np.ndarray) -> float:
    """The Pareto shape of the largest importance weights; above 0.7 the proposal misses the tails."""
    ordered = np.sort(np.exp(log_weights - log_weights.max()))
    size = int(min(len(ordered) / 5, 3 * math.sqrt(len(ordered))))
    excess = ordered[-size:] - ordered[-size - 1]
    if not excess.min() > 0:
        return math.inf
    return float(genpareto.fit(excess / excess.mean(), floc=0)[0])
