"""The exact likelihood of some periods, with or without a lasting part, and its derivatives.

With a lasting part the readings' covariance is block-diagonal plus Z K_L Z', where Z marks each reading's
gauge. With P_t a period's precision, D = sum Z_t' P_t Z_t and V = (K_L^-1 + D)^-1, Woodbury's identity needs
only one more factorisation, of the size of the network.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_misalign.core.linalg import cholesky, solve_lower, sum_by
from bayes_misalign.field.covariance import Covariance
from bayes_misalign.field.sites import compact_parts
from bayes_misalign.field.solvers.kriging import ExactKriger
from bayes_misalign.field.solvers.sheets import Gaps, Sheet, at_gauges, sheets_of
from bayes_misalign.field.stations.blocks import Block, flaw_of

PREFIX = "lasting_"
# The anomalies' covariance, then any lasting part's.
Covariances = tuple[Covariance, ...]
_TILES_FROM = 1_500
_TILE = 400
_MOST_TILES = 24
_MOST_ENTRIES = 6e7


class LikelihoodTerms(NamedTuple):
    """The log determinant and the quadratic form; the log-likelihood's gradient, and its information."""

    determinant: Any
    square: Any
    gradient: np.ndarray
    information: np.ndarray


@dataclass(frozen=True, eq=False)
class PanelTile:
    """Some gauges, and their readings."""

    points: np.ndarray
    sheets: Sequence[Sheet]


