"""Linear algebra that every floor uses."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.linalg import blas, lapack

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
