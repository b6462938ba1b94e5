"""Planting known slopes on gauges' own readings: the experiment that needs nothing but the stations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from bayes_misalign.core.linalg import mean_by, square_root, sum_by


@dataclass(frozen=True)
class ErrorLaw:
    """Errors with a `share` that is exponentially correlated over `length`, and AR(`persistence`) in time."""

    share: float
    length: float
    persistence: float

    def draw(
        self, points: np.ndarray, place: np.ndarray, time: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Errors of variance one, at rows given by their place among `points` and their time in steps."""
        covariance = self.share * np.exp(-cdist(points, points) / self.length) + (1 - self.share) * np.eye(
            len(points)
        )
        times, when = np.unique(time, return_inverse=True)
        errors = rng.standard_normal((len(times), len(points))) @ square_root(covariance).T
        for row, kept in enumerate(self.persistence ** np.diff(times).astype(float), 1):
            errors[row] = kept * errors[row - 1] + np.sqrt(1 - kept**2) * errors[row]
        return errors[when, place]

    @classmethod
    def fitted(
        cls, values: np.ndarray, points: np.ndarray, place: np.ndarray, time: np.ndarray
    ) -> "ErrorLaw":
        """Match the correlations of residuals, one for each place and time, at short lags in each."""
        values = values / values.std()
        order = np.lexsort((time, place))
        follows = (np.diff(place[order]) == 0) & (np.diff(time[order]) == 1)
        persistence = (
            np.mean((values[order][1:] * values[order][:-1])[follows]) if follows.sum() > 30 else 0.0
        )
        edges = np.linspace(0, np.linalg.norm(np.ptp(points, axis=0)) / 4, 13)
        sums = np.zeros((len(edges) + 1, 3))
        for moment in np.unique(time)[:: len(np.unique(time)) // 60 + 1]:
            rows = np.flatnonzero(time == moment)
            rows = rows[:: len(rows) // 1000 + 1]
            pairs = np.triu_indices(len(rows), 1)
            distance = cdist(*[points[place[rows]]] * 2)[pairs]
            product = np.outer(values[rows], values[rows])[pairs]
            if len(distance):
                sums += sum_by(
                    np.searchsorted(edges, distance),
                    np.column_stack([np.ones(len(distance)), distance, product]),
                    len(sums),
                )
        count, distance, product = sums[:-1][sums[:-1, 0] > 0].T
        lengths = np.geomspace(edges[1] / 4, 4 * edges[-1], 60)
        shapes = np.exp(-distance / count / lengths[:, None])
        shares = np.clip(shapes @ product / np.maximum(shapes**2 @ count, 1e-12), 0, 0.99)
        best = int(((product / count - shares[:, None] * shapes) ** 2 @ count).argmin())
        return cls(float(shares[best]), float(lengths[best]), float(np.clip(persistence, -0.95, 0.95)))


def hide(count: int, share: float, rng: np.random.Generator) -> np.ndarray:
    """Mark a random share of `count` gauges."""
    return rng.permutation(count) < round(share * count)


def within(values: np.ndarray, groups: Sequence[np.ndarray]) -> np.ndarray:
    """Remove the groups' means, by alternating projections; near enough to set the errors' size."""
    values = values - values.mean()
    for codes in list(groups) * 20:
        values = values - mean_by(codes, values)[codes]
    return values


def outcomes(
    family: str, predictor: np.ndarray, errors: np.ndarray, level: float, rng: np.random.Generator
) -> np.ndarray:
    """Draw outcomes; counts have a mean of `level`, and errors that multiply their rate."""
    if family == "gaussian":
        return predictor + errors
    centred = predictor - predictor.mean()
    if family == "poisson":
        return rng.poisson(level * np.exp(centred + errors - errors.var() / 2) / np.exp(centred).mean())
    # Correlated uniforms leave each row's own probability, and so the slope, as planted.
    from scipy.special import expit, logit, ndtr

    return (ndtr(errors / errors.std()) < expit(logit(level) + centred)).astype(int)
