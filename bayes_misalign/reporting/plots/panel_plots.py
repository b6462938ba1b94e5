"""The lasting part of a field."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_misalign.core.errors import InputError
from bayes_misalign.field.fit.variogram import Bins, lag_vectors, semivariance
from bayes_misalign.field.kriged.model import Field
from bayes_misalign.field.predict.dense import GaugeEffects
from bayes_misalign.reporting.plots.field_plots import as_map, distance_label
from bayes_misalign.reporting.plots.style import BLUE, GREY, new_figure, styled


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
    if (lasting := GaugeEffects.of(field)) is None:
        raise InputError(f"The field {field.term} has no lasting part.")
    figure, (chart, lags) = new_figure(10, 4, 1, 2, width_ratios=[1.4, 1])
    effects = lasting.values - lasting.values.mean()
    places = field.stations.frame.unwrapped(field.stations.gauge_raw)
    reach = np.quantile(np.abs(effects), 0.98)
    size = min(30.0, 20_000 / len(effects))
    dots = chart.scatter(
        *places.T, size, effects, cmap="RdBu_r", vmin=-reach, vmax=reach, edgecolors=GREY, linewidths=0.3
    )
    figure.colorbar(dots, label=f"Lasting part of {field.term}", extend="both", shrink=0.8)
    as_map(chart, field)
    table = lasting.variogram(Bins(np.linspace(0, field.stations.diameter / 3, 16)))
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


@styled
def plot_availability(table: pd.DataFrame) -> Figure:
    """Draw which gauges reported when, and how completely.

    Parameters
    ----------
    table : DataFrame
        What `aggregate` returned.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(table, pd.DataFrame) or not {"year", "share"} <= set(table.columns):
        raise InputError("plot_availability takes the table that aggregate returned.")
    part, parts = next(
        ((name, count) for name, count in (("month", 12), ("week", 53)) if name in table), (None, 1)
    )
    time = table["year"].astype(int) * parts + (table[part].astype(int) - 1 if part else 0)
    shares = table["share"].astype(float).groupby([table.iloc[:, 0], time]).first().unstack()
    shares = shares.reindex(columns=range(time.min(), time.max() + 1))
    read = shares.notna().to_numpy()
    order = np.lexsort((-read.sum(axis=1), read.argmax(axis=1)))
    edges = (np.array([time.min(), time.max() + 1]) - 0.5 * (part is None)) / parts
    figure, (axis,) = new_figure(7.5, 4.5)
    picture = axis.imshow(
        100 * shares.to_numpy()[order],
        aspect="auto",
        interpolation="nearest",
        extent=(*edges, len(shares), 0),
        cmap="viridis_r",
        vmin=50,
        vmax=100,
    )
    figure.colorbar(picture, ax=axis, label="Days read (%); white: too few, or none")
    axis.set(
        xlabel="Year", ylabel="Gauges, by their first period", title=f"When {len(shares):,} gauges reported"
    )
    axis.locator_params(integer=True)
    axis.grid(False)
    return figure
