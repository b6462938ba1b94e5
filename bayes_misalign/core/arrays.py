"""Linear algebra, and grouping by labels."""

import datetime
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg
from scipy import sparse
from scipy.linalg import blas, lapack

# Linear algebra that every floor uses.

# Times the root of their number, the most periods in a block (Lazarus, Lewis, Stock and Watson, 2018).
_BLOCK_LENGTH = 1.3
_CHUNK_ENTRIES = 2_000_000
_CACHED_ENTRIES = 200_000


_PANEL = 32


def solve_lower(root: np.ndarray, values: np.ndarray, transpose: bool = False) -> np.ndarray:
    """Solve with a lower Cholesky factor, or with its transpose."""
    if not values.size:
        return values
    if values.ndim < 2 or values.shape[1] < _PANEL or not 2 * _PANEL < len(root) < 1000:
        return lapack.dtrtrs(root, values, lower=True, trans=int(transpose))[0]
    if values.shape[1] >= 2 * len(root):
        # Solved from the right, the rows stay where they lie in memory.
        return blas.dtrsm(1.0, root, values.T, side=1, lower=True, trans_a=int(not transpose)).T
    if transpose:
        return solve_lower(np.ascontiguousarray(root.T[::-1, ::-1]), values[::-1])[::-1].copy()
    # At these sizes OpenBLAS multiplies far faster than it solves, so substitute a panel at a time.
    solved = np.empty(values.shape)
    for start in range(0, len(root), _PANEL):
        rows = slice(start, start + _PANEL)
        inverse = lapack.dtrtri(root[rows, rows], lower=True)[0]
        solved[rows] = inverse @ (values[rows] - root[rows, :start] @ solved[:start])
    return solved


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """Factorise a symmetric matrix, using up its memory."""
    if not matrix.size:
        return matrix
    root, failed_at = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed_at or not np.isfinite(root[-1, -1]):
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return root


def inverse_from(root: np.ndarray) -> np.ndarray:
    """The inverse of the matrix that `cholesky` factorised."""
    half = lapack.dpotri(root, lower=True)[0]
    full = half + half.T
    np.fill_diagonal(full, half.diagonal())
    return full


def chunks(count: int, width: int, fewest: int = 256) -> Iterator[slice]:
    """Cut `count` rows into pieces whose matrices of this width stay small; if they can, of `fewest` rows."""
    # Pieces that fit the processor's cache are twice as fast, while BLAS wants a few hundred rows.
    step = max(1, _CACHED_ENTRIES // width, min(fewest, _CHUNK_ENTRIES // width))
    return (slice(start, start + step) for start in range(0, count, step))


def square_root(matrix: np.ndarray) -> np.ndarray:
    """A lower-triangular factor of a covariance that may be singular, as it is at repeated places."""
    scale = max(float(matrix.diagonal().max(initial=0.0)), np.finfo(float).tiny)
    try:
        return scipy.linalg.cholesky(matrix + 1e-10 * scale * np.eye(len(matrix)), lower=True)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrix)
        return scipy.linalg.qr((vectors * np.sqrt(np.maximum(values, 0.0))).T, mode="r")[0].T


def sum_by(codes: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Add up rows of `values` by their codes."""
    adder = sparse.csc_array(
        (np.ones(len(codes)), codes, np.arange(len(codes) + 1)), shape=(count, len(codes))
    )
    return (adder @ values.reshape(len(codes), -1)).reshape(count, *values.shape[1:])


def mean_by(codes: np.ndarray, values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """The mean of the values of each code; zero for a code that has none."""
    sums = np.bincount(codes, values if weights is None else values * weights)
    return sums / np.maximum(np.bincount(codes, weights), 1e-300)


def positive_part(matrix: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """Drop a symmetric matrix's negative directions, judged against the covariance `metric`."""
    scale = np.sqrt(np.maximum(metric.diagonal(), 1e-300))
    root = scale[:, None] * np.linalg.cholesky(metric / np.outer(scale, scale) + 1e-9 * np.eye(len(scale)))
    values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, matrix).T))
    return (root @ vectors * np.maximum(values, 0.0)) @ (root @ vectors).T


