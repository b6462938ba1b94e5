"""The lasting part of a field."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_misalign.core.errors import InputError, first_few
from bayes_misalign.core.projection import Effect, Projection
from bayes_misalign.field.dense import GaugeEffects
from bayes_misalign.field.kriged import Field
from bayes_misalign.field.variogram import Bins, lag_vectors, semivariance
from bayes_misalign.reporting.plots.field_plots import as_map, as_variogram
from bayes_misalign.reporting.plots.style import BLUE, GREY, RED, new_figure, styled
from bayes_misalign.study.stand_in import product_at_gauges, product_names, raw_readings
from bayes_misalign.study.study import Study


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
    as_variogram(lags, field)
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


# The gauges against a gridded product.

_MOST_POINTS = 5_000


def _within(columns: np.ndarray, groupings: list[np.ndarray]) -> np.ndarray:
    ones = np.ones((len(columns), 1))
    effects = []
    for labels, codes in (np.unique(own, return_inverse=True) for own in groupings):
        effects.append(Effect("", codes, [""] * len(labels), ones))
    return Projection(effects, ones, ones[:, 0])(columns)


@styled
def plot_product(source: Field | Study, product: str | None = None) -> Figure:
    """Draw the gauges' readings against a product: as they are, and within places and periods.

    The second slope is about the factor by which the product alone would shrink the slope of a regression
    with place and period effects.

    Parameters
    ----------
    source : Field or Study
    product : str, optional
        A grid or a variable of the trend. By default the one that changes over time.

    Returns
    -------
    matplotlib.figure.Figure
    """
    study = source if isinstance(source, Study) else None
    fields: list[Field] = source.kriged_fields("plot_product") if isinstance(source, Study) else [source]
    field = next((own for own in fields if product in own.stations.trend_variables), fields[0])
    names = [product] if product else product_names(field, study)
    if len(names) != 1 or (values := product_at_gauges(field, names[0], study)) is None:
        known = first_few(dict.fromkeys([*field.stations.trend_variables, *field.grids])) or "none"
        raise InputError(f"Name a grid or a trend variable of {field.term} as the product. It has {known}.")
    stations = field.stations
    kept = np.isfinite(values)
    columns = np.column_stack([values, raw_readings(field)])[kept]
    panels = {"As read": columns}
    if len(stations.calendar) > 1:
        groupings = [stations.gauge[kept], stations.period_of_reading[kept]]
        panels["Within places and periods"] = _within(columns, groupings)
    figure, axes = new_figure(4.2 * len(panels) + 0.5, 4.2, 1, len(panels))
    for axis, (title, own) in zip(axes, panels.items(), strict=True):
        (variance, product_moment), (_, spread) = np.cov(own.T)
        axis.plot(
            *own[:: len(own) // _MOST_POINTS + 1].T,
            ".",
            color=BLUE,
            markersize=3,
            alpha=0.35,
            rasterized=True,
        )
        axis.axline((0, 0), slope=1, color=GREY, linestyle=":", label="slope 1")
        if variance > 1e-12 * columns[:, 0].var() and spread > 0:
            slope = product_moment / variance
            fit = product_moment**2 / variance / spread
            axis.axline(own.mean(axis=0), slope=slope, color=RED, label=f"slope {slope:.2f}, R² {fit:.2f}")
        axis.set(
            title=title, xlabel=names[0], ylabel=f"{stations.transform.variable or field.term} at the gauges"
        )
        axis.legend(loc="upper left")
    return figure
