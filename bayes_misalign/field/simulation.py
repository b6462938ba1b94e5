"""Drawing Gaussian fields."""

from collections.abc import Sequence

import numpy as np

from bayes_misalign.core.limits import check_size
from bayes_misalign.core.linalg import square_root
from bayes_misalign.core.options import Seed, check_choice, check_count, checked_keywords, resolve_seed
from bayes_misalign.field.covariance import FAMILIES, Covariance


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
