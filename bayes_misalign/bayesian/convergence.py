"""Judging chains, and turning them into an estimate's table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_misalign.core.arviz_compat import arviz
from bayes_misalign.core.errors import ConvergenceWarning, FitError, Log
from bayes_misalign.core.limits import check_size
from bayes_misalign.core.options import check_count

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
