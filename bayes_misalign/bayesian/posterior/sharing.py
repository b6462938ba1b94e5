"""One factorisation for all the periods of a panel, whose gauges and places mostly recur. Needs no PyMC.

A period's covariance is the whole network's, less the rows m that the period lacks. With P the network's
inverse, the period's is P - P[:, m] P[m, m]^-1 P[m, :], and its determinant is the network's times
that of P[m, m].
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial.distance import cdist

from bayes_misalign.core.labels import distinct_rows
from bayes_misalign.core.linalg import cholesky, inverse_from, solve_lower, sum_by
from bayes_misalign.field.covariance import Covariance
from bayes_misalign.inference.likelihood.error_model import spatial_covariance
from bayes_misalign.inference.likelihood.outcome_model import PeriodRows, Piece


@dataclass(frozen=True, eq=False)
class PeriodGauges:
    """One period's gauges: their points, the trend and readings as columns, and the columns' positions."""

    points: np.ndarray
    columns: np.ndarray
    where: np.ndarray


@dataclass(frozen=True, eq=False)
class Outcomes:
    """One period's cells, with each one's point and place, and the field's trend and known level there."""

    cells: PeriodRows
    points: np.ndarray
    place: np.ndarray
    trend: np.ndarray
    level: np.ndarray


@dataclass(frozen=True, eq=False)
class RecurringRows:
    """Rows that recur: one of each kind among all periods' rows, and where each period's own sit."""

    first: np.ndarray
    positions: list[np.ndarray]

    @classmethod
    def of(cls, keys: Sequence[np.ndarray]) -> "RecurringRows":
        """Match rows across periods by their keys. Rows that share a key within a period stay apart."""
        sizes = [len(own) for own in keys]
        kind = distinct_rows(np.vstack(keys))[1]
        period = np.repeat(np.arange(len(keys)), sizes)
        turn = pd.Series(kind).groupby([period, kind]).cumcount().to_numpy()
        first, position = distinct_rows(np.column_stack([kind, turn]))
        return cls(first, np.split(position, np.cumsum(sizes)[:-1]))

    def __len__(self) -> int:
        return len(self.first)

    def absent(self, period: int) -> np.ndarray:
        """The rows that a period lacks."""
        return np.setdiff1d(np.arange(len(self)), self.positions[period])

    def spread(self, period: int, columns: np.ndarray) -> np.ndarray:
        """A period's columns on all rows, with zeros in those that it lacks."""
        whole = np.zeros((len(self), columns.shape[1]))
        whole[self.positions[period]] = columns
        return whole


def _networks(
    readings: Sequence[PeriodGauges], outcomes: Sequence[Outcomes]
) -> tuple[RecurringRows, RecurringRows]:
    """The gauges', and the cells'. A cell's kind is all that its covariance depends on."""
    keys = [np.column_stack([own.place, own.cells.modifiers, own.cells.weight]) for own in outcomes]
    return RecurringRows.of([own.points for own in readings]), RecurringRows.of(keys)


def shared_work(readings: Sequence[PeriodGauges], outcomes: Sequence[Outcomes]) -> float:
    """Roughly the multiplications in one evaluation."""
    gauges, cells = _networks(readings, outcomes)
    size = float(len(gauges) + len(cells))
    present = [len(gauges.positions[own.cells.period]) + len(own.place) for own in outcomes]
    absent = size - np.array(present)
    return float(2 * size**3 + np.sum(absent * (size + absent) ** 2 + 100.0**3))


class _Inverse:
    """The inverse of a network's covariance, which it uses up."""

    def __init__(self, covariance: np.ndarray) -> None:
        root = cholesky(covariance)
        self.log_determinant = 2 * np.log(root.diagonal()).sum()
        self.matrix = inverse_from(root)

    def without(self, absent: np.ndarray) -> tuple[np.ndarray, float]:
        """The inverse factor of P[m, m], and the log determinant of the other rows' covariance."""
        root = cholesky(self.matrix[absent[:, None], absent])
        determinant = self.log_determinant + 2 * np.log(root.diagonal()).sum()
        return solve_lower(root, np.eye(len(absent))), determinant


@dataclass(frozen=True, eq=False)
class _Period:
    """One period's columns on a network's rows, their positions, and the rows that it lacks.

    The last columns of a cell gain `per_slope` for each unit of its slope.
    """

    number: int
    where: np.ndarray
    columns: np.ndarray
    absent: np.ndarray
    per_slope: np.ndarray


