"""Pictures of the chains."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from bayes_misalign.core.arrays import sum_by
from bayes_misalign.core.arviz_compat import draw_plot, to_groups
from bayes_misalign.core.errors import InputError
from bayes_misalign.core.options import check_choice, check_level
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.reporting.plots.style import (
    BLUE,
    GREEN,
    GREY,
    RED,
    Plot,
    line_style,
    log_axis,
    new_figure,
    styled,
)
from bayes_misalign.reporting.tables import scalar_draws
from bayes_misalign.study.study import Study


def _through_arviz(kind: str, estimate: Estimate, var_names: Sequence[str] | None) -> Figure:
    import matplotlib.pyplot as plt

    draws = scalar_draws(estimate, var_names)
    unit = estimate.settings["distance_unit"]
    if kind == "pair" and len(draws.data_vars) < 2:
        raise InputError("A pair plot needs at least two variables.")
    draws = draws.rename({name: f"{name} ({unit})" for name in ("range", "error_range") if name in draws})
    if kind == "pair":
        # ArviZ refuses more than 40 panels.
        draws = draws[list(draws.data_vars)[: None if var_names else 6]]
        draws = draws.isel(draw=slice(None, None, max(1, draws.sizes["draw"] // 500)))
    figure = draw_plot(kind, draws)
    # As with our own plots, the caller owns the figure, and a notebook shows it once.
    plt.close(figure)
    figure.__class__ = Plot
    figure.set_layout_engine("constrained")
    figure.suptitle(estimate.label)
    return figure


@styled
def plot_trace(estimate: Estimate, *, var_names: Sequence[str] | None = None) -> Figure:
    """Draw each chain's density and trace, through ArviZ.

    Parameters
    ----------
    estimate : Estimate
    var_names : list of str, optional
        By default the slopes and the scalar parameters.

    Returns
    -------
    matplotlib.figure.Figure
    """
    return _through_arviz("trace", estimate, var_names)


@styled
def plot_rank(estimate: Estimate, *, var_names: Sequence[str] | None = None) -> Figure:
    """Draw the chains' ranks, which are uniform if they agree. Arguments as in `plot_trace`."""
    return _through_arviz("rank", estimate, var_names)


@styled
def plot_autocorr(estimate: Estimate, *, var_names: Sequence[str] | None = None) -> Figure:
    """Draw the autocorrelation by lag. Arguments as in `plot_trace`."""
    return _through_arviz("autocorr", estimate, var_names)


@styled
def plot_pair(estimate: Estimate, *, var_names: Sequence[str] | None = None) -> Figure:
    """Draw each pair of parameters; for ABC this is the accepted region. Arguments as in `plot_trace`."""
    return _through_arviz("pair", estimate, var_names)


def acceptance_name(estimate: Estimate) -> str | None:
    """What our steps, PyMC's NUTS or nutpie call the acceptance rate among a result's statistics."""
    stats = estimate.group("sample_stats") if estimate.has_group("sample_stats") else {}
    return next((name for name in ("accepted", "acceptance_rate", "mean_tree_accept") if name in stats), None)


