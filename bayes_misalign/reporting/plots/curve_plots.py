"""The outcome's response to a field, and how it is spread over the lags."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bayes_misalign.core.options import finite_numbers
from bayes_misalign.estimate.curves import Lags, Response, Scale, ratio_name
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.reporting.plots.style import BLUE, GREY, MARKERS, line_style, new_figure, styled

# At a point for each pixel, a bin's edge is a step and no ramp.
_POINTS = 700
_ON_LINK = {"gaussian": "{}", "student_t": "{}"} | dict.fromkeys(
    ["bernoulli", "binomial", "ordered"], "log odds of {}"
)


def _finish(axis: Any, estimate: Estimate, name: str, reference: float, scale: str) -> None:
    """Mark no change, and say what the height is."""
    axis.axhline(scale == "ratio", color=GREY, linewidth=0.6)
    if scale == "ratio":
        ratio = str(ratio_name(estimate.family, estimate.outcome))
        what = ratio[0].upper() + ratio[1:] + f" of {estimate.outcome}" * ratio.endswith("ratio")
    else:
        what = "Change in " + _ON_LINK.get(estimate.family, "log expected {}").format(estimate.outcome)
    axis.set_ylabel(f"{what}\n{'against' if scale == 'ratio' else 'from'} {name} = {reference:.4g}")
    axis.legend()


@styled
def plot_response(
    estimate: Estimate,
    name: str,
    *,
    at: Sequence[float] | None = None,
    reference: float | None = None,
    lags: Lags = None,
    given: Mapping[str, float] | None = None,
    scale: Scale = "link",
    level: float = 0.95,
) -> Figure:
    """Draw the response to a field with its pointwise interval, above the outcomes' exposures to it.

    Parameters
    ----------
    estimate : Estimate
    name, at, reference, lags, given, scale, level
        As in `Estimate.response`. By default the axis spans the exposures.

    Returns
    -------
    matplotlib.figure.Figure
    """
    response = Response(estimate.description, name, given or {})
    base = response.reference(reference)
    exposures = response.exposures
    if at is None:
        ends = response.span + (exposures["edges"] if exposures else [])
        # The band closes at the reference, which a grid would miss.
        at = response.where_defined(np.union1d(np.linspace(min(ends), max(ends), _POINTS), base)).tolist()
    table = estimate.response(
        name, at=at, reference=base, lags=lags, given=given, scale=scale, level=level
    ).sort_index()
    heights = [5, 1][: 1 + bool(exposures)]
    figure, axes = new_figure(6.5, 4.4, len(heights), sharex=True, height_ratios=heights)
    band = {"color": BLUE, "alpha": 0.2, "linewidth": 0, "label": f"{100 * level:g}% interval"}
    axes[0].fill_between(table.index, table["lower"], table["upper"], **band)
    axes[0].plot(table.index, table["estimate"], color=BLUE, label=estimate.label)
    axes[0].set_xlim(axes[0].get_xlim())
    _finish(axes[0], estimate, name, base, scale)
    if exposures:
        axes[1].stairs(100 * np.array(exposures["shares"]), exposures["edges"], fill=True, color="#b5b5b5")
        axes[1].set_ylabel("% of rows")
    axes[-1].set_xlabel(name + (f", at {table.attrs['lags']}" if "lags" in table.attrs else ""))
    return figure


@styled
def plot_lags(
    estimate: Estimate,
    name: str,
    *,
    at: float | Sequence[float] | None = None,
    reference: float | None = None,
    cumulative: bool = False,
    given: Mapping[str, float] | None = None,
    scale: Scale = "link",
    level: float = 0.95,
) -> Figure:
    """Draw how the effect of one period's value is spread over the lags.

    Parameters
    ----------
    estimate : Estimate
    name, at, reference, cumulative, given, scale, level
        As in `Estimate.lag_response`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    response = Response(estimate.description, name, given or {})
    base = response.reference(reference)
    values = finite_numbers("at", response.span[2] if at is None else at)
    figure, (axis,) = new_figure(6.5, 3.6)
    for index, value in enumerate(values):
        table = estimate.lag_response(
            name, at=value, reference=base, cumulative=cumulative, given=given, scale=scale, level=level
        )
        lags = table.index + 0.1 * (index - (len(values) - 1) / 2)
        style = line_style(index)
        axis.vlines(lags, table["lower"], table["upper"], color=style["color"], alpha=0.5)
        axis.plot(
            lags,
            table["estimate"],
            marker=MARKERS[index % len(MARKERS)],
            label=f"{name} = {value:.4g}",
            **style,
        )
    axis.xaxis.get_major_locator().set_params(integer=True)
    axis.set_xlabel(f"{'Up to lag' if cumulative else 'Lag'}, with {100 * level:g}% intervals")
    _finish(axis, estimate, name, base, scale)
    return figure
