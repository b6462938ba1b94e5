"""Drawing Gaussian fields."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import InputError, first_few
from bayes_misalign.core.limits import check_size
from bayes_misalign.core.linalg import square_root
from bayes_misalign.core.options import Seed, check_choice, check_count, checked_keywords, resolve_seed
from bayes_misalign.field.covariance import BY_SCALE, FAMILIES, Covariance


def _coordinates(points: Any) -> np.ndarray:
    table = pd.DataFrame(points).infer_objects()
    if labels := [name for name, kind in table.dtypes.items() if kind.kind not in "iuf"]:
        raise InputError(f"points must hold coordinates alone, but column {labels[0]!r} is not numeric.")
    if isinstance(points, pd.DataFrame) and table.shape[1] > 2:
        raise InputError(
            f"points has the columns {first_few(table.columns)}. Give the two coordinates alone, or an "
            "array if the field has more dimensions."
        )
    values = table.to_numpy(dtype=float)
    if not np.isfinite(values).all():
        raise InputError("points has coordinates that are missing or infinite.")
    return values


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
    check_choice("covariance", covariance.family, [*FAMILIES, BY_SCALE])
    check_size("Simulating a field", "stations in a period, with exact algebra", len(points), "Use fewer.")
    where = _coordinates(points)
    noise = np.random.default_rng(resolve_seed(random_seed)).standard_normal(
        (check_count("draws", draws), len(where))
    )
    return noise @ square_root(covariance.between(where, where)).T
