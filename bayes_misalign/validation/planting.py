"""Planting known slopes on gauges' own readings: the experiment that needs nothing but the stations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from bayes_misalign.core.arrays import mean_by, positive_part, square_root, sum_by
from bayes_misalign.data.periods import FEWEST_PERIODS
from bayes_misalign.data.places import diameter
from bayes_misalign.inference.calibration import SecondStage
from bayes_misalign.inference.whitening import Layout, Variances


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


# The structure of a regression's residuals, so that errors like them can be drawn.

_MOST_POINTS = 2_000
_WHITE = ErrorLaw(share=0.0, length=1.0, persistence=0.0)


def _scaled(values: np.ndarray, sd: float) -> np.ndarray:
    return (values - values.mean()) * sd / (values.std() or 1.0)


def _law_of(values: np.ndarray, points: np.ndarray, place: np.ndarray, time: np.ndarray) -> ErrorLaw:
    return ErrorLaw.fitted(values, points, place, time) if values.std() > 0 and diameter(points) else _WHITE


def _draw(
    law: ErrorLaw, points: np.ndarray, place: np.ndarray, time: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Among very many places, the correlated part is drawn at a sample and read off the nearest."""
    if len(points) <= _MOST_POINTS:
        return law.draw(points, place, time, rng)
    sample = points[rng.choice(len(points), _MOST_POINTS, replace=False)]
    shared = replace(law, share=0.999).draw(sample, KDTree(sample).query(points)[1][place], time, rng)
    return np.sqrt(law.share) * shared + np.sqrt(1 - law.share) * rng.standard_normal(len(place))


@dataclass(frozen=True, eq=False)
class ResidualStructure:
    """Residuals as four parts: what a period's places share, what lasts in a place, a cell's, and a row's.

    Attributes
    ----------
    sizes : dict
        Each part's standard deviation.
    of_periods : float
        The first part's persistence.
    of_places, of_cells : ErrorLaw
    place, time, cell_of : ndarray
        Each cell's place and time in steps, and each row's cell.
    relative_sd : ndarray
        By cell, how much larger than usual the last two parts are in its place and period.
    """

    sizes: dict[str, float]
    of_periods: float
    of_places: ErrorLaw
    of_cells: ErrorLaw
    points: np.ndarray
    place: np.ndarray
    time: np.ndarray
    cell_of: np.ndarray
    relative_sd: np.ndarray

    @classmethod
    def of(cls, stage: SecondStage) -> "ResidualStructure":
        """Take the parts off one after the other."""
        regression = stage.regression
        imputation = stage.imputation
        roots = regression.working.root_weights
        cell_of = imputation.of_row
        place = imputation.cells.place
        points = imputation.points
        times, tick = imputation.timeline.clocks[0].ticks(imputation.cells.period)
        residuals = regression.residuals / roots
        weights = np.bincount(cell_of, roots**2)

        by_cell = mean_by(cell_of, residuals, roots**2)
        by_period = mean_by(tick, by_cell, weights)
        rest = by_cell - by_period[tick]
        # A place that is seen once has nothing that lasts.
        by_place = mean_by(place, rest, weights) * (np.bincount(place) > 2)
        rest = rest - by_place[place]

        def size(values: np.ndarray, own: np.ndarray = weights) -> float:
            return float(np.sqrt(np.average(values**2, weights=own)))

        sizes = {"period": size(by_period[tick]), "place": size(by_place[place]), "cell": size(rest)}
        sizes["row"] = size(residuals - by_cell[cell_of], roots**2)
        relative_sd = np.ones(len(place))
        # A count's or a binary outcome's size follows from its mean.
        if regression.family == "gaussian" and len(times) >= FEWEST_PERIODS:
            own = residuals - (by_cell - rest)[cell_of]
            relative_sd[cell_of] = Variances.of(own, Layout.of(imputation)).row_sd
        of_cells = _law_of(rest / relative_sd, points, place, times[tick])
        if regression.family == "poisson":
            # A count's own noise is drawn anew, so only what exceeds it is kept.
            shared = of_cells.share * sizes["cell"] ** 2
            total = max(sizes["cell"] ** 2 - len(weights) / weights.sum(), shared, 1e-300)
            sizes |= {"cell": float(np.sqrt(total)), "row": 0.0}
            of_cells = replace(of_cells, share=min(shared / total, 0.99))
        follows = np.diff(times) == 1
        products = (by_period[1:] * by_period[:-1])[follows]
        persistence = products.mean() / max(by_period.var(), 1e-300) if follows.sum() >= 8 else 0.0
        of_places = _law_of(by_place, points, np.arange(len(points)), np.zeros(len(points), dtype=int))
        return cls(
            sizes,
            float(np.clip(persistence, -0.9, 0.9)),
            of_places,
            of_cells,
            points,
            place,
            times[tick],
            cell_of,
            relative_sd,
        )

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Errors for the regression's rows."""
        zeros = np.zeros_like(self.place)
        tick = np.unique(self.time, return_inverse=True)[1]
        parts = {
            "period": replace(_WHITE, persistence=self.of_periods).draw(
                self.points[:1], zeros, self.time, rng
            ),
            "place": _draw(self.of_places, self.points, self.place, zeros, rng),
            "cell": _draw(self.of_cells, self.points, self.place, self.time, rng),
        }
        parts["cell"] *= self.relative_sd
        parts["cell"] -= mean_by(tick, parts["cell"])[tick]
        by_cell = np.sum([_scaled(values, self.sizes[name]) for name, values in parts.items()], axis=0)
        row_sd = self.sizes["row"] * self.relative_sd[self.cell_of]
        return by_cell[self.cell_of] + row_sd * rng.standard_normal(len(self.cell_of))


