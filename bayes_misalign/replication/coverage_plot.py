"""The picture of the coverage experiment."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_misalign.reporting.plots.style import COLOURS, GREY, MARKERS, new_figure, styled

_SHOWN = ["Krige, naive", "Krige, field", "Min. distance", "ABC", "Krige-GLS", "Posterior"]


@styled
def plot_coverage(table: pd.DataFrame) -> Figure:
    """Draw each method's coverage in each design, with two Monte Carlo errors."""
    designs = list(table["design"].unique())
    figure, (axis,) = new_figure(8, 1.4 + 0.36 * len(designs))
    axis.axvline(95, color=GREY, linewidth=0.8)
    for index, method in enumerate(name for name in _SHOWN if name in set(table["method"])):
        own = table[table["method"] == method]
        rows = np.array([designs.index(name) for name in own["design"]]) + 0.14 * (index - 2.5)
        style = {"fmt": MARKERS[index], "color": [GREY, *COLOURS][index], "markersize": 4.5, "linewidth": 1}
        axis.errorbar(100 * own["coverage"], rows, xerr=200 * own["coverage_mc"], label=method, **style)
    axis.set_yticks(range(len(designs)), designs)
    axis.set_yticks(np.arange(len(designs)) + 0.5, minor=True)
    axis.grid(axis="y", which="minor", alpha=0.4)
    axis.tick_params(axis="y", which="minor", length=0)
    axis.set(ylim=(len(designs) - 0.5, -0.5), xlabel="95% intervals that cover the true slope (%)")
    figure.legend(loc="outside upper center", ncols=3)
    return figure
