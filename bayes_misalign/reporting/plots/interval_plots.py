"""Every method's answer in one picture."""

import textwrap

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.stats import gaussian_kde

from bayes_misalign.core.errors import InputError
from bayes_misalign.estimate.intervals import reported_draws
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.reporting.plots.style import GREY, KINDS, line_style, new_figure, styled
from bayes_misalign.reporting.tables.tables import distinct_names, gather
from bayes_misalign.reporting.tables.term_labels import short_terms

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
