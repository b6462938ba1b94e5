"""Each period's part in a result's slopes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

_COLUMNS = ("slope", "weight", "without")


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
