"""Checks of the field, and of how the outcomes lie in it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import ndtri

from bayes_misalign.core.arrays import chunks
from bayes_misalign.core.errors import InputError
from bayes_misalign.core.options import check_count
from bayes_misalign.data.table import TableLike
from bayes_misalign.field.checks import alternatives
from bayes_misalign.field.dense import DensePeriod
from bayes_misalign.field.domain import SpatialField
from bayes_misalign.field.kriged import Field
from bayes_misalign.field.variogram import Bins
from bayes_misalign.inference.regression import Regression
from bayes_misalign.reporting.plots.style import BLUE, GREY, MARKERS, RED, line_style, new_figure, styled
from bayes_misalign.study.linear import Covariate
from bayes_misalign.study.study import Study

_MOST_POINTS = 20_000


def _thinned(values: np.ndarray) -> np.ndarray:
    return values[:: max(1, len(values) // _MOST_POINTS)]


def as_map(axis: Any, field: SpatialField) -> None:
    """Label an axis with the stations' coordinates, at their true aspect."""
    coordinates = field.domain.coordinates
    if coordinates.geographic:
        aspect = 1 / max(np.cos(np.radians(np.median(field.domain.landmarks[:, 1]))), 0.2)
        axis.set(xlabel="Longitude (degrees east)", ylabel="Latitude (degrees north)", aspect=aspect)
    else:
        first, second = (f"{name} ({coordinates.unit})" for name in coordinates.columns)
        axis.set(xlabel=first, ylabel=second, aspect=1)


def distance_label(field: Field) -> str:
    """An axis label with the field's unit."""
    return f"Distance ({field.stations.coordinates.unit})"


def as_variogram(axis: Any, field: Field) -> None:
    """Label an axis of semivariances."""
    axis.set(xlabel=distance_label(field), ylabel=f"Semivariance ({field.term}, squared)")
    axis.set(xlim=(0, None), ylim=(0, None))
    axis.legend(loc="lower right")


def _chosen_period(field: Field, period: object) -> tuple[int, str]:
    """The given period, or the one with most stations, and words for a title."""
    position = (
        int(field.stations.readings.counts.argmax()) if period is None else field.period_position(period)
    )
    return (
        position,
        f", {field.stations.period} {field.stations.periods[position]}" if field.stations.period else "",
    )


def _networks(study: Study) -> dict[str, Covariate]:
    """One covariate for each set of gauges, named by all the fields that were read there."""
    groups: dict[bytes, list[Covariate]] = {}
    for own in study.covariates:
        groups.setdefault(own.field.stations.gauge_raw.tobytes(), []).append(own)
    return {", ".join(own.field.term for own in group): group[0] for group in groups.values()}


def _draw_polygons(axis: Any, study: Study) -> None:
    import shapely
    from matplotlib.collections import LineCollection

    source = study.table.places or study.table
    shapes = source.source.geometry.to_numpy()[source.frame.index]
    rings = shapely.get_rings(shapely.get_parts(shapely.from_wkb(pd.unique(shapely.to_wkb(shapes)))))
    lines = [study.field.domain.frame.unwrapped(shapely.get_coordinates(ring)) for ring in rings]
    axis.add_collection(LineCollection(lines, colors="#aaaaaa", linewidths=0.4, zorder=0))


@styled
def plot_sites(study: Study) -> Figure:
    """Map the stations and the outcome sites, with their polygons if they have any.

    Parameters
    ----------
    study : Study

    Returns
    -------
    matplotlib.figure.Figure
    """
    figure, (axis,) = new_figure(6.5, 5)
    layers = [(f"{terms} stations", own.field.stations.raw) for terms, own in _networks(study).items()]
    layers.append(("outcome sites", study.raw))
    if study.imputation.support.shapes is not None:
        _draw_polygons(axis, study)
    for index, (name, raw) in enumerate(layers):
        places = np.unique(raw, axis=0)
        size = min(16.0, 12_000 / len(places) + 1)
        colour = line_style(index)["color"]
        label = f"{name} ({len(places):,})"
        marker = "x" if name == "outcome sites" else MARKERS[index % len(MARKERS)]
        axis.scatter(
            *study.field.domain.frame.unwrapped(_thinned(places)).T,
            size,
            colour,
            marker=marker,
            linewidths=0.9,
            label=label,
        )
    as_map(axis, study.field)
    figure.legend(loc="outside lower center", ncols=3)
    return figure


