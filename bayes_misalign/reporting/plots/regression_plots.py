"""The outcome against its regressors."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_misalign.core.options import check_choice, check_count
from bayes_misalign.inference.regression.families import MEANING, Family, usable_rows
from bayes_misalign.inference.regression.regression import Regression
from bayes_misalign.reporting.plots.style import BLUE, GREY, new_figure, styled
from bayes_misalign.study.study import Study

_MOST_PANELS = 12


def _binned(x: np.ndarray, y: np.ndarray, root_weights: np.ndarray, bins: int) -> np.ndarray:
    """Weighted means of x and y, (2, bins), in groups of equal size. Both come times the root weights."""
    group = pd.Series(x / root_weights).rank(method="first").to_numpy(int) - 1
    group = group * min(bins, len(x)) // len(x)
    return np.array([np.bincount(group, own * root_weights) for own in (x, y)]) / np.bincount(
        group, root_weights**2
    )


@styled
def plot_partial(study: Study, *, family: Family = "gaussian", bins: int = 25) -> Figure:
    """Draw the outcome against each regressor, with the effects, controls and other regressors taken out.

    Parameters
    ----------
    study : Study
        Its first twelve slopes are drawn.
    family : {"gaussian", "poisson", "bernoulli"}
        For counts and binary outcomes, the outcome is on the scale of the link.
    bins : int
        Each dot is the mean of one of this many groups of rows.

    Returns
    -------
    matplotlib.figure.Figure
        The line is Krig-and-regress's slope before any calibration.
    """
    check_choice("family", family, MEANING)
    check_count("bins", bins, 2)
    study = usable_rows(study.without_instruments("plot_partial"), family)
    regression = Regression(study.linear, study.regressors, family=family)
    terms = study.terms[:_MOST_PANELS]
    columns = min(len(terms), 3)
    rows = -(-len(terms) // columns)
    figure, axes = new_figure(3 * columns + 1.5, 2.7 * rows + 0.5, rows, columns)
    for axis, term, x, slope in zip(axes, terms, regression.x_alone.T, regression.beta, strict=False):
        means = _binned(x, slope * x + regression.residuals, regression.working.root_weights, bins)
        axis.plot(*means, "o", color=BLUE, markersize=4)
        axis.axline((0, 0), slope=slope, color=GREY, linewidth=1)
        axis.set(xlabel=term)
        axis.locator_params(nbins=4)
    for axis in axes[len(terms) :]:
        axis.remove()
    figure.supylabel(f"{study.outcome}, all else taken out", fontsize=10)
    return figure
