"""The lasting part of a field."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from bayes_misalign.core.errors import InputError
from bayes_misalign.field.model import Field
from bayes_misalign.field.variogram import Bins, empirical_variogram, lag_vectors, semivariance
from bayes_misalign.reporting.field_plots import as_map, distance_label
from bayes_misalign.reporting.style import BLUE, GREY, new_figure, styled


@styled
def plot_lasting(field: Field) -> Figure:
    """Map each gauge's lasting effect, beside those effects' variogram and the fitted one.

    Parameters
    ----------
    field : Field

    Returns
    -------
    matplotlib.figure.Figure
    """
    if (lasting := field.lasting) is None:
        raise InputError(f"The field {field.term} has no lasting part.")
    figure, (chart, lags) = new_figure(10, 4, 1, 2, width_ratios=[1.4, 1])
    effects, places = (
        lasting.effects - lasting.effects.mean(),
        field.stations.frame.unwrapped(field.stations.gauge_raw),
    )
    reach, size = np.quantile(np.abs(effects), 0.98), min(30.0, 20_000 / len(effects))
    dots = chart.scatter(
        *places.T, size, effects, cmap="RdBu_r", vmin=-reach, vmax=reach, edgecolors=GREY, linewidths=0.3
    )
    figure.colorbar(dots, label=f"Lasting part of {field.term}", extend="both", shrink=0.8)
    as_map(chart, field)
    block, some = lasting.kriger.block, slice(None, None, len(effects) // 3000 + 1)
    block = replace(
        block, points=block.points[some], values=effects[some], trend=np.ones((len(effects[some]), 1))
    )
    table = empirical_variogram([block], Bins(np.linspace(0, field.stations.diameter / 3, 16)))
    grid = np.linspace(0, field.stations.diameter / 3, 200)[1:]
    lags.plot(table["distance"], table["semivariance"], "o", color="black", markersize=4, label="empirical")
    lags.plot(grid, semivariance(lasting.covariance, lag_vectors(grid, 0.0)), color=BLUE, label="fitted")
    lags.set(
        xlabel=distance_label(field),
        ylabel=f"Semivariance ({field.term}, squared)",
        xlim=(0, None),
        ylim=(0, None),
    )
    lags.legend(loc="lower right")
    return figure
