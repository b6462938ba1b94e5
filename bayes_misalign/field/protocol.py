"""All that a study and its inference ask of a field."""

from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import Log
from bayes_misalign.field.domain import Domain
from bayes_misalign.field.sites import Sites


class Prediction(NamedTuple):
    """A normal law for true values, nuggets included. `common` is the variance that periods share."""

    mean: np.ndarray
    variance: np.ndarray
    common: np.ndarray

    @classmethod
    def certain(cls, values: np.ndarray) -> "Prediction":
        """Values that are known, or are treated so."""
        return cls(values, *[np.broadcast_to(0.0, values.shape)] * 2)

    def take(self, index: Any) -> "Prediction":
        """The law at some positions."""
        return Prediction(*(part[index] for part in self))

    def known_at(self, values: np.ndarray) -> "Prediction":
        """The same law, but certain of `values` wherever they are not NaN."""
        known = np.isfinite(values)
        spreads = (np.where(known, 0.0, part) for part in self[1:])
        return Prediction(np.where(known, values, self.mean), *spreads)


class SpatialField(Protocol):
    """A quantity with a value at every place, in each of its periods. `loads` weigh its means at sites."""

    term: str
    log: Log
    settings: dict[str, Any]

    @property
    def params(self) -> pd.Series:
        """What was estimated."""

    @property
    def domain(self) -> Domain:
        """Where and when it is known, and under which names."""

    @property
    def spacing(self) -> float:
        """The distance over which it shows no detail."""

    @property
    def has_lasting(self) -> bool:
        """Whether its periods share a pattern that is random too."""

    def mean_at(self, sites: Sites) -> np.ndarray:
        """Its expected value at each site."""

    def prediction(self, sites: Sites) -> Prediction:
        """That, with its variance."""

    def spread_at(self, sites: Sites) -> float:
        """How much it varies from place to place within a period."""

    def sum_covariance(self, sites: Sites, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The covariance of the weighted sums over new weather, and over a new lasting pattern."""