def normal_draws(covariance: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Centred normal draws in rows, from a covariance that may be singular."""
    scale = np.sqrt(covariance.diagonal().clip(1e-300))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    # The symmetric root, unlike the vectors themselves, does not jump when rounding changes.
    return scale * (
        rng.standard_normal((draws, len(scale))) @ (vectors * np.sqrt(values.clip(0)) @ vectors.T)
    )


def orthonormal(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """QR. A constant mean is spared its overhead, and keeps LAPACK's sign."""
    if columns.shape[1] != 1 or not columns.any():
        return np.linalg.qr(columns)
    root = -np.copysign(np.sqrt(columns.T @ columns), columns[0, 0])
    return columns / root, root


# Ids, groups and periods as text, so that none passes through a float.


def label_of(value: Any) -> str:
    """Spell a period or id so that 1990, 1990.0 and "1990" are one label; a tuple is several columns."""
    if isinstance(value, tuple):
        return joined_label(map(label_of, value))
    if isinstance(value, datetime.date | np.datetime64):
        return pd.Timestamp(value).isoformat().removesuffix("T00:00:00")
    # Only a zero fraction goes: 1990.10 may be a month, and 007 is an id.
    text = str(value).strip()
    return re.sub(r"^(-?\d+)\.0*$", r"\1", text) if "." in text else text


def joined_label(parts: Iterable[str]) -> str:
    """One period from several columns, spelt as a date is: 1990-07."""
    first, *rest = parts
    return "-".join([first, *(part.lstrip("0").zfill(2) if part.isdecimal() else part for part in rest)])


def sorted_labels(labels: Iterable[str]) -> list[str]:
    """Order distinct labels, whole numbers by value. Saved fits by period rely on this order."""
    return sorted(set(labels), key=lambda text: (0, int(text), text) if text.isdecimal() else (1, 0, text))


def _ranks(column: np.ndarray, low: Any, high: Any) -> tuple[np.ndarray, int]:
    """Each value's position among the sorted distinct ones, and their number."""
    if column.dtype.kind != "i" or int(high) - int(low) > 4 * len(column):
        codes, values = pd.factorize(column, sort=True)
        return codes, len(values)
    # Whole numbers in a short range need no hashing.
    shifted = column.astype(np.int64) - low
    present = np.zeros(int(high) - int(low) + 1, dtype=bool)
    present[shifted] = True
    rank = np.cumsum(present) - 1
    return rank[shifted], int(rank[-1]) + 1


def is_determined(column: np.ndarray, index: np.ndarray, count: int) -> bool:
    """Whether rows that share an index, one of `count`, share their value in `column`."""
    by_index = np.empty(count, dtype=column.dtype)
    by_index[index] = column
    return bool((by_index[index] == column).all())


def distinct_rows(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return one row number for each distinct row, in sorted order, and each row's position among them."""
    index = np.zeros(len(keys), dtype=np.int64)
    count = 1
    for column in map(np.ascontiguousarray, keys.T if len(keys) else ()):
        low = column.min()
        high = column.max()
        # A key that the earlier ones determine, as longitude mostly does latitude, splits no rows.
        if low == high or (count > 1 and is_determined(column, index, count)):
            continue
        codes, size = _ranks(column, low, high)
        index, count = (codes, size) if count == 1 else _ranks(index * size + codes, 0, count * size - 1)
    first = np.empty(index.max(initial=-1) + 1, dtype=np.int64)
    first[index[::-1]] = np.arange(len(keys))[::-1]
    return first, index


def to_plain(value: Any) -> Any:
    """Copy nested settings into the types that JSON keeps unchanged."""
    if isinstance(value, Mapping):
        return {str(key): to_plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    return value if value is None or isinstance(value, str | int | float) else str(value)


def moving_sums(values: np.ndarray, length: int) -> np.ndarray:
    totals = np.cumsum(np.concatenate([np.zeros_like(values[:1]), values]), axis=0)
    ends = np.arange(1, len(values) + length)
    return totals[np.minimum(ends, len(values))] - totals[np.maximum(ends - length, 0)]


def block_length(moves: np.ndarray, ordered: bool) -> int:
    """Andrews's (1991) rule, from how neighbouring periods' `moves`, (periods, columns), are correlated."""
    rho = (moves[1:] * moves[:-1]).sum(axis=0) / np.maximum((moves**2).sum(axis=0), 1e-300)
    square = ordered * np.mean(rho.clip(0, 0.99) ** 2)
    length = 2 * (len(moves) * 4 * square / (1 - square) ** 2) ** (1 / 3)
    return round(np.clip(length, 1, _BLOCK_LENGTH * np.sqrt(len(moves))))


def long_run(moves: np.ndarray, ordered: bool) -> np.ndarray:
    """The covariance of the sum of periods' `moves`, by blocks of neighbours."""
    blocks = moving_sums(moves, length := block_length(moves, ordered))
    return blocks.T @ blocks / length
