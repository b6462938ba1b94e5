"""Coefficients as a table from which an interval can be formed at any level."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

COLUMNS = {"estimate": np.nan, "se": np.nan, "linear": 0.0, "quadratic": 0.0, "df": np.inf, "slope": True}


def coefficient_table(terms: Sequence[str], estimate: Any, se: Any, **others: Any) -> pd.DataFrame:
    """Describe coefficients so that an interval can be formed at any level.

    The interval holds the b = estimate + d with d^2 <= t^2 (se^2 + linear d + quadratic d^2), where
    t has `df` degrees of freedom. `slope` is false for controls.
    """
    columns = COLUMNS | {"estimate": estimate, "se": se} | others
    typed = {name: np.full(len(terms), columns[name], type(default)) for name, default in COLUMNS.items()}
    return pd.DataFrame(typed, pd.Index(list(terms), name="term", dtype=str))


def critical_value(df: np.ndarray, level: float) -> np.ndarray:
    """The two-sided quantile of t, or of the normal where `df` is infinite."""
    tail = (1 + level) / 2
    return np.where(np.isfinite(df), stdtrit(np.minimum(df, 1e12), tail), ndtri(tail))


def inverted_interval(table: pd.DataFrame, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The trial values that a test at this level would not reject."""
    critical = critical_value(table["df"].to_numpy(), level) ** 2
    leading = 1 - critical * table["quadratic"].to_numpy()
    bounded = leading > 0
    leading = np.where(bounded, leading, 1.0)
    shift = critical * table["linear"].to_numpy() / (2 * leading)
    half = np.where(bounded, np.sqrt(shift**2 + critical * table["se"].to_numpy() ** 2 / leading), np.inf)
    return table["estimate"].to_numpy() + shift - half, table["estimate"].to_numpy() + shift + half
