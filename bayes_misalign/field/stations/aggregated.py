"""What a table from `aggregate` says of its readings, also after a round through a file."""

import numpy as np
import pandas as pd

from bayes_misalign.data.tables.table import Table

SHARE = "share"
SEASON_DAYS = "season_days"
_LONGEST_PERIOD = 366


def _counts_days(shares: np.ndarray) -> bool:
    """Whether each is some of a period's days over all of them, as no share that was measured or typed is."""
    distinct = np.unique(shares)
    days = distinct[:2000, None] * np.arange(1, _LONGEST_PERIOD + 1)
    typed = np.allclose(distinct, distinct.round(4), rtol=0, atol=1e-12)
    return bool((np.abs(days - days.round()) < 1e-6).any(axis=1).all()) and not typed


def add_share(table: Table) -> None:
    """Keep the share of each reading's days that were really read. A user's own `share` is left alone."""
    if SHARE not in table.source or SHARE in table.frame or SHARE in table.groups:
        return
    shares = pd.to_numeric(table.source[SHARE].iloc[table.frame.index], errors="coerce").to_numpy(float)
    ours = table.source.attrs.get("saved") or _counts_days(shares)
    if ours and ((shares > 0) & (shares <= 1)).all() and np.median(shares) >= 0.75:
        table.frame[SHARE] = shares
        table.log.note(
            f"The column {SHARE!r} is taken for the share of days that were read, as aggregate gives it."
        )


def season_of(table: Table) -> str | None:
    """The days that were summed, such as "11-01 to 03-31"."""
    source = table.source
    days = source[SEASON_DAYS].unique() if SEASON_DAYS in source else [source.attrs.get("season")]
    return days[0] if len(days) == 1 and isinstance(days[0], str) else None