@styled
def plot_station_distances(study: Study) -> Figure:
    """Draw how far outcomes are from their nearest and fifth nearest station, beside the field's range.

    Parameters
    ----------
    study : Study

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not study.covariates:
        study.kriged_fields("plot_station_distances")
    figure, axes = new_figure(6.5, 3.6 * len(study.covariates), len(study.covariates))
    for axis, covariate in zip(axes, study.covariates, strict=True):
        field = covariate.field
        sites = covariate.sites
        gaps = np.vstack(
            [field.stations.readings.nearest(t, sites.points[at], [1, 5])[0] for t, at in sites.by_period()]
        )
        for index, name in enumerate(("nearest", "fifth nearest")):
            values = _thinned(np.sort(gaps[sites.of_row, index]))
            label = f"{name} (median {np.median(values):.3g})"
            axis.step(values, np.linspace(0, 100, len(values)), label=label, **line_style(index))
        axis.axvline(
            field.covariance.range, color=GREY, linestyle=":", label=f"range ({field.covariance.range:.3g})"
        )
        axis.set(
            xlabel=f"{distance_label(field)} to a station of {field.term}", ylabel="Outcomes within it (%)"
        )
        # A range far beyond the region would squeeze the curves against the axis.
        axis.set_xlim(0, min(axis.get_xlim()[1], 3 * values[np.isfinite(values)].max(initial=0.0) or np.inf))
        axis.legend(loc="best")
    return figure


@styled
def plot_distribution(field: Field) -> Figure:
    """Draw a histogram and a normal QQ plot of the readings less their trend.

    Parameters
    ----------
    field : Field

    Returns
    -------
    matplotlib.figure.Figure
    """
    values = np.sort(field.residuals)
    figure, (histogram, quantiles) = new_figure(8, 3.4, 1, 2)
    name = (
        f"{field.term} less its {'trend' if len(field.stations.design.names) > 1 else 'mean'}"
        + " and lasting part" * field.has_lasting
    )
    histogram.hist(
        values, bins=min(60, int(np.sqrt(len(values))) + 5), color=BLUE, edgecolor="white", linewidth=0.3
    )
    histogram.set(xlabel=name, ylabel="Readings (count)")
    normal = ndtri((np.arange(len(values)) + 0.5) / len(values))
    quantiles.plot(_thinned(normal), _thinned(values), ".", color=BLUE, markersize=4)
    quantiles.axline((0, values.mean()), slope=values.std(), color=GREY, linestyle="--", linewidth=1)
    quantiles.set(xlabel="Normal quantile (standard deviations)", ylabel=name)
    return figure


@styled
def plot_variogram(
    field: Field,
    *,
    families: Sequence[str] | Mapping[str, Field] | None = None,
    bins: int = 15,
    cutoff: float | None = None,
    period: object = None,
) -> Figure:
    """Draw the empirical variogram against the fitted one.

    Parameters
    ----------
    field : Field
    families : list of str, or dict of Field, optional
        Other families to fit and draw, or other fits by name.
    bins, cutoff, period : optional
        As in `Field.variogram`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    table = field.variogram(bins=bins, cutoff=cutoff, period=period)
    others = families if isinstance(families, Mapping) else alternatives(field, families) if families else {}
    figure, (axis,) = new_figure(6.5, 4)
    sizes = 10 + 50 * table["pairs"] / table["pairs"].max()
    axis.scatter(
        table["distance"], table["semivariance"], sizes, "black", label="empirical (area: pairs)", zorder=3
    )
    grid = np.linspace(0, 1.03 * table["distance"].max(), 200)[1:]
    for index, (name, fit) in enumerate({f"as fitted ({field.covariance.family})": field, **others}.items()):
        axis.plot(
            grid,
            fit.semivariance(grid, period=period),
            label=name,
            linewidth=1.3 if index else 2.2,
            **line_style(index),
        )
    as_variogram(axis, field)
    return figure


