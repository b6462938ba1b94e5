"""What draws of the slopes show of their prior, beside what the data alone say."""

import numpy as np
from scipy.special import chdtrc

from bayes_misalign.core.errors import Log, first_few
from bayes_misalign.estimate.scale import NormalScale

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


def warn_of_conflict(
    scale: NormalScale, terms: list[str], draws: np.ndarray, log: Log, threshold: float | None = None
) -> None:
    """Warn if prior and data can hardly both be right. `threshold` is ABC's, less the least distance."""
    if _contradicted(scale, draws, threshold):
        worst = int(np.abs(scale(draws)[0].mean(axis=0)).argmax())
        log.warn(
            f"The prior contradicts the data. Alone they put {terms[worst]} at {scale.estimate[worst]:.3g} "
            f"(standard error {scale.se[worst]:.2g}), and with the prior it is {draws[:, worst].mean():.3g}. "
            "Check the prior's units, and report both."
        )


def warn_if_far(scale: NormalScale, terms: list[str], draws: np.ndarray, log: Log) -> None:
    """Warn where another likelihood and its priors end far outside Krig-and-regress's interval."""
    distances = np.abs(scale(draws.mean(axis=0, keepdims=True))[0][0])
    worst = int(distances.argmax())
    if len(terms) * chdtrc(1, distances[worst] ** 2) < _LEVEL:
        log.warn(
            f"This model puts {terms[worst]} at {draws[:, worst].mean():.3g}, and Krig-and-regress at "
            f"{scale.estimate[worst]:.3g} (standard error {scale.se[worst]:.2g}). Check the prior's units, "
            "and that family= is the likelihood's; if both are right, report both results."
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
