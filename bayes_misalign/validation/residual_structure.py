"""The structure of a regression's residuals, so that errors like them can be drawn."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from bayes_misalign.core.linalg import mean_by
from bayes_misalign.data.geo.coordinates import diameter
from bayes_misalign.data.time.periods import FEWEST_PERIODS
from bayes_misalign.inference.calibration.stage import SecondStage
from bayes_misalign.inference.efficient.layout import Layout
from bayes_misalign.inference.efficient.variances import Variances
from bayes_misalign.validation.planting import ErrorLaw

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