class SharedFactor:
    """The readings' and outcomes' joint Gram matrices, from the networks' inverses.

    `width` is that of the outcomes' design. `errors` are the positions of the places' lasting errors, if any.
    """

    def __init__(
        self,
        covariance: Covariance,
        readings: Sequence[PeriodGauges],
        outcomes: Sequence[Outcomes],
        width: int,
        errors: np.ndarray,
    ) -> None:
        gauges, cells = _networks(readings, outcomes)
        self.covariance = covariance
        self.count = len(gauges)
        self.errors = errors
        points, self.place, self.modifiers, self.weight = (
            np.concatenate(column)[cells.first]
            for column in zip(
                *((o.points, o.place, o.cells.modifiers, o.cells.weight) for o in outcomes), strict=True
            )
        )
        every = np.vstack([np.vstack([own.points for own in readings])[gauges.first], points])
        self.distances = covariance.distances(every, every)
        self.between_cells = cdist(points, points)
        self.stations = [
            _Period(t, own.where, gauges.spread(t, own.columns), gauges.absent(t), np.zeros((0, 0)))
            for t, own in enumerate(readings)
        ]

        # Columns such as place effects are the same in every period, and meet the sum of all their inverses.
        design = sparse.vstack([own.cells.widened(width) for own in outcomes], "csr")
        moving = np.unique((design - design[cells.first][np.concatenate(cells.positions)]).nonzero()[1])
        self.steady = np.setdiff1d(np.arange(width), moving)
        self.steady_design = design[cells.first][:, self.steady]
        self.periods = []
        for row, own in enumerate(outcomes):
            read = self.stations[own.cells.period]
            active = np.intersect1d(own.cells.active, moving)
            rest = np.column_stack(
                [own.cells.widened(width)[:, active].toarray(), 0 * own.trend, own.cells.y]
            )
            columns = np.vstack([np.pad(read.columns, [(0, 0), (len(active), 0)]), cells.spread(row, rest)])
            absent = np.r_[read.absent, len(gauges) + cells.absent(row)]
            per_slope = cells.spread(row, np.column_stack([own.trend, -own.level]))
            self.periods.append(_Period(read.number, np.r_[active, read.where], columns, absent, per_slope))

    def _inverses(self, slope: np.ndarray, params: Mapping[str, float]) -> tuple[_Inverse, _Inverse]:
        """Those of the gauges alone, and of the gauges and cells."""
        names = [name for name in ("sill", "range", "nugget") if name in params]
        count = self.count
        field = self.covariance.moved(names, np.log([params[name] for name in names]))
        joint = field.at(self.distances)
        joint[count:] *= slope[:, None]
        joint[:, count:] *= slope
        if "error_sd" in params:
            joint[count:, count:] += spatial_covariance(params).at(self.between_cells)
        joint.flat[:: len(joint) + 1] += np.r_[
            np.full(count, field.noise), params["sigma"] ** 2 / self.weight
        ]
        return _Inverse(joint[:count, :count].copy()), _Inverse(joint)

    def pieces(
        self, beta: np.ndarray, shift: float, params: Mapping[str, float], kept: float
    ) -> Iterator[Piece]:
        """What `normal_equations` sums. The outcomes gain `shift`; readings' determinants count `kept`."""
        count = self.count
        slope = self.modifiers @ beta
        alone, joint = self._inverses(slope, params)
        observed = {own.number for own in self.periods}
        of_stations = []
        for own in self.stations:
            whitener, determinant = alone.without(own.absent)
            of_stations.append(determinant)
            if own.number not in observed:
                lost = whitener @ (solved := alone.matrix @ own.columns)[own.absent]
                yield own.where, own.columns.T @ solved - lost.T @ lost, kept * determinant

        columns = np.hstack([own.columns for own in self.periods])
        ends = np.cumsum([len(own.where) for own in self.periods])
        for own, end in zip(self.periods, ends, strict=True):
            columns[count:, end - own.per_slope.shape[1] : end] += slope[:, None] * own.per_slope
        columns[count:, ends - 1] += shift
        solved = joint.matrix @ columns
        losses = []
        for own, end in zip(self.periods, ends, strict=True):
            whitener, determinant = joint.without(own.absent)
            at = slice(end - len(own.where), end)
            loss = whitener @ joint.matrix[own.absent]
            solved[:, at] -= loss.T @ (whitener @ solved[own.absent, at])
            losses.append(loss[:, count:])
            yield (
                own.where,
                columns[:, at].T @ solved[:, at],
                determinant - (1 - kept) * of_stations[own.number],
            )
        lost = np.vstack(losses)
        yield self._steady_piece(
            slope, len(ends) * joint.matrix[count:, count:] - lost.T @ lost, solved[count:]
        )

    def _steady_piece(self, slope: np.ndarray, total: np.ndarray, solved: np.ndarray) -> Piece:
        """The steady columns under the `total` of the periods' inverses, and against the others, `solved`."""
        design = self.steady_design
        if len(self.errors):
            layout = slope, self.place, np.arange(len(slope) + 1)
            design = sparse.hstack([design, sparse.csr_array(layout, (len(slope), len(self.errors)))], "csr")
        moving, column = np.unique(np.concatenate([own.where for own in self.periods]), return_inverse=True)
        cross = design.T @ sum_by(column, solved.T, len(moving)).T
        gram = np.block([[design.T @ (design.T @ total).T, cross], [cross.T, np.zeros((len(moving),) * 2)]])
        return np.r_[self.steady, self.errors, moving], gram, 0.0
