"""The gauges against a gridded product."""

import numpy as np
from matplotlib.figure import Figure

from bayes_misalign.core.errors import InputError, first_few
from bayes_misalign.core.projection import Effect, Projection
from bayes_misalign.field.kriged.model import Field
from bayes_misalign.reporting.plots.style import BLUE, GREY, RED, new_figure, styled
from bayes_misalign.study.stand_in import product_at_gauges, product_names, raw_readings
from bayes_misalign.study.study import Study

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
