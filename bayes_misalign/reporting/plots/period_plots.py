"""Each period's slope, and its weight."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_misalign.core.errors import InputError
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.reporting.plots.style import GREY, KINDS, new_figure, styled
from bayes_misalign.reporting.tables.tables import distinct_names, gather

_MOST_TERMS = 12
_TICKS = 5


def _draw(axis: Any, estimate: Estimate, term: str, level: float) -> pd.DataFrame:
    table = estimate.by_period(term)
    row = estimate.summary(level).loc[term]
    colour = KINDS[estimate.kind][0]
    position = np.arange(len(table))
    if np.isfinite(row["lower"]):
        axis.axhspan(row["lower"], row["upper"], color=colour, alpha=0.15, linewidth=0)
    axis.axhline(row["estimate"], color=colour, linewidth=1)
    areas = 1200 * table["weight"].clip(lower=0) * max(len(table) / 200, 1) ** 0.5
    axis.scatter(position, table["slope"], areas, color=colour, alpha=0.6, linewidths=0)
    pull = (table["without"] - row["estimate"]).abs().fillna(0.0).to_numpy()
    for at in np.argsort(pull)[-2:]:
        point = (at, table["slope"].iloc[at])
        offset = (0, 3 + np.sqrt(areas.iloc[at]) / 2)
        axis.annotate(table.index[at], point, offset, textcoords="offset points", fontsize=8, ha="center")
    ticks = np.unique(np.linspace(0, len(table) - 1, _TICKS).round().astype(int))
    labels = [str(label) for label in table.index[ticks]]
    axis.set_xticks(ticks, labels, fontsize=9, rotation=20 * (max(map(len, labels)) > 7))
    return table


def _limits(table: pd.DataFrame) -> tuple[float, float]:
    """The range of the slopes that have all but a sliver of the weight; the rest can be wild."""
    ordered = table.dropna(subset="slope").sort_values("slope")
    share = ordered["weight"].cumsum() / ordered["weight"].sum()
    low, high = ordered["slope"].iloc[np.searchsorted(share, [0.005, 0.995])]
    margin = 0.15 * (high - low) or 1.0
    return low - margin, high + margin


@styled
def plot_periods(*estimates: Estimate, term: str | None = None, level: float = 0.95) -> Figure:
    """Draw each period's own slope as a dot, whose area is its weight, over the estimate's interval.

    Parameters
    ----------
    *estimates : Estimate
        Each gets a column, so that the unweighted and the efficient fit can be compared.
    term : str, optional
        By default the first twelve slopes.
    level : float

    Returns
    -------
    matplotlib.figure.Figure
        The two periods that move the estimate most are named.
    """
    items = gather(estimates)
    terms = items[0].terms[:_MOST_TERMS] if term is None else [items[0].term_named(term)]
    if any(len(item.by_period(terms[0])) < 2 for item in items):
        raise InputError("There is only one period to draw.")
    width = 3.6 * len(items) + 2.4 * (len(items) == 1) + 0.8
    figure, axes = new_figure(width, 2.3 * len(terms) + 0.9, len(terms), len(items), sharey="row")
    for name, row in zip(terms, axes.reshape(len(terms), -1), strict=True):
        tables = [_draw(axis, item, name, level) for axis, item in zip(row, items, strict=True)]
        row[0].set(ylabel=f"Slope of {name}", ylim=_limits(pd.concat(tables)))
        for axis in row:
            axis.axhline(0, color=GREY, linewidth=0.5)
    for axis, label in zip(axes, distinct_names(items, "label"), strict=False):
        axis.set_title(textwrap.fill(label, 40))
    figure.supxlabel(
        f"A dot's area is its period's weight; the band is the {100 * level:g}% interval", fontsize=9
    )
    return figure
