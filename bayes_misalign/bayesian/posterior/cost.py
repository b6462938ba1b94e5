"""How much sampling a posterior can afford, judged from its size alone so that a seed gives one result."""

import multiprocessing
from dataclasses import dataclass

import numpy as np
from joblib import cpu_count

from bayes_misalign.core.errors import Log
from bayes_misalign.study.study import Study

# In multiplications: an evaluation that pays for several cores, a default chain's budget, and a second's.
_PARALLEL_FROM, _BUDGET, _PER_SECOND = 2e8, 6e11, 2.5e10
# The gradient from which NUTS alone takes minutes.
GIBBS_FROM = 5e7
_PATIENCE_MINUTES = 10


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


def _say_cost(seconds: float, what: str, log: Log) -> None:
    if seconds > 60 * _PATIENCE_MINUTES:
        log.warn(
            f"{what} will take roughly {seconds / 60:,.0f} minutes at this size. krige_and_regress takes "
            "seconds, and krige_and_gls uses the same error model; or sample a subset of the periods."
        )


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


def gradient_work(study: Study) -> float:
    """Roughly the multiplications in a PyMC model's gradient: several factorisations of every period."""
    sizes = [len(block) for field in study.fields for block in field.blocks]
    sizes += [int(size) for item in study.covariates for size in np.bincount(item.sites.block) if size]
    return 8 * sum((size + 30.0) ** 3 for size in sizes)


def plan_nuts(work: float, gibbs: bool, asked: Effort, chains: int, log: Log) -> Effort:
    """Fill in the defaults. An iteration of NUTS takes some thirty gradients, and one of Gibbs about six."""
    # PyMC's other ways to start processes need a guard in the user's script, and a daemon may start none.
    start = multiprocessing.get_start_method(allow_none=True) or multiprocessing.get_all_start_methods()[0]
    parallel = work > GIBBS_FROM and start == "fork" and not multiprocessing.current_process().daemon
    draws, tune, cores = asked.resolved(1000, 300 if gibbs else 1000, _spare_cores() if parallel else 1)
    seconds = chains * (draws + tune) / cores * (6 if gibbs else 30) * work / _PER_SECOND
    _say_cost(seconds, "The Gibbs sampler" if gibbs else "NUTS", log)
    return Effort(draws, tune, cores)