def tiles_of(
    points: np.ndarray, blocks: Sequence[Block], approximate: bool
) -> tuple[list[PanelTile], list[Block]]:
    """The whole panel or, where that is too large, compact parts of it to be taken as independent."""
    whole = not approximate and len(points) <= _TILES_FROM
    parts = compact_parts(points, math.inf if whole else _TILE)
    tiles = []
    kept: list[Block] = []
    for part in map(np.sort, parts[:: -(-len(parts) // _MOST_TILES)]):
        own = []
        member = np.isin(np.arange(len(points)), part)
        for block in blocks:
            inside = member[block.gauge]
            columns = (block.points[inside], block.values[inside], block.trend[inside])
            own.append(Block(block.label, *columns, block.rows, np.searchsorted(part, block.gauge[inside])))
        if own := [block for block in own if flaw_of(block) is None]:
            own = own[:: math.ceil(sum(len(block) ** 2 for block in own) / _MOST_ENTRIES)]
            tiles.append(PanelTile(points[part], sheets_of(own)))
            kept += own
    return tiles, kept


def effect_spread(lasting_root: np.ndarray, information: np.ndarray) -> tuple[np.ndarray, float]:
    """A square root of V, and log det(I + K_L D), without inverting K_L."""
    inner = cholesky(np.eye(len(information)) + lasting_root.T @ information @ lasting_root)
    return solve_lower(inner, lasting_root.T.copy()).T, 2 * float(np.log(inner.diagonal()).sum())


class Factored:
    """A sheet under the anomalies' covariance."""

    def __init__(self, sheet: Sheet, covariance: Covariance, restricted: bool) -> None:
        self.sheet = sheet
        self.gauge = sheet.block.gauge
        self.kriger = kriger = ExactKriger(sheet.block, covariance)
        self.restricted = restricted
        self.determinant = sheet.read.shape[1] * kriger.determinant(restricted)
        self.white = kriger.white_residuals
        if sheet.groups:
            self.determinant += self.traced.log_determinant
            self.white = kriger.contrast(kriger.whiten(self.gaps.filled(sheet.block.values)))

    @cached_property
    def gaps(self) -> Gaps:
        """Under the precision that also removes the trend."""
        return Gaps(self.sheet, self.kriger.precision(restricted=True))

    @cached_property
    def traced(self) -> Gaps:
        """Full likelihood profiles the trend out of the squares, but not out of the determinant."""
        return self.gaps if self.restricted else Gaps(self.sheet, self.kriger.precision())

    def derivatives(
        self, names: Sequence[str], solved: np.ndarray, remaining: np.ndarray, lasting: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its part of the gradient and of the average information, and what that passes on to the effects.

        `solved` is Sigma^-1 r, `remaining` the sum of Sigma^-1's blocks, and `lasting` has that part's
        dSigma Sigma^-1 r, (rows, names).
        """
        moved = np.repeat(lasting[:, None], solved.shape[1], axis=1)
        gradient = np.zeros(len(names))
        for index, name in enumerate(names):
            if not name.startswith(PREFIX):
                change = self.sheet.block.derivative(self.kriger.covariance, name)
                moved[..., index] = change @ solved
                gradient[index] = -np.vdot(remaining, change) / 2
        weighted = self.gaps.times(moved)
        average = np.tensordot(moved, weighted, ((0, 1), (0, 1))) / 2
        return gradient + np.tensordot(solved, moved) / 2, average, weighted.sum(axis=1)


def plain_terms(
    sheet: Sheet, covariance: Covariance, names: Sequence[str], restricted: bool
) -> LikelihoodTerms:
    """Without a lasting part."""
    own = Factored(sheet, covariance, restricted)
    gradient, average = np.zeros(0), np.zeros((0, 0))
    if names:
        solved = own.kriger.whiten_transposed(own.white)
        none = np.zeros((len(solved), len(names)))
        gradient, average, _ = own.derivatives(names, solved, own.traced.summed, none)
    return LikelihoodTerms(own.determinant, np.sum(own.white**2), gradient, average)


def fishers_information(
    sheet: Sheet, covariance: Covariance, names: Sequence[str], restricted: bool
) -> np.ndarray:
    """Half the sum over periods of trace(P dK P dK), for each pair of parameters."""
    gaps = Factored(sheet, covariance, restricted).traced
    changes = np.array([sheet.block.derivative(covariance, name) for name in names])
    return np.array([np.tensordot(changes, gaps.sandwiched(own)) / 2 for own in changes])


def panel_terms(
    tile: PanelTile, parts: Covariances, names: Sequence[str], restricted: bool
) -> LikelihoodTerms:
    """With a lasting part."""
    anomaly, lasting = parts
    size = len(tile.points)
    sheets = [Factored(sheet, anomaly, restricted) for sheet in tile.sheets]
    solved = [own.kriger.whiten_transposed(own.white) for own in sheets]
    sums = sum(
        np.bincount(own.gauge, each.sum(axis=1), size) for own, each in zip(sheets, solved, strict=True)
    )
    root = cholesky(lasting.of_readings(tile.points))
    information = traced = np.sum([at_gauges(own.sheet, own.gaps.summed, size) for own in sheets], axis=0)
    spread, determinant = traced_spread, _ = effect_spread(root, information)
    if not restricted:
        traced = np.sum([at_gauges(own.sheet, own.traced.summed, size) for own in sheets], axis=0)
        traced_spread, determinant = effect_spread(root, traced)
    effects = spread @ (spread.T @ sums)
    determinant += sum(own.determinant for own in sheets)
    square = sum(np.sum(own.white**2) for own in sheets) - sums @ effects
    gradient = np.zeros(len(names))
    average = np.zeros((len(names), len(names)))
    if not names:
        return LikelihoodTerms(determinant, square, gradient, average)

    moved, gathered = np.zeros((2, size, len(names)))
    through = traced @ traced_spread
    remaining = traced - through @ through.T
    for index, name in enumerate(names):
        if name.startswith(PREFIX):
            change = lasting.derivative(name.removeprefix(PREFIX), tile.points)
            moved[:, index] = change @ (sums - information @ effects)
            gradient[index] = -np.vdot(remaining, change) / 2
    for own, each in zip(sheets, solved, strict=True):
        each = each - own.gaps.times(np.repeat(effects[own.gauge, None], each.shape[1], axis=1))
        errors = traced_spread[own.gauge]
        remaining = own.traced.summed - own.traced.sandwiched(errors @ errors.T)
        found = own.derivatives(names, each, remaining, moved[own.gauge])
        gradient += found[0]
        average += found[1]
        gathered += sum_by(own.gauge, found[2], size)
    gathered = spread.T @ gathered
    return LikelihoodTerms(determinant, square, gradient, average - gathered.T @ gathered / 2)


def working(parts: Covariances, names: Sequence[str]) -> np.ndarray:
    """The named parameters of both parts, on the scale of estimation."""
    return np.array(
        [parts[name.startswith(PREFIX)].working([name.removeprefix(PREFIX)])[0] for name in names]
    )


def moved_to(parts: Covariances, names: Sequence[str], point: np.ndarray) -> Covariances:
    """Both parts with the named parameters set from that scale."""
    changed = list(parts)
    for name, value in zip(names, point, strict=True):
        which = name.startswith(PREFIX)
        changed[which] = changed[which].moved([name.removeprefix(PREFIX)], [value])
    return tuple(changed)
