"""Each period's part in a result's slopes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_misalign.data.time.periods import FEWEST_PERIODS

_COLUMNS = ("slope", "weight", "without")
_LEADING = 1 / 4


@dataclass(frozen=True, eq=False)
class PeriodSlopes:
    """By period and slope: the period's own slope, its share of the weight, and the estimate without it."""

    labels: list[str]
    slope: np.ndarray
    weight: np.ndarray
    without: np.ndarray

    def table(self, position: int) -> pd.DataFrame:
        """A row a period, for one slope. Periods that are whole numbers, such as years, are given as such."""
        index = pd.Index(self.labels, name="period")
        if all(label.isdecimal() and label == str(int(label)) for label in self.labels):
            index = index.map(int)
        return pd.DataFrame({name: getattr(self, name)[:, position] for name in _COLUMNS}, index, copy=True)

    def leading(self, terms: list[str]) -> list[str]:
        """A sentence on each period of a panel that carries a slope, for the one where it weighs most."""
        # A slope that is one period's own, as in rain:C(year), is meant to rest on it.
        own = np.array([[f"{label}]" in term for term in terms] for label in self.labels])
        weight = self.weight * ~own * (len(self.labels) >= FEWEST_PERIODS)
        found = []
        for t in np.flatnonzero(weight.max(axis=1) > _LEADING):
            j = weight[t].argmax()
            without = f", and without it the slope is {self.without[t, j]:.3g}" * bool(
                np.isfinite(self.without[t, j])
            )
            found.append(
                f"The period {self.labels[t]} carries the slope of {terms[j]}: it has {weight[t, j]:.0%} of "
                f"the weight{without}."
            )
        return found

    def to_dataset(self) -> Any:
        """As it is saved."""
        import xarray as xr

        variables = {name: (("period", "slope_column"), getattr(self, name)) for name in _COLUMNS}
        return xr.Dataset(variables, {"period": np.array(self.labels, dtype=str)})

    @classmethod
    def from_dataset(cls, dataset: Any, slopes: int) -> "PeriodSlopes":
        """From a saved file, whose result has this many slopes."""
        labels = list(map(str, dataset["period"].values))
        columns = [dataset[name].values.astype(float) for name in _COLUMNS]
        if any(own.shape != (len(labels), slopes) for own in columns):
            raise ValueError("its periods and slopes differ in number")
        return cls(labels, *columns)