# How much a regression's slopes vary between periods, so that slopes like them can be drawn.

_DRAWS = 20


@dataclass(frozen=True, eq=False)
class SlopeStructure:
    """The covariance of a period's slopes about their average, and each row's period."""

    covariance: np.ndarray
    period: np.ndarray

    @classmethod
    def of(cls, stage: SecondStage, residuals: ResidualStructure) -> "SlopeStructure":
        """From how far the periods' scores spread beyond those of errors that know nothing of the weather."""
        regression = stage.regression
        count = len(regression.beta)
        times, period = stage.imputation.timeline.clocks[0].ticks(stage.imputation.cells.period)
        period = period[stage.imputation.of_row]
        if len(times) < FEWEST_PERIODS:
            return cls(np.zeros((count, count)), period)
        # On these axes the terms are uncorrelated, and of one size.
        root = np.linalg.cholesky(regression.bread)
        x = regression.x @ root

        def spread(errors: np.ndarray) -> np.ndarray:
            errors = errors - x @ (x.T @ errors)
            scores = sum_by(period, x * errors[:, None], len(times))
            return scores.T @ scores / (errors @ errors)

        rng = np.random.default_rng(0)
        noise = [spread(regression.working.residualize(residuals.draw(rng))) for _ in range(_DRAWS)]
        excess = positive_part(spread(regression.residuals) - np.mean(noise, axis=0), np.eye(count))
        shares = sum_by(period, x**2, len(times))
        # What a unit variance of the slopes would add, less the part that the average slope takes up.
        squares = np.sum(shares**2, axis=0)
        scale = np.sqrt(np.maximum(squares - 2 * np.sum(shares**3, axis=0) + squares**2, 1 / len(times) / 2))
        on_axes = excess / np.outer(scale, scale) * (regression.residuals @ regression.residuals)
        return cls(root @ on_axes @ root.T, period)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Each row's departures from the average slopes, (rows, slopes)."""
        sd = np.sqrt(self.covariance.diagonal())
        root = square_root(self.covariance / np.maximum(np.outer(sd, sd), 1e-300))
        return (rng.standard_normal((self.period.max() + 1, len(sd))) @ root.T * sd)[self.period]
