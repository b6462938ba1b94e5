"""Plots of slopes: their intervals, their periods, and the outcome against them."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.stats import gaussian_kde

from bayes_misalign.core.errors import InputError
from bayes_misalign.core.options import check_count
from bayes_misalign.estimate.intervals import reported_draws
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.inference.regression import Family, Regression, usable_rows
from bayes_misalign.reporting.plots.style import BLUE, GREY, KINDS, line_style, new_figure, styled
from bayes_misalign.reporting.tables import distinct_names, gather, short_terms
from bayes_misalign.study.study import Study

# Every method's answer in one picture.

Truth = float | dict[str, float] | None


def _terms(estimates: list[Estimate]) -> list[str]:
    return list(dict.fromkeys(term for item in estimates for term in item.terms))


def slope_label(estimates: list[Estimate], term: str) -> str:
    """An axis label for a slope, with its unit."""
    outcomes = {item.outcome for item in estimates}
    name = short_terms(_terms(estimates))[term]
    return f"Slope ({outcomes.pop() if len(outcomes) == 1 else 'outcome'} per unit of {name})"


def _true_value(truth: Truth, term: str) -> float | None:
    return truth.get(term) if isinstance(truth, dict) else truth


@styled
def plot_forest(*estimates: Estimate, level: float = 0.95, truth: Truth = None) -> Figure:
    """Draw every method's interval, with frequentist, quasi-posterior and posterior ones told apart.

    Parameters
    ----------
    *estimates : Estimate
    level : float
    truth : float or dict, optional
        A reference value to mark, or one for each term.

    Returns
    -------
    matplotlib.figure.Figure
    """
    items = gather(estimates)
    terms = _terms(items)
    tables = [item.summary(level) for item in items]
    figure, axes = new_figure(7.5, len(terms) * (0.9 + 0.36 * len(items)) + 0.5, len(terms))
    for axis, term in zip(axes, terms, strict=True):
        rows = [
            (i, item, table.loc[term])
            for i, (item, table) in enumerate(zip(items, tables, strict=True))
            if term in table.index
        ]
        marked = _true_value(truth, term)
        values = np.array(
            [
                *(v for _, _, row in rows for v in row[["estimate", "lower", "upper"]]),
                np.nan if marked is None else marked,
            ]
        )
        low = values[np.isfinite(values)].min()
        high = values[np.isfinite(values)].max()
        margin = 0.08 * (high - low) or 1.0
        for index, item, row in rows:
            colour, marker = KINDS[item.kind]
            ends = np.clip([row["lower"], row["upper"]], low - margin, high + margin)
            axis.plot(
                ends,
                [index, index],
                color=colour,
                linewidth=2,
                linestyle="-" if np.isfinite(row["lower"]) else ":",
            )
            axis.plot(row["estimate"], index, marker, color=colour, markersize=7)
            if np.isinf(row["lower"]):
                axis.annotate(
                    "unbounded", (row["estimate"], index), (8, 4), textcoords="offset points", fontsize=8
                )
        if marked is not None:
            axis.axvline(marked, color=GREY, linestyle="--", linewidth=1)
        axis.set_yticks(
            range(len(items)), [textwrap.fill(name, 36) for name in distinct_names(items, "label")]
        )
        axis.set(
            xlim=(low - margin, high + margin), ylim=(len(items) - 0.5, -0.5), xlabel=slope_label(items, term)
        )
        axis.grid(axis="x", alpha=0.25)
        axis.locator_params(axis="x", nbins=5)
    kinds = [kind for kind in KINDS if any(item.kind == kind for item in items)]
    handles = [Line2D([], [], color=KINDS[kind][0], marker=KINDS[kind][1], label=kind) for kind in kinds]
    handles += [Line2D([], [], color=GREY, linestyle="--", label="true value")] * (truth is not None)
    figure.legend(handles=handles, loc="outside lower center", ncols=4)
    axes[0].set_title(f"Estimates and {100 * level:g}% intervals")
    return figure


@styled
def plot_densities(*estimates: Estimate, truth: Truth = None) -> Figure:
    """Overlay the slopes' bootstrap, quasi-posterior and posterior densities.

    Parameters
    ----------
    *estimates : Estimate
        Those without draws are passed over.
    truth : float or dict, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    items = [item for item in gather(estimates) if item.has_draws]
    if not items:
        raise InputError("None of these estimates has draws. Use the bootstrap or a sampler.")
    terms = _terms(items)
    figure, axes = new_figure(7.5, 2.9 * len(terms) + 0.5, len(terms))
    for axis, term in zip(axes, terms, strict=True):
        for index, (item, name) in enumerate(zip(items, distinct_names(items, "label"), strict=True)):
            if term in item.terms:
                draws = reported_draws(item.group())[0].sel(term=term).values.ravel()
                low, high = np.quantile(draws, [0.001, 0.999])
                grid = np.linspace(low - 0.1 * (high - low), high + 0.1 * (high - low), 200)
                axis.plot(grid, gaussian_kde(draws)(grid), label=name, **line_style(index))
        if (marked := _true_value(truth, term)) is not None:
            axis.axvline(marked, color=GREY, linewidth=1, label="true value")
        axis.set(xlabel=slope_label(items, term), ylabel="Density", ylim=(0, None))
        axis.locator_params(axis="x", nbins=6)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


# Each period's slope, and its weight.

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


# The outcome against its regressors.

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