@styled
def plot_directional_variogram(
    field: Field, *, directions: int = 4, bins: int = 10, cutoff: float | None = None, period: object = None
) -> Figure:
    """Draw the variogram in each direction, to check isotropy.

    Parameters
    ----------
    field : Field
    directions, bins, cutoff, period : optional
        As in `Field.variogram`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    table = field.variogram(
        bins=bins, cutoff=cutoff, directions=check_count("directions", directions, 2), period=period
    )
    figure, axes = new_figure(
        7.5, 2.5 * -(-directions // 2) + 0.4, -(-directions // 2), 2, sharex=True, sharey=True
    )
    grid = np.linspace(0, 1.03 * table["distance"].max(), 200)[1:]
    for axis, (direction, own) in zip(axes, table.groupby("direction"), strict=False):
        axis.plot(own["distance"], own["semivariance"], "o", color="black", markersize=4, label="empirical")
        axis.plot(grid, field.semivariance(grid, direction, period), color=BLUE, label="fitted")
        axis.set(title=f"{direction:g}° from north")
    axes[0].set(xlim=(0, None), ylim=(0, None))
    axes[0].legend(loc="lower right")
    figure.supxlabel(distance_label(field), fontsize=10)
    figure.supylabel(f"Semivariance ({field.term}, squared)", fontsize=10)
    return figure


def cross_covariance(study: Study, bins: int, cutoff: float | None) -> pd.DataFrame:
    """Mean products of outcomes and readings by lag, and what the two-step fit implies."""
    sites = study.only_covariate("The cross-covariance plot").sites
    field = study.field
    lags = Bins(np.linspace(0, cutoff or field.stations.diameter / 3, check_count("bins", bins) + 1))
    regression = Regression(study.linear, study.regressors)
    # The Kriged value carries all of the field's covariance with the stations, so its own products
    # with them are the fit, with the same projections removed.
    columns = np.column_stack([regression.y, regression.y - regression.residuals])
    tables = []
    for term, modifier in zip(study.terms, study.linear.modifiers.T, strict=True):
        loading = study.linear.loading(sites, modifier)
        sums = np.zeros((4, len(lags)))
        at_sites = loading.T @ columns
        weight = (loading**2).sum(axis=0)
        for period, at in sites.by_period():
            dense = DensePeriod(field, period)
            readings = dense.detrend(dense.values)
            for rows in chunks(at.stop - at.start, len(dense)):
                index, distances = lags.assign(sites.points[at][rows], dense.points)
                own = weight[at][rows, None]
                products = (column[:, None] * readings for column in at_sites[at][rows].T)
                sums += [
                    lags.total(index, values) for values in (own + 0 * distances, own * distances, *products)
                ]
        filled = sums[0] > 0
        table = pd.DataFrame(
            (sums[1:, filled] / sums[0, filled]).T, columns=["distance", "observed", "fitted"]
        )
        tables.append(table.assign(term=term))
    return pd.concat(tables)


@styled
def plot_cross_covariance(study: Study, *, bins: int = 15, cutoff: float | None = None) -> Figure:
    """Draw the covariance of outcomes with readings by distance, against what Krig-and-regress implies.

    Points that leave the line at some distances mean that one slope does not fit them all.

    Parameters
    ----------
    study : Study
    bins, cutoff : optional
        As in `Field.variogram`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    table = cross_covariance(study, bins, cutoff)
    figure, axes = new_figure(6.5, 3.6 * len(study.terms), len(study.terms))
    for axis, (term, own) in zip(axes, table.groupby("term", sort=False), strict=False):
        axis.axhline(0, color=GREY, linewidth=0.6)
        axis.plot(own["distance"], own["observed"], "o", color="black", markersize=5, label="observed")
        axis.plot(own["distance"], own["fitted"], color=RED, label="slope times Kriged value")
        axis.set(
            xlabel=distance_label(study.field),
            ylabel=f"Covariance\n({study.outcome} × {study.field.term})",
            title=term,
        )
        axis.legend()
    return figure


