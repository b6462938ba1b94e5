"""Which of a trend's columns change over time, and which have one coefficient for all periods."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from bayes_misalign.core.errors import InputError
from bayes_misalign.core.linalg import sum_by
from bayes_misalign.core.options import check_choice
from bayes_misalign.data.formula.design import Design

Sharing: TypeAlias = bool | Literal["auto"] | str | Sequence[str]
# A surveyor's correction of a gauge's height is no change.
LEAST_CHANGE = 1e-3


def _reading(design: Design, names: Collection[str]) -> np.ndarray:
    """Which columns read any of these variables."""
    return np.array(
        [any(name in names for factor, _ in own.parts for name in factor.variables) for own in design.columns]
    )


@dataclass(frozen=True, eq=False)
class TrendColumns:
    """Masks over the design's columns, and the stations' mean of the shared ones."""

    changing: np.ndarray
    shared: np.ndarray
    centre: np.ndarray

    @classmethod
    def of(
        cls,
        design: Design,
        values: np.ndarray,
        gauge: np.ndarray,
        periods: int,
        timed: Collection[str],
        sharing: Sharing,
    ) -> "TrendColumns":
        """From the design's `values` at the readings. The `timed` variables are known to change."""
        variables = sorted({name for factor in design.factors for name in factor.variables})
        means = sum_by(gauge, values, gauge.max() + 1) / np.bincount(gauge)[:, None]
        moves = (values - means[gauge]).var(axis=0) > LEAST_CHANGE * values.var(axis=0)
        changing = ((moves & (np.ptp(values, axis=0) > 0)) | _reading(design, timed)) & (periods > 1)
        if isinstance(sharing, bool | np.bool_):
            names = variables if sharing else []
        elif isinstance(sharing, str):
            names = [] if sharing == "auto" else [sharing]
        elif isinstance(sharing, list | tuple):
            names = list(sharing)
        else:
            raise InputError(f'shared_trend is "auto", True, False or names of variables, not {sharing!r}.')
        for name in names:
            check_choice("variable of the trend", name, variables)
        never = isinstance(sharing, bool | np.bool_) and not sharing
        shared = (changing | _reading(design, names)) & (periods > 1 and not never)
        return cls(changing, shared, values[:, shared].mean(axis=0))

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows of the design as each period's own columns, and the shared ones from their centre."""
        if not self.shared.any():
            return values, values[:, :0]
        return np.ascontiguousarray(values[:, ~self.shared]), values[:, self.shared] - self.centre

    def joined(self, own: np.ndarray, shared: np.ndarray) -> np.ndarray:
        """Undo `split`."""
        values = np.empty((len(own), len(self.shared)))
        values[:, ~self.shared] = own
        values[:, self.shared] = shared + self.centre
        return values
