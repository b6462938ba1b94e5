"""What the report says first: the result in words, its curves, and whether the methods agree."""

import contextlib
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_misalign.core.errors import MisalignError, MisalignWarning
from bayes_misalign.estimate.curves import ratio_name
from bayes_misalign.estimate.response import Response
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.reporting.plots.curve_plots import plot_lags, plot_response

Part = tuple[str, Callable[[], Figure | pd.DataFrame]]
_WHY_APART = dict.fromkeys(["nearest", "idw", "iv", "product"], "takes a noisy stand-in for the true value")
_WHY_APART |= dict.fromkeys(["gls", "posterior"], "leans more on differences between close neighbours")
_WHY_SHORTER = dict.fromkeys(["gls", "posterior"], "uses a model of the errors")
_WHY_SHORTER |= {"bootstrap": "holds the realised weather and shocks fixed", "own-model": "adds your priors"}
_WHY_APART |= {"own-model": "adds your priors"}


class Curves(NamedTuple):
    """Sentences on the responses that a slope alone does not tell, and their plots."""

    sentences: list[str]
    parts: list[Part]


def _in_words(lead: Estimate, response: Response, options: dict[str, Any]) -> list[str]:
    """The response at the readings' 99% point, and where it turns."""
    name = response.name
    table = lead.response(name, at=[response.span[2]], lags="all", **options)
    row = table.iloc[0]
    what = (
        ratio_name(lead.family, lead.outcome) if options["scale"] == "ratio" else f"change in {lead.outcome}"
    )
    lags = f", over {table.attrs['lags']}" if "lags" in table.attrs else ""
    sentences = [
        f"At {name} = {table.index[0]:.4g} against {options['reference']:.4g}{lags}, the {what} is "
        f"{row['estimate']:.3g} ({100 * options['level']:g}% interval {row['lower']:.3g} to "
        f"{row['upper']:.3g})."
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MisalignWarning)
        turn = lead.turning_point(name, level=options["level"])
    row = turn.iloc[0]
    if response.span[0] < row["estimate"] < response.span[2] and row["at_an_end"] < 0.5:
        lower = f"{row['lower']:.3g}" + " or less" * bool(row["lower"] <= response.span[0])
        upper = f"{row['upper']:.3g}" + " or more" * bool(row["upper"] >= response.span[2])
        sentences.append(f"It is {turn.index[0]} at {row['estimate']:.3g} ({lower} to {upper}).")
    return sentences


def curves(lead: Estimate, level: float, references: Mapping[str, float]) -> Curves:
    """For each field whose response bends, has lags, or has a reference."""
    found = Curves([], [])
    scale = "link" if lead.family in ("gaussian", "student_t") else "ratio"
    for name in references:
        Response(lead.description, name, {})
    with contextlib.suppress(MisalignError):
        for name in lead.spans:
            response = Response(lead.description, name, {})
            curve = lead.response(name, lags="all", level=level)["estimate"].to_numpy()
            bends = np.abs(np.diff(curve, 2)).max() > 1e-9 * np.ptp(curve)
            if not (bends or len(response.lags) > 1 or name in references):
                continue
            options: dict[str, Any] = {
                "reference": response.reference(references.get(name)),
                "scale": scale,
                "level": level,
            }
            found.sentences.append(" ".join(_in_words(lead, response, options)))
            caption = f"The response to {name}, with all else held, above the outcomes' exposures."
            found.parts.append((caption, partial(plot_response, lead, name, lags="all", **options)))
            if len(response.lags) > 1:
                caption = f"How the effect of one period's {name} is spread over the lags."
                found.parts.append((caption, partial(plot_lags, lead, name, **options)))
    return found


def slope_sentences(estimate: Estimate, level: float) -> list[str]:
    """One or two slopes in words."""
    table = estimate.summary(level, controls=False)
    if len(table) > 2:
        return [f"{len(table)} slopes of {estimate.outcome}, by {estimate.label}."]
    sentences = []
    link = {"gaussian": "", "student_t": ""}.get(
        estimate.settings.get("family", "gaussian"), " on the link's scale"
    )
    for term, row in table.iterrows():
        bounded = row["upper"] < float("inf")
        interval = f"runs from {row['lower']:.3g} to {row['upper']:.3g}" if bounded else "is unbounded"
        sentences.append(
            f"One unit more of {term} goes with a change of {row['estimate']:.3g} in "
            f"{estimate.outcome}{link}. The {100 * level:g}% interval {interval}, by {estimate.label}."
        )
    return sentences


def leader(items: list[Estimate]) -> Estimate:
    """The aligned slope, or else the first result that has field errors, or the first of all."""
    return max(items, key=lambda item: (item.method == "aligned", item.settings.get("se") == "field"))


def _shares_field_errors(item: Estimate) -> bool:
    return item.settings.get("moments") == "conditional" or item.settings.get("resample") == "weather"


def repeats_of(lead: Estimate, items: list[Estimate], level: float) -> list[Estimate]:
    """The results that are the leading one again by construction, unless a prior has moved them."""
    if lead.settings.get("se") != "field" or lead.method != "krige":
        return []
    ours = lead.summary(level, controls=False)

    def is_alike(item: Estimate) -> bool:
        gaps = (item.summary(level, controls=False) - ours)[["lower", "upper"]].abs().max(axis=1)
        return bool((gaps < 0.2 * (ours["upper"] - ours["lower"])).all())

    same = (
        item for item in items if item is not lead and item.settings["formula"] == lead.settings["formula"]
    )
    return [
        item for item in same if _shares_field_errors(item) and item.terms == lead.terms and is_alike(item)
    ]


def _why(item: Estimate, reasons: Mapping[str, str], otherwise: str) -> str:
    if item.settings.get("moments") == "efficient":
        return "gives more weight to calm periods and places, and is for another average if slopes vary"
    return reasons.get(item.method, otherwise)


def agreement(lead: Estimate, items: list[Estimate], level: float) -> str | None:
    """One sentence on whether the methods agree with the leading one, and why any do not."""
    ours = lead.summary(level, controls=False)
    reasons = []
    compared = False
    for item in (item for item in items if item is not lead and item.outcome == lead.outcome):
        table = item.summary(level, controls=False).reindex(ours.index).dropna()
        if table.empty:
            continue
        own = ours.loc[table.index]
        compared = True
        shift = float((abs(table["estimate"] - own["estimate"]) / own["se"]).max())
        width = float(np.median((table["upper"] - table["lower"]) / (own["upper"] - own["lower"])))
        if shift > 1 and lead.method == "aligned" and item.method != "posterior":
            reasons.append(
                f"{item.label} is {shift:.1f} standard errors away, as Kriging keeps the regional slope"
            )
        elif shift > 1:
            why = _why(item, _WHY_APART, "weighs near and far lags differently")
            reasons.append(f"{item.label} is {shift:.1f} standard errors away, as it {why}")
        elif width < 2 / 3:
            why = _why(item, _WHY_SHORTER, "leaves out some of the errors' correlation")
            reasons.append(f"{item.label} has an interval {width:.1f} times as long, as it {why}")
        elif width > 1.5:
            reasons.append(f"{item.label} has an interval {width:.1f} times as long")
    if not compared:
        return None
    if not reasons:
        return "The methods agree: their estimates are within a standard error, with like intervals."
    return f"Not all methods agree with it: {'; '.join(reasons)}."
