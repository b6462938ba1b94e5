"""Coefficients as a table from which an interval can be formed at any level."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from bayes_misalign.core.errors import Log, first_few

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


def combined(slopes: pd.DataFrame, covariance: np.ndarray, weights: np.ndarray) -> pd.DataFrame:
    """The table of weighted sums of slopes, one for each row of `weights`.

    A sum's interval takes its shape from the slopes' own, by their shares in its variance. So a multiple of
    one slope keeps that slope's interval, and a sum that leans on an unbounded slope is unbounded.
    """
    with_slopes = weights @ covariance
    shares = np.abs(weights * with_slopes)
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
    se = np.sqrt(np.maximum((weights * with_slopes).sum(axis=1), 0.0))
    linear = (shares * with_slopes) @ (slopes["linear"].to_numpy() / covariance.diagonal())
    with np.errstate(divide="ignore"):
        df = 1 / (shares @ (1 / slopes["df"].to_numpy()))
    estimate = weights @ slopes["estimate"].to_numpy()
    quadratic = shares @ slopes["quadratic"].to_numpy()
    return coefficient_table([""] * len(weights), estimate, se, linear=linear, quadratic=quadratic, df=df)


def reported_draws(posterior: Any) -> list[Any]:
    """The draws that a summary reads: the slopes, adjusted if they were, then any controls."""
    slopes = "beta_adjusted" if "beta_adjusted" in posterior else "beta"
    return [posterior[name] for name in (slopes, "gamma") if name in posterior]


def table_of_draws(posterior: Any, log: Log | None = None) -> pd.DataFrame:
    """Means and standard deviations. Given a `log`, a long tail on one side makes the estimate the median."""
    parts = reported_draws(posterior)
    names = [str(label) for part in parts for label in part[part.dims[2]].values]
    flat = np.concatenate([part.values for part in parts], axis=2).reshape(-1, len(names))
    estimate = flat.mean(axis=0)
    low, median, high = np.quantile(flat, [0.16, 0.5, 0.84], axis=0)
    lopsided = np.abs(estimate - median) > 0.1 * (high - low)
    if log is not None and lopsided.any():
        log.note(
            f"The draws of {first_few(np.array(names)[lopsided])} are lopsided, so the estimate is their "
            "median."
        )
        estimate = np.where(lopsided, median, estimate)
    return coefficient_table(
        names, estimate, flat.std(axis=0, ddof=1), slope=np.arange(len(names)) < parts[0].shape[2]
    )


def warn_of_unbounded(label: str, terms: Collection[str], log: Log) -> None:
    """Say why these slopes, if there are any, have no finite interval."""
    if len(terms):
        log.warn(
            f"{label}: the 95% interval of {first_few(terms)} is unbounded. The field varies too little, or "
            "is too weak an instrument, to pin the slope down; do not rely on the standard error."
        )
