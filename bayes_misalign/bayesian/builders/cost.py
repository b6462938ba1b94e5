"""How much sampling a posterior can afford, judged from its size alone so that a seed gives one result."""

import contextlib
import contextvars
import multiprocessing
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from joblib import cpu_count

from bayes_misalign.core.errors import Log, SizeLimitError
from bayes_misalign.core.limits import check_size
from bayes_misalign.study.study import Study

# In multiplications: an evaluation that pays for several cores, a default chain's budget, and a second's.
_PARALLEL_FROM = 2e8
_BUDGET = 6e11
_PER_SECOND = 2.5e10
# The gradient from which NUTS alone takes minutes.
GIBBS_FROM = 5e7
_PATIENCE_MINUTES = 10
_GRADIENTS_A_CHAIN = 60_000
_stating = contextvars.ContextVar("stating", default=True)
# Of one gradient: the multiplications from which a builder says what sampling will cost.
_SLOW_GRADIENT = 2.5e8
CHEAPER = (
    "bm.effect needs no latent field: use it in a model of your own, or sample_posterior with "
    'route="effect" (--route effect). sample_quasi_posterior takes seconds.'
)


@dataclass(frozen=True)
class Effort:
    """Draws a chain, tuning and cores; None leaves one open."""

    draws: int | None
    tune: int | None
    cores: int | None

    def resolved(self, draws: int = 1000, tune: int = 1000, cores: int = 1) -> tuple[int, int, int]:
        """The three numbers, with these defaults."""
        return self.draws or draws, tune if self.tune is None else self.tune, self.cores or cores


def _spare_cores() -> int:
    return min(cpu_count(), 4)


def forking_cores() -> int:
    """The cores that PyMC can use unasked.

    Its other ways to start processes need a guard in the user's script, and a daemon may start none.
    """
    start = multiprocessing.get_start_method(allow_none=True) or multiprocessing.get_all_start_methods()[0]
    return _spare_cores() if start == "fork" and not multiprocessing.current_process().daemon else 1


def _duration(seconds: float) -> str:
    return f"{seconds / 60:,.0f} minutes" + f" ({seconds / 86_400:,.0f} days)" * bool(seconds > 2 * 86_400)


def _say_cost(seconds: float, what: str, log: Log) -> None:
    if seconds > 60 * _PATIENCE_MINUTES:
        log.warn(f"{what} will take roughly {_duration(seconds)} at this size. {CHEAPER}")


def plan_effort(
    work: float, asked: Effort, chains: int, candidates: int, log: Log, slopes: int = 1
) -> Effort:
    """Fill in the sampler's defaults. A large panel gets fewer draws, so that a first run ends in minutes."""
    # Fewer proposals are accepted as the slopes multiply.
    usual = int(np.clip(round(_BUDGET / work / 50) * 50, 500, np.clip(200 * slopes, 1000, 3000)))
    spare = _spare_cores() if work > _PARALLEL_FROM else 1
    draws, tune, cores = asked.resolved(250 if candidates > 1 else usual, usual, spare)
    _say_cost((chains * draws * candidates + tune) * work / _PER_SECOND / cores, "The posterior", log)
    return Effort(draws, tune, cores)


def _sizes(study: Study) -> list[np.ndarray]:
    sizes = [field.stations.readings.counts for field in study.kriged_fields("The joint model")]
    return sizes + [np.bincount(item.sites.period) for item in study.covariates]


def _work_of(sizes: np.ndarray) -> float:
    """Roughly the multiplications in the gradient of normal laws that are padded to the largest period."""
    check_size("A PyMC model", "places or stations in a period", sizes.max(), CHEAPER)
    periods = np.count_nonzero(sizes)
    check_size(
        "A PyMC model",
        "pairs of places within periods, in a PyMC model",
        periods * float(sizes.max()) ** 2,
        CHEAPER,
    )
    return 8 * periods * (sizes.max() + 30.0) ** 3


def gradient_work(study: Study) -> float:
    """The same for a study's joint model."""
    return sum(map(_work_of, _sizes(study)))


def state_cost(builder: str, sizes: np.ndarray, log: Log) -> None:
    """Refuse a builder's periods of these sizes if they are too large to hold, and warn if they are slow."""
    work = _work_of(sizes)
    if work > _SLOW_GRADIENT and _stating.get():
        seconds = work / _PER_SECOND
        log.warn(
            f"{builder} factorises up to {sizes.max():,} places in each of {np.count_nonzero(sizes):,} "
            f"periods at every gradient. That takes roughly {seconds:.2g} s, and a chain of NUTS "
            f"{_duration(_GRADIENTS_A_CHAIN * seconds)}. {CHEAPER}"
        )


@contextlib.contextmanager
def cost_already_stated() -> Iterator[None]:
    """For a caller of the builders that has said what its own sampler will cost."""
    token = _stating.set(False)
    try:
        yield
    finally:
        _stating.reset(token)


def is_affordable(study: Study, fast_work: Callable[[], float] | None) -> bool:
    """Whether the joint model's default run ends within minutes, by the fast sampler or else by NUTS."""
    try:
        if fast_work is not None:
            return 2500 * fast_work() / _PER_SECOND < 60 * _PATIENCE_MINUTES
        work = gradient_work(study)
    except SizeLimitError:
        return False
    seconds = _nuts_effort(work, work > GIBBS_FROM, Effort(None, None, 1), 4, count_parameters(study))[1]
    return seconds < 60 * _PATIENCE_MINUTES


def count_parameters(study: Study) -> int:
    """Roughly a joint model's parameters, other than its latent values."""
    of_fields = (
        len(own.stations.periods) + len(own.stations.gauge_raw) * own.has_lasting
        for own in study.kriged_fields("The joint model")
    )
    return study.linear.projection.rank + sum(of_fields)


def _nuts_effort(
    work: float, gibbs: bool, asked: Effort, chains: int, parameters: int
) -> tuple[Effort, float]:
    """The defaults, and the seconds. An iteration takes some thirty gradients, or with Gibbs ten."""
    draws, tune, cores = asked.resolved(
        1000, 300 if gibbs else 1000, forking_cores() if work > GIBBS_FROM else 1
    )
    # The sampler first finds its axes from three curvatures.
    gradients = 3 * min(parameters, 1000) + chains * (draws + tune) / min(cores, chains) * (
        10 if gibbs else 30
    )
    return Effort(draws, tune, cores), gradients * work / _PER_SECOND


def plan_nuts(work: float, gibbs: bool, asked: Effort, chains: int, log: Log, parameters: int = 0) -> Effort:
    """Fill in the defaults, and say if the run will be long."""
    effort, seconds = _nuts_effort(work, gibbs, asked, chains, parameters)
    _say_cost(seconds, "The Gibbs sampler" if gibbs else "NUTS", log)
    return effort


def other_samplers(study: Study) -> str:
    """Advice for a study that the fast sampler cannot take. It names NUTS only if that would run, and end."""
    if study.lacks_gauges:
        return CHEAPER
    try:
        seconds = _nuts_effort(
            gradient_work(study), False, Effort(None, None, None), 4, count_parameters(study)
        )[1]
    except SizeLimitError:
        return CHEAPER
    own = f' For the full model, sampler="nuts" would take roughly {_duration(max(seconds, 120))}.'
    return CHEAPER + own * bool(seconds < 86_400)
