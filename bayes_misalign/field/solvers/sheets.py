"""Periods that share their gauges, as one factorisation and a small correction for each period's gaps.

With Q the precision of all the gauges, a period that lacks the gauges m has the precision Q - Q E Q, where
E inverts Q's own block of m. So sums over the periods cost one product, and the gaps' small blocks.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_misalign.core.linalg import sum_by
from bayes_misalign.field.stations.blocks import Block

# What one more sheet costs, as the cube of a number of gauges.
_OVERHEAD = 80**3


@dataclass(frozen=True, eq=False)
class Sheet:
    """A `block` of all gauges, with a column of detrended values a period, and where they are `read`."""

    block: Block
    read: np.ndarray

    @cached_property
    def groups(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Periods that lack equally many gauges, (periods, 1), and which they lack, (periods, gaps)."""
        counts = (~self.read).sum(axis=0)
        periods = (np.flatnonzero(counts == count) for count in np.unique(counts[counts > 0]))
        return [(own[:, None], np.nonzero(~self.read.T[own])[1].reshape(len(own), -1)) for own in periods]


def sheets_of(blocks: Sequence[Block]) -> list[Sheet]:
    """One for all the periods or, where their gauges differ too much for that to pay, for shorter runs."""
    sizes = np.array(list(map(len, blocks)), dtype=float)
    period = np.repeat(np.arange(len(blocks)), sizes.astype(int))
    points, trend, gauge = (
        np.concatenate([getattr(block, name) for block in blocks]) for name in ("points", "trend", "gauge")
    )
    replicate = pd.Series(gauge).groupby(period * (gauge.max() + 1) + gauge).cumcount().to_numpy()
    _, first, row = np.unique(replicate * (gauge.max() + 1) + gauge, return_index=True, return_inverse=True)
    pays = len(first) ** 3 + np.sum((len(first) - sizes) ** 3) <= np.sum(sizes**3 + _OVERHEAD)
    if not pays or (trend[first][row] != trend).any():
        return sheets_of(blocks[: len(blocks) // 2]) + sheets_of(blocks[len(blocks) // 2 :])
    values = np.full((len(first), len(blocks)), np.nan)
    values[row, period] = np.concatenate([block.detrend(block.values) for block in blocks])
    whole = replace(blocks[0], points=points[first], trend=trend[first], gauge=gauge[first], network=None)
    return [Sheet(replace(whole, values=np.nan_to_num(values)), np.isfinite(values))]


class Gaps:
    """Each period's E, under one `precision` of a sheet's gauges."""

    def __init__(self, sheet: Sheet, precision: np.ndarray) -> None:
        self.sheet = sheet
        self.precision = precision
        self.periods = sheet.read.shape[1]
        self.inverses = []
        self.log_determinant = 0.0
        for own in self.within(precision):
            self.log_determinant += 2 * np.log(np.linalg.cholesky(own).diagonal(0, 1, 2)).sum()
            self.inverses.append(np.linalg.inv(own))

    def within(self, matrix: np.ndarray) -> Iterator[np.ndarray]:
        """By group, each period's block of its gaps."""
        return (matrix[gaps[:, :, None], gaps[:, None, :]] for _, gaps in self.sheet.groups)

    def added_up(self, blocks: Sequence[np.ndarray]) -> np.ndarray:
        """The sum of such blocks, each in its place."""
        size = len(self.precision)
        places = [(gaps[:, :, None] * size + gaps[:, None, :]).ravel() for _, gaps in self.sheet.groups]
        values = np.concatenate([own.ravel() for own in blocks])
        return np.bincount(np.concatenate(places), values, size**2).reshape(size, size)

    @cached_property
    def total(self) -> np.ndarray:
        """The sum of the periods' E."""
        return self.added_up(self.inverses)

    def filled(self, columns: np.ndarray) -> np.ndarray:
        """Values, (gauges, periods, ...), with each period's gaps predicted from its other gauges."""
        if not self.inverses:
            return columns
        filled = columns.reshape(len(columns), self.periods, -1).copy()
        solved = (self.precision @ filled.reshape(len(columns), -1)).reshape(filled.shape)
        for (period, gaps), inverse in zip(self.sheet.groups, self.inverses, strict=True):
            filled[gaps, period] -= inverse @ solved[gaps, period]
        return filled.reshape(columns.shape)

    def times(self, columns: np.ndarray) -> np.ndarray:
        """Each period's precision times its own values."""
        return np.tensordot(self.precision, self.filled(columns), 1)

    @cached_property
    def summed(self) -> np.ndarray:
        """The sum of the periods' precisions P."""
        whole = self.precision
        return self.periods * whole - (whole @ self.total @ whole if self.inverses else 0.0)

    def sandwiched(self, inner: np.ndarray) -> np.ndarray:
        """The sum of P `inner` P."""
        whole = self.precision
        half = whole @ inner
        if not self.inverses:
            return self.periods * half @ whole
        cross = self.total @ half
        own = [e @ block @ e for e, block in zip(self.inverses, self.within(half @ whole), strict=True)]
        return whole @ (self.periods * inner - cross - cross.T + self.added_up(own)) @ whole


def at_gauges(sheet: Sheet, matrix: np.ndarray, size: int) -> np.ndarray:
    """Z' matrix Z, where Z marks each row's gauge among so many."""
    gauge = sheet.block.gauge
    if np.array_equal(gauge, np.arange(size)):
        return matrix
    return sum_by(gauge, sum_by(gauge, matrix, size).T, size)
