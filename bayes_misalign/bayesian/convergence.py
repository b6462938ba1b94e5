"""Judging chains, and what they show of their prior."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import chdtrc

from bayes_misalign.core.arviz_compat import arviz
from bayes_misalign.core.errors import ConvergenceWarning, FitError, Log, check_size, first_few
from bayes_misalign.core.options import check_count
from bayes_misalign.estimate.intervals import NormalScale

# Judging chains, and turning them into an estimate's table.

LARGEST_R_HAT = 1.01
FEWEST_EFFECTIVE = 400
LOWEST_ACCEPTANCE = 0.05


def check_run(draws: int, chains: int, cores: int) -> None:
    """Refuse a run that is too short to judge or too long to hold."""
    check_count("cores", cores)
    check_size(
        "A sampler",
        "sampler draws",
        check_count("draws", draws, 10) * check_count("chains", chains),
        "Use fewer.",
    )


def judge_chains(posterior: Any, stats: Any, names: Sequence[str], advice: str, log: Log) -> dict[str, Any]:
    """Warn of poor R-hat, ESS or acceptance; a chain that never moved is an error."""
    beta = posterior["beta"].values
    if (stuck := (np.ptp(beta, axis=1) == 0).all(axis=1)).any():
        raise FitError(f"{stuck.sum()} of {len(stuck)} chains never moved, so there is no result. {advice}")
    az = arviz()
    watched = posterior[list(names)]
    bulk = az.ess(watched, method="bulk")
    report: dict[str, Any] = {
        "ess_bulk": min(float(bulk[name].min()) for name in names),
        "ess_bulk_beta": float(bulk["beta"].min()),
        "ess_tail_beta": float(az.ess(posterior[["beta"]], method="tail", prob=(0.05, 0.95))["beta"].min()),
        "r_hat": None,
    }
    faults = ["One chain gives no R-hat; run at least two."] * (len(beta) == 1)
    if len(beta) > 1:
        r_hat = az.rhat(watched)
        report["r_hat"] = max(float(r_hat[name].max()) for name in names)
        if not report["r_hat"] <= LARGEST_R_HAT:
            faults.append(f"The chains disagree (R-hat {report['r_hat']:.3f}, above {LARGEST_R_HAT}).")
    if not (least := min(report["ess_bulk"], report["ess_tail_beta"])) >= FEWEST_EFFECTIVE:
        faults.append(f"The effective sample size is only {least:.0f}, under {FEWEST_EFFECTIVE}.")
    if "accepted" in stats:
        by_chain = stats["accepted"].values.mean(axis=1)
        report |= {"acceptance_rate": float(by_chain.mean()), "acceptance_by_chain": by_chain}
        if by_chain.min() < LOWEST_ACCEPTANCE:
            faults.append(f"A chain accepted only {by_chain.min():.1%} of its proposals.")
    if faults:
        log.warn(" ".join([*faults, advice]), ConvergenceWarning)
    if "diverging" in stats:
        report["divergences"] = int(stats["diverging"].sum())
        if report["divergences"]:
            log.warn(
                f"{report['divergences']} transitions diverged. Raise target_accept.", ConvergenceWarning
            )
    return report


# What draws of the slopes show of their prior, beside what the data alone say.

_LEVEL = 0.002
# A prior that leaves this share of the variance or more is taken as no sharper, since Monte Carlo error hides
# it.
_VAGUE = 0.9


def _contradicted(scale: NormalScale, draws: np.ndarray, threshold: float | None) -> bool:
    z = scale(draws)[0]
    white = scale.whitened(z)
    count = z.shape[1]
    if threshold is not None:
        # ABC cannot leave its ball, so a contrary prior piles the draws up against one side.
        return bool(np.sum(white.mean(axis=0) ** 2) > 0.7 * threshold)
    # If the prior is right, the posterior mean of z has the variance that the prior has taken away.
    left, directions = np.linalg.eigh(np.atleast_2d(np.cov(white.T)))
    together = np.sum((white.mean(axis=0) @ directions) ** 2 / (1 - np.minimum(left, _VAGUE)))
    alone = np.max(z.mean(axis=0) ** 2 / (1 - np.minimum(z.var(axis=0), _VAGUE)))
    return bool(min(chdtrc(count, together), count * chdtrc(1, alone)) < _LEVEL)


def _warn_of_gap(
    cause: str, scale: NormalScale, terms: list[str], draws: np.ndarray, j: int, log: Log
) -> None:
    log.warn(
        f"{cause} Alone the data put {terms[j]} at {scale.estimate[j]:.3g} (standard error "
        f"{scale.se[j]:.2g}), and here it is {draws[:, j].mean():.3g}. Check the prior's units, and report "
        "both."
    )


def warn_of_conflict(
    scale: NormalScale, terms: list[str], draws: np.ndarray, log: Log, threshold: float | None = None
) -> None:
    """Warn if prior and data can hardly both be right. `threshold` is ABC's, less the least distance."""
    if _contradicted(scale, draws, threshold):
        worst = int(np.abs(scale(draws)[0].mean(axis=0)).argmax())
        _warn_of_gap("The prior contradicts the data.", scale, terms, draws, worst, log)


def warn_if_far(scale: NormalScale, terms: list[str], draws: np.ndarray, log: Log) -> None:
    """Warn where another likelihood and its priors end far outside Krig-and-regress's interval."""
    distances = np.abs(scale(draws.mean(axis=0, keepdims=True))[0][0])
    worst = int(distances.argmax())
    if len(terms) * chdtrc(1, distances[worst] ** 2) < _LEVEL:
        _warn_of_gap(
            "This model is far from Krig-and-regress, or family= is not its own.",
            scale,
            terms,
            draws,
            worst,
            log,
        )


def say_unbounded(terms: list[str], loose: np.ndarray, log: Log) -> None:
    """Warn of slopes that neither the data nor the prior bound."""
    if loose.any():
        log.warn(
            f"The data alone leave {first_few(np.array(terms)[loose])} unbounded, so a flat prior is "
            "improper there, and the interval's ends are arbitrary. Give that slope a prior that bounds it."
        )


def warn_if_unbounded(scale: NormalScale, terms: list[str], draws: np.ndarray, log: Log) -> None:
    """Warn where an interval's end lies in the tail that was made up for an unbounded slope."""
    steps = (draws - scale.estimate) / scale.se
    beyond = np.maximum((steps < scale.knots[0]).mean(axis=0), (steps > scale.knots[1]).mean(axis=0))
    say_unbounded(terms, scale.unbounded & (beyond > 0.02), log)
