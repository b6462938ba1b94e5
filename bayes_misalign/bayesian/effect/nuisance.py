"""A study's controls and fixed effects, in coefficients that the data inform one by one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from bayes_misalign.core.limits import check_size
from bayes_misalign.core.linalg import sum_by
from bayes_misalign.study.imputation.linear import LinearModel

_ADVICE = "Use coarser effects, or moment_likelihood."


class Levels(NamedTuple):
    """Which coefficients some rows read, as arrays or as tensors.

    Attributes
    ----------
    level : (rows,)
        Of the effect that has the most levels.
    controls : (rows, controls)
    codes, values : list of (rows,)
        For each other effect and each trend: a coefficient, and what it is multiplied by.
    """

    level: Any
    controls: Any
    codes: list[Any]
    values: list[Any]

    @property
    def arrays(self) -> list[Any]:
        """All of them."""
        return [self.level, self.controls, *self.codes, *self.values]


class Nuisance:
    """The largest effect has a coefficient for each *level*. All the *rest* is taken within those levels.

    The rest lies along axes that are independent under the data, and under a prior by which each effect, each
    trend, and the controls together move a row by about one.

    Attributes
    ----------
    labels : list of str
        The levels: one for a mere intercept, and none without.
    level_precision, rest_precision : ndarray
        Of the coefficients, if `weights` are the rows' precisions.
    """

    def __init__(self, model: LinearModel, weights: np.ndarray) -> None:
        effects = model.effects
        self._weights = weights
        self._largest = int(np.argmax([len(effect.labels) for effect in effects])) if effects else None
        self._varying = np.array([name != "Intercept" for name in model.control_names], dtype=bool)
        self._counts = [len(effect.labels) for effect in effects]
        intercept = ["all"] * (not self._varying.all())
        self.labels = intercept if self._largest is None else effects[self._largest].labels
        self.fitted = self.layout([(effect.codes, effect.values) for effect in effects], model.controls)
        self.level_precision = np.bincount(self.fitted.level, weights)

        columns = self._columns(model)
        check_size("effect", "controls and fixed-effect levels", columns.shape[1], _ADVICE)
        check_size("effect", "cells in the matrix of controls", len(self.labels) * columns.shape[1], _ADVICE)
        self._sparse = columns
        shares = weights / self.level_precision[self.fitted.level] * bool(self.labels)
        means = (sparse.csr_array((shares, (self.fitted.level, np.arange(len(weights))))) @ columns).toarray()
        gram = (columns.T @ (columns * weights[:, None])).toarray()
        within = gram - means.T @ (means * self.level_precision[:, None])
        root = self._prior_root(model)
        precisions, axes = np.linalg.eigh(root.T @ within @ root)
        free = precisions > 1e-10 * weights.sum()
        self.rest_precision = precisions[free]
        self._axes = root @ axes[:, free]
        self._level_shifts = means @ self._axes

    def _blocks(self, effects: Sequence[tuple[np.ndarray, np.ndarray]]) -> list[tuple[int, Any, Any]]:
        """For each part of the rest but the controls: its number of coefficients, codes and values."""
        return [
            (self._counts[index], codes, column)
            for index, (codes, values) in enumerate(effects)
            for column in values.T[int(index == self._largest) :]
        ]

    def layout(self, effects: Sequence[tuple[np.ndarray, np.ndarray]], controls: np.ndarray) -> Levels:
        """Of rows with these effects' codes and values, and these controls."""
        level = np.zeros(len(controls), dtype=int) if self._largest is None else effects[self._largest][0]
        blocks = self._blocks(effects)
        starts = np.cumsum([self._varying.sum(), *(count for count, _, _ in blocks)])
        codes = [start + own for start, (_, own, _) in zip(starts, blocks, strict=False)]
        return Levels(level, controls[:, self._varying], codes, [values for _, _, values in blocks])

    def _columns(self, model: LinearModel) -> sparse.csr_array:
        rows = np.arange(len(model))
        blocks = self._blocks([(effect.codes, effect.values) for effect in model.effects])
        dummies = [sparse.csr_array((own, (rows, codes)), (len(rows), count)) for count, codes, own in blocks]
        return sparse.hstack([sparse.csr_array(self.fitted.controls), *dummies], format="csr")

    def _prior_root(self, model: LinearModel) -> np.ndarray:
        controls = self.fitted.controls - self.fitted.controls.mean(axis=0) * bool(self.labels)
        triangle = np.linalg.qr(controls, mode="r") * np.sqrt(controls.shape[1] / len(controls))
        blocks = self._blocks([(effect.codes, effect.values) for effect in model.effects])
        sizes = [np.eye(count) / (np.sqrt(np.mean(values**2)) or 1.0) for count, _, values in blocks]
        return block_diag(np.linalg.inv(triangle), *sizes)

    def coefficients(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Least squares of the fitted rows' `columns`: the levels', and the rest's."""
        weights = self._weights[:, None]
        sums = sum_by(self.fitted.level, columns * weights, len(self.level_precision))
        levels = sums / self.level_precision[:, None] * bool(self.labels)
        within = (columns - levels[self.fitted.level]) * weights
        return levels, self._axes.T @ (self._sparse.T @ within) / self.rest_precision[:, None]

    def at(self, rows: Levels, levels: Any, rest: Any) -> Any:
        """One column's values at some rows, from its coefficients. It takes tensors too."""
        if not len(self.rest_precision):
            return levels[rows.level]
        coefficients = rest @ self._axes.T
        total = (levels - rest @ self._level_shifts.T)[rows.level]
        if count := int(self._varying.sum()):
            total = total + rows.controls @ coefficients[:count]
        for codes, values in zip(rows.codes, rows.values, strict=True):
            total = total + coefficients[codes] * values
        return total

    def explained(self, rows: Levels, coefficients: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """The same for several columns, in NumPy."""
        levels, rest = coefficients
        return np.column_stack([self.at(rows, *own) for own in zip(levels.T, rest.T, strict=True)])