@styled
def plot_cross_validation(field: Field, *, period: object = None) -> Figure:
    """Map the standardised leave-one-out errors, which should show no pattern.

    Parameters
    ----------
    field : Field
    period : optional
        By default the one with most stations.

    Returns
    -------
    matplotlib.figure.Figure
    """
    position, words = _chosen_period(field, period)
    table = field.cross_validate()
    dense = DensePeriod(field, position)
    z = _thinned(table.loc[table["period"] == field.stations.periods[position], "z"].to_numpy())
    figure, (axis,) = new_figure(6.5, 5)
    places = field.stations.frame.unwrapped(_thinned(field.stations.raw[dense.rows]))
    size = min(34.0, 20_000 / len(z))
    dots = axis.scatter(*places.T, size, z, cmap="RdBu_r", vmin=-3, vmax=3, edgecolors=GREY, linewidths=0.3)
    figure.colorbar(dots, label="Reading less prediction (standard deviations)", extend="both", shrink=0.8)
    as_map(axis, field)
    axis.set_title(f"Leave-one-out errors of {field.term}{words}")
    return figure


@styled
def plot_surface(
    field: Field, *, period: object = None, resolution: int = 80, sites: TableLike | None = None
) -> Figure:
    """Map the Kriged field and its standard deviation.

    Parameters
    ----------
    field : Field
    period : optional
        By default the one with most stations.
    resolution : int
        Grid points along each side.
    sites : DataFrame or path, optional
        Places to draw instead of a grid. A trend in other variables than the coordinates is known only
        there; without them, the map shows the field less that trend.

    Returns
    -------
    matplotlib.figure.Figure
    """
    position, words = _chosen_period(field, period)
    dense = DensePeriod(field, position)
    name = field.term
    stations = field.stations.frame.unwrapped(field.stations.raw[dense.rows])
    figure, axes = new_figure(10, 4.2, 1, 2)
    if sites is None:
        sides = [
            np.linspace(column.min(), column.max(), check_count("resolution", resolution, 2))
            for column in stations.T
        ]
        raw = np.stack(np.meshgrid(*sides), axis=2).reshape(-1, 2)
        usual = field.stations.columns.joined(dense.trend, field.stations.shared[dense.rows]).mean(axis=0)
        trend = np.tile(usual, (len(raw), 1))
        name += " at the average trend" * (trend.shape[1] > 1)
    else:
        where = field.locate(sites)[0]
        if not (own := where.period == position).any():
            raise InputError(
                f"None of the sites is in period {field.stations.periods[position]}. Give period=."
            )
        raw = field.stations.frame.unwrapped(where.raw[own])
        trend = field.stations.columns.joined(where.trend[own], where.shared[own])
    grid = field.stations.sites(np.full(len(raw), position), raw, trend)
    mean = field.mean_at(grid)[grid.of_row]
    variance = field.variance(grid)[grid.of_row]
    panels = (("Kriged", mean, "viridis"), ("Standard deviation of", np.sqrt(variance), "cividis"))
    for axis, (what, values, colours) in zip(axes, panels, strict=True):
        if sites is None:
            image = axis.pcolormesh(
                *sides, values.reshape(resolution, resolution), cmap=colours, rasterized=True
            )
        else:
            image = axis.scatter(*raw.T, 18, values, cmap=colours)
        axis.plot(
            *_thinned(stations).T,
            ".",
            color="white",
            markeredgecolor="black",
            markeredgewidth=0.3,
            markersize=3.5,
        )
        figure.colorbar(image, label=f"{what} {name}", shrink=0.8)
        as_map(axis, field)
    figure.suptitle(f"{field.term}{words}; dots are stations")
    return figure
