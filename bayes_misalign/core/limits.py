"""Size limits, each checked before the memory that it guards is allocated."""

from typing import SupportsFloat

from bayes_misalign.core.errors import SizeLimitError

LIMITS = {
    "stations in a period": 500_000,
    "stations in a period, with exact algebra": 12_000,
    "stations in a period, for a variogram fit": 5_000,
    "fixed-effect levels outside the largest effect": 10_000,
    "cells in the matrix of controls": 500_000_000,
    "days times gauges times variables": 2_000_000_000,
    "bytes in an archive": 50_000_000_000,
    "cells in a table": 1_000_000_000,
    "periods times cells times terms": 1_000_000_000,
    "points of places times periods": 300_000_000,
    "bootstrap draws": 10_000_000,
    "moments times stations times (stations + places) in a period": 600_000_000,
    "places or stations in a period": 5_000,
    "gauges and places over all periods": 60_000,
    "controls and fixed-effect levels": 5_000,
    "rows times controls and fixed-effect levels": 500_000_000,
    "rows in a period, in a PyMC model": 5_000,
    "pairs of places within periods, in a PyMC model": 50_000_000,
    "pairs of places": 20_000_000_000,
    "rows and stations times simulations": 500_000_000,
    "draws times places": 500_000_000,
    "periods times shapes": 100_000,
    "sampler draws": 50_000_000,
}


def check_size(method: str, what: str, size: SupportsFloat, alternative: str) -> None:
    """Refuse a problem whose `what` is over its limit."""
    if float(size) > LIMITS[what]:
        raise SizeLimitError(
            f"{method} takes at most {LIMITS[what]:,} {what}; this problem has {int(float(size)):,}. "
            f"{alternative}"
        )