@styled
def plot_acceptance(estimate: Estimate) -> Figure:
    """Draw the acceptance rate by chain, and over time.

    Parameters
    ----------
    estimate : Estimate
        From any of the samplers.

    Returns
    -------
    matplotlib.figure.Figure
    """
    stats = estimate.group("sample_stats")
    if (name := acceptance_name(estimate)) is None:
        raise InputError(f"{estimate.label} records no acceptance rate.")
    accepted = stats[name].values.astype(float)
    window = max(5, accepted.shape[1] // 10)
    figure, (bars, running) = new_figure(8.5, 3.2, 1, 2, width_ratios=[1, 2.5], sharey=True)
    for chain, values in enumerate(accepted):
        bars.bar(chain, 100 * values.mean(), color=line_style(chain)["color"])
        running.plot(
            100 * pd.Series(values).rolling(window).mean(),
            linewidth=1,
            label=f"chain {chain}",
            **line_style(chain),
        )
    bars.set(xticks=range(len(accepted)), xlabel="Chain", ylabel="Proposals accepted (%)", ylim=(0, 103))
    running.set(xlabel=f"Draw (mean of the last {window})")
    running.legend(ncols=4, loc="lower center")
    figure.suptitle(estimate.label)
    return figure


@styled
def plot_xi_sweep(sweep: pd.DataFrame) -> Figure:
    """Draw the interval, acceptance and ESS against xi, marking the calibrated value and the paper's.

    Parameters
    ----------
    sweep : DataFrame
        From `sweep_xi`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    terms = sweep["term"].unique()
    once = sweep.drop_duplicates("xi")
    figure, axes = new_figure(7.5, 2.1 * (len(terms) + 2), len(terms) + 2, sharex=True)
    for axis, term in zip(axes, terms, strict=False):
        own = sweep[sweep["term"] == term]
        label = f"{100 * own['level'].iloc[0]:g}% equal-tailed interval"
        axis.fill_between(
            own["xi"], own["lower"], own["upper"], color=BLUE, alpha=0.25, linewidth=0, label=label
        )
        axis.plot(own["xi"], own["estimate"], "o-", color=BLUE, markersize=4, label="mean")
        axis.set_ylabel(f"Slope of {term}")
    axes[-2].plot(once["xi"], 100 * once["acceptance"], "o-", color=GREY, markersize=4)
    axes[-2].set(ylabel="Accepted (%)", ylim=(0, 100))
    axes[-1].plot(once["xi"], once["ess"], "o-", color=GREY, markersize=4)
    axes[-1].set(
        ylabel="Bulk ESS (draws)",
        ylim=(0, None),
        xscale="log",
        xlabel="Tolerance xi (share of the least distance)",
    )
    axes[-1].set_xticks([float(f"{xi:.1g}") for xi in np.geomspace(once["xi"].min(), once["xi"].max(), 5)])
    log_axis(axes[-1].xaxis)
    for mark, name, colour, dashes in (
        ("calibrated", "calibrated", GREEN, "--"),
        ("paper", "the paper's", RED, ":"),
    ):
        for xi in once.loc[once["mark"] == mark, "xi"]:
            for axis in axes:
                axis.axvline(xi, color=colour, linestyle=dashes, label=f"{name}: {xi:.2g}")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


# Predictive checks of a user's own model.

_RANKS = np.array([1, 2, 4, 8, 16, 32])
_MOST_REPLICATES = 400


def neighbour_correlations(study: Study, outcomes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By rank of neighbour: the median distance, and the residuals' correlation, (ranks, outcomes)."""
    imputation = study.imputation
    cells = imputation.cells
    x = study.linear.residualize(study.regressors)
    residuals = study.linear.residualize(outcomes)
    residuals = sum_by(imputation.of_row, residuals - x @ np.linalg.lstsq(x, residuals)[0], len(cells))
    ranks = _RANKS[np.median(np.bincount(cells.period)[cells.period]) / 2 > _RANKS]
    if not len(ranks):
        raise InputError("A period has too few places for neighbours to be compared.")
    found = []
    for at in (at for at in cells.by_period() if at.stop - at.start > ranks[-1]):
        points = imputation.points[cells.place[at]]
        distance, other = KDTree(points).query(points, ranks + 1)
        own = residuals[at]
        found.append((distance, (own[:, None] * own[other]).sum(axis=0), (own**2).sum(axis=0)))
    distances, products, squares = zip(*found, strict=True)
    return np.median(np.vstack(distances), axis=0), np.sum(products, axis=0) / np.sum(squares, axis=0)


@styled
def plot_spatial_check(idata: Any, study: Study, *, name: str | None = None, level: float = 0.95) -> Figure:
    """Draw how the residuals of neighbours go together, in the data and in a model's replicates.

    Parameters
    ----------
    idata : InferenceData or DataTree
        With a ``posterior_predictive`` group, as `pm.sample_posterior_predictive` gives it.
    study : Study
        The residuals are those of least squares on its terms, controls and effects.
    name : str, optional
        The outcome's variable; by default the first with a value for each row.
    level : float

    Returns
    -------
    matplotlib.figure.Figure
        If the data lie above the band, try ``baseline(spatial=True)``.
    """
    drawn = to_groups(idata).get("posterior_predictive", {})
    by_row = [key for key, values in drawn.items() if values.shape[2:] == (len(study),)]
    if not by_row:
        raise InputError("idata has no replicates of the study's rows. Run pm.sample_posterior_predictive.")
    check_choice("name", name, [None, *by_row])
    replicates = drawn[name or by_row[0]].values.reshape(-1, len(study))
    replicates = replicates[:: -(-len(replicates) // _MOST_REPLICATES)]
    distance, found = neighbour_correlations(study, np.vstack([study.y, replicates]).T.astype(float))
    band = np.quantile(found[:, 1:], [(1 - check_level(level)) / 2, (1 + level) / 2], axis=1)
    figure, (axis,) = new_figure(6, 3.6)
    axis.fill_between(distance, *band, color=BLUE, alpha=0.3, label=f"{level:.0%} of the replicates")
    axis.plot(distance, found[:, 0], "o-", color="black", label="the data")
    axis.set(xscale="log", ylabel="Correlation of the residuals within a period")
    axis.set_xlabel(
        f"Distance to the nearest place, the second nearest, the fourth... ({study.coordinates.unit})"
    )
    axis.set_xticks([float(f"{own:.2g}") for own in distance])
    log_axis(axis.xaxis)
    axis.legend()
    return figure
