"""Tables that read a response: on a ratio's scale, by lag, and at its turning point."""

import re
from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import InputError, warn
from bayes_misalign.core.linalg import chunks
from bayes_misalign.core.options import check_choice, finite_numbers
from bayes_misalign.estimate.response import Response
from bayes_misalign.estimate.slopes import Slopes, tails

Scale = Literal["link", "ratio"]
_RATIOS = {"poisson": "rate ratio", "negative_binomial": "rate ratio"}
_RATIOS |= dict.fromkeys(["bernoulli", "binomial", "ordered"], "odds ratio")
_STEPS = 2_001


def ratio_name(family: str, outcome: str) -> str | None:
    """What the exponential of a change is, if it is a ratio of anything."""
    logged = re.fullmatch(r"(?:np\.)?log\(([^()]*(?:\([^()]*\)[^()]*)*)\)", outcome)
    return _RATIOS.get(family) or (f"ratio of {logged[1]}" if logged else None)


def on_scale(table: pd.DataFrame, scale: str, family: str, outcome: str) -> pd.DataFrame:
    """Changes as they are, or as ratios, whose ``se`` is by the delta method."""
    check_choice("scale", scale, ["link", "ratio"])
    if scale == "link":
        return table
    if ratio_name(family, outcome) is None:
        raise InputError(
            f'scale="ratio" needs counts, a binary outcome or a logged one, and this is {outcome}.'
        )
    ratios = {name: np.exp(table[name]) for name in ("estimate", "lower", "upper")}
    return table.assign(**ratios, se=ratios["estimate"] * table["se"])


def naming_lags(table: pd.DataFrame, words: str | None) -> pd.DataFrame:
    """With the lags over its columns when it is printed, and in ``attrs["lags"]``."""
    if words is not None:
        table.columns = table.columns.rename(words)
        table.attrs["lags"] = words
    return table


def changes_by_lag(
    response: Response, at: np.ndarray, reference: float, cumulative: bool
) -> tuple[np.ndarray, pd.Index]:
    """The slopes' columns as each lag moves, or all up to it, while the others stay at the reference."""
    index = pd.MultiIndex.from_product([at, response.lags], names=[response.name, "lag"])
    value, lag = (index.get_level_values(k).to_numpy() for k in range(2))
    moves = np.less_equal if cumulative else np.equal
    columns = response.columns(
        {own: np.append(np.where(moves(own, lag), value, reference), reference) for own in response.lags}
    )
    return columns[:-1] - columns[-1], index if len(at) > 1 else index.droplevel(0)


def _deeper_turn(curve: np.ndarray) -> str:
    """The extreme that lies farther beyond both ends."""
    ends = curve[[0, -1]]
    return "lowest" if ends.min() - curve.min() >= curve.max() - ends.max() else "highest"


def turning_point(
    response: Response,
    slopes: Slopes,
    lags: Sequence[int],
    kind: str,
    within: Sequence[float] | None,
    level: float,
    seed: int,
) -> pd.DataFrame:
    """Where the curve is lowest or highest, and where it is so under each draw of the slopes."""
    check_choice("kind", kind, ["auto", "lowest", "highest"])
    ends = finite_numbers("within", response.span[::2] if within is None else within)
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise InputError(f"within is a lower and a higher value, not {within!r}.")
    values = np.linspace(ends[0], ends[1], _STEPS)
    columns = response.changes(values, values[0], lags)
    kind = _deeper_turn(columns @ slopes.estimate) if kind == "auto" else kind
    columns = columns if kind == "lowest" else -columns
    draws = slopes.sample(seed)
    found = np.concatenate([(draws[some] @ columns.T).argmin(axis=1) for some in chunks(len(draws), _STEPS)])
    best = int((columns @ slopes.estimate).argmin())
    if best in (0, _STEPS - 1):
        warn(
            f"The response to {response.name} is {kind} at an end of {ends[0]:.4g} to {ends[1]:.4g}, so that "
            "is no turning point."
        )
    lower, upper = np.quantile(values[found], tails(level))
    row = {"estimate": values[best], "se": values[found].std(), "lower": lower, "upper": upper}
    row["at_an_end"] = np.isin(found, [0, _STEPS - 1]).mean()
    return pd.DataFrame(row, pd.Index([kind], name=response.name))
