"""Drawing Gaussian fields."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from bayes_misalign.core.limits import check_size
from bayes_misalign.core.options import Seed, check_choice, check_count, checked_keywords, resolve_seed
from bayes_misalign.field.covariance import FAMILIES, Covariance


def square_root(matrix: np.ndarray) -> np.ndarray:
    """A lower-triangular factor of a covariance that may be singular, as it is at repeated places."""
    scale = max(float(matrix.diagonal().max(initial=0.0)), np.finfo(float).tiny)
    try:
        return scipy.linalg.cholesky(matrix + 1e-10 * scale * np.eye(len(matrix)), lower=True)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrix)
        return scipy.linalg.qr((vectors * np.sqrt(np.maximum(values, 0.0))).T, mode="r")[0].T


@checked_keywords
def simulate_field(
    points: np.ndarray | Sequence[Sequence[float]],
    covariance: Covariance,
    *,
    draws: int = 1,
    random_seed: Seed = None,
) -> np.ndarray:
    """Draw a zero-mean Gaussian field, without its nugget.

    Parameters
    ----------
    points : array of shape (n, 2)
        Planar coordinates.
    covariance : Covariance
    draws : int
        Independent realisations.
    random_seed : int or Generator, optional

    Returns
    -------
    ndarray
        Of shape (draws, n).
    """
    check_choice("covariance", covariance.family, FAMILIES)
    check_size("Simulating a field", "stations in a period, with exact algebra", len(points), "Use fewer.")
    where = np.asarray(points, dtype=float)
    noise = np.random.default_rng(resolve_seed(random_seed)).standard_normal(
        (check_count("draws", draws), len(where))
    )
    return noise @ square_root(covariance.between(where, where)).T
