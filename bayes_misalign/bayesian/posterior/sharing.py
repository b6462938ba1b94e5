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
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from bayes_misalign.data.labels import distinct_rows
from bayes_misalign.field.covariance import Covariance
from bayes_misalign.field.kriging import cholesky, solve_lower
from bayes_misalign.field.sites import sum_by
from bayes_misalign.two_step.error_model import Cells, Piece, spatial_covariance


@dataclass(frozen=True, eq=False)
class Readings:
    """One period's gauges: their points, the trend and readings as columns, and the columns' positions."""

    points: np.ndarray
    columns: np.ndarray
    where: np.ndarray


@dataclass(frozen=True, eq=False)
class Outcomes:
    """One period's cells, with each one's point and place, and the field's trend and known level there."""

    cells: Cells
    points: np.ndarray
    place: np.ndarray
    trend: np.ndarray
    level: np.ndarray


@dataclass(frozen=True, eq=False)
class Network:
    """Rows that recur: one of each kind among all periods' rows, and where each period's own sit."""

    first: np.ndarray
    positions: list[np.ndarray]

    @classmethod
    def of(cls, keys: Sequence[np.ndarray]) -> "Network":
        """Match rows across periods by their keys. Rows that share a key within a period stay apart."""
        sizes = [len(own) for own in keys]
        kind, period = distinct_rows(np.vstack(keys))[1], np.repeat(np.arange(len(keys)), sizes)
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


def _networks(readings: Sequence[Readings], outcomes: Sequence[Outcomes]) -> tuple[Network, Network]:
    """The gauges', and the cells'. A cell's kind is all that its covariance depends on."""
    keys = [np.column_stack([own.place, own.cells.modifiers, own.cells.weight]) for own in outcomes]
    return Network.of([own.points for own in readings]), Network.of(keys)


def shared_work(readings: Sequence[Readings], outcomes: Sequence[Outcomes]) -> float:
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
        self.matrix = lapack.dpotri(root, lower=True, overwrite_c=True)[0].T
        self.matrix += np.triu(self.matrix, 1).T

    def without(self, absent: np.ndarray) -> tuple[np.ndarray, float]:
        """The inverse factor of P[m, m], and the log determinant of the other rows' covariance."""
        root = cholesky(self.matrix[absent[:, None], absent])
        determinant = self.log_determinant + 2 * np.log(root.diagonal()).sum()
        return solve_lower(root, np.eye(len(absent))), determinant


class SharedFactor:
    """The readings' and outcomes' joint Gram matrices, from the networks' inverses.

    `width` is that of the outcomes' design. `errors` are the positions of the places' lasting errors, if any.
    """

    def __init__(
        self,
        covariance: Covariance,
        readings: Sequence[Readings],
        outcomes: Sequence[Outcomes],
        width: int,
        errors: np.ndarray,
    ) -> None:
        gauges, cells = _networks(readings, outcomes)
        self.covariance, self.count, self.errors = covariance, len(gauges), errors
        points, self.place, self.modifiers, self.weight = (
            np.concatenate(column)[cells.first]
            for column in zip(
                *((o.points, o.place, o.cells.modifiers, o.cells.weight) for o in outcomes), strict=True
            )
        )
        every = np.vstack([np.vstack([own.points for own in readings])[gauges.first], points])
        self.distances, self.between_cells = covariance.distances(every, every), cdist(points, points)
        self.stations = [
            (own.where, gauges.spread(t, own.columns), gauges.absent(t)) for t, own in enumerate(readings)
        ]

        # Columns such as place effects are the same in every period, and meet the sum of all their inverses.
        design = sparse.vstack([own.cells.widened(width) for own in outcomes], "csr")
        moving = np.unique((design - design[cells.first][np.concatenate(cells.positions)]).nonzero()[1])
        self.steady = np.setdiff1d(np.arange(width), moving)
        self.steady_design = design[cells.first][:, self.steady]
        self.periods = []
        for row, own in enumerate(outcomes):
            (where, columns, absent), active = self.stations[own.cells.period], own.cells.active
            active = np.intersect1d(active, moving)
            rest = np.column_stack(
                [own.cells.widened(width)[:, active].toarray(), 0 * own.trend, own.cells.y]
            )
            self.periods.append(
                (
                    own.cells.period,
                    np.r_[active, where],
                    np.vstack([np.pad(columns, [(0, 0), (len(active), 0)]), cells.spread(row, rest)]),
                    cells.spread(row, np.column_stack([own.trend, -own.level])),
                    np.r_[absent, len(gauges) + cells.absent(row)],
                )
            )

    def _inverses(self, slope: np.ndarray, params: Mapping[str, float]) -> tuple[_Inverse, _Inverse]:
        """Those of the gauges alone, and of the gauges and cells."""
        names, count = [name for name in ("sill", "range", "nugget") if name in params], self.count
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
        count, slope = self.count, self.modifiers @ beta
        (alone, joint), observed = self._inverses(slope, params), {period for period, *_ in self.periods}
        of_stations = []
        for period, (where, columns, absent) in enumerate(self.stations):
            whitener, determinant = alone.without(absent)
            of_stations.append(determinant)
            if period not in observed:
                lost = whitener @ (solved := alone.matrix @ columns)[absent]
                yield where, columns.T @ solved - lost.T @ lost, kept * determinant

        steady, design = np.r_[self.steady, self.errors], self.steady_design
        if len(self.errors):
            layout = slope, self.place, np.arange(len(slope) + 1)
            design = sparse.hstack([design, sparse.csr_array(layout, (len(slope), len(self.errors)))], "csr")
        own = [columns.copy() for _, _, columns, _, _ in self.periods]
        for columns, (*_, per_slope, _) in zip(own, self.periods, strict=True):
            columns[count:, -per_slope.shape[1] :] += slope[:, None] * per_slope
            columns[count:, -1] += shift
        solved, start, losses = joint.matrix @ np.hstack(own), 0, []
        for columns, (period, where, _, _, absent) in zip(own, self.periods, strict=True):
            (whitener, determinant), part = joint.without(absent), solved[:, start : start + len(where)]
            loss, start = whitener @ joint.matrix[absent], start + len(where)
            part -= loss.T @ (whitener @ part[absent])
            losses.append(loss[:, count:])
            yield where, columns.T @ part, determinant - (1 - kept) * of_stations[period]
        # Each position once: the response's column is shared by all periods, and so may others be.
        moving, column = np.unique(
            np.concatenate([where for _, where, *_ in self.periods]), return_inverse=True
        )
        cross = design.T @ sum_by(column, solved[count:].T, len(moving)).T
        lost = np.vstack(losses)
        total = len(own) * joint.matrix[count:, count:] - lost.T @ lost
        gram = np.block([[design.T @ (design.T @ total).T, cross], [cross.T, np.zeros((len(moving),) * 2)]])
        yield np.r_[steady, moving], gram, 0.0
