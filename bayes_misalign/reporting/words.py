"""Results in words: the report's headlines, and a paper's methods paragraph."""

import contextlib
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_misalign.core.errors import MisalignError, MisalignWarning
from bayes_misalign.data.periods import FEWEST_PERIODS
from bayes_misalign.estimate.curves import Response, ratio_name
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.reporting.plots.curve_plots import plot_lags, plot_response
from bayes_misalign.reporting.tables import has_gauges, short_terms
from bayes_misalign.study.study import Study

# What the report says first: the result in words, its curves, and whether the methods agree.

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


# A paper's methods paragraph, written from what the results record.

_FITS = {
    "reml": "restricted maximum likelihood",
    "ml": "maximum likelihood",
    "variogram": "weighted least squares on the variogram",
    "covariogram": "a fit to the binned covariogram",
}
_SCALE = re.compile(r"(lasting_)?(sill|range|nugget)|nu|angle|ratio|mean")
_LINKS = {"poisson": "Poisson", "bernoulli": "logit"}
_BASELINES = {"nearest", "idw", "iv", "product"}
# A result's assumptions leave out their subject, the method.
_VERBS = ("Assumes ", "Holds ", "Draws ", "Weights ", "Is ")
_OPENINGS = {r"^A [a-z ]+: assumes ": "Assumes ", r"^It is ": "Is ", r"^Calibrated ": "Is valid "}


def _listed(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _parameters(params: Mapping[str, float], prefix: str, unit: str) -> str:
    units = {"sill": "", "range": f" {unit}", "nugget": ""}
    return ", ".join(
        f"{name} {float(f'{params[prefix + name]:.3g}'):g}{suffix}"
        for name, suffix in units.items()
        if params.get(prefix + name)
    )


def _field(term: str, settings: Mapping[str, Any], unit: str) -> str:
    if settings.get("exact"):
        return f"We took the values of {term} as exact."
    family = settings["covariance"]
    params = settings["params"]
    family = {"scales": "multi-scale", "matern": "Matérn", "gaussian": "Gaussian"}.get(family, family)
    text = f"We modelled {term} as a Gaussian random field ({settings['formula']}) with {family} covariance"
    if settings.get("per_period"):
        return f"{text}, fitted to each period by {_FITS[settings['method']]}."
    held = f", with {_listed(list(settings['fixed']))} held fixed" if settings.get("fixed") else ""
    text += f" ({_parameters(params, '', unit)}), fitted by {_FITS[settings['method']]}{held}."
    if "lasting_sill" in params:
        text += f" It includes a pattern that all periods share ({_parameters(params, 'lasting_', unit)})."
    if grids := settings.get("grids"):
        text += f" We read {_listed(list(grids))} from gridded data, at the gauges and at the outcomes."
    if settings.get("shared_trend"):
        shared = [f"{name} ({value:.3g})" for name, value in params.items() if not _SCALE.fullmatch(name)]
        text += f" All periods share the trend's coefficient of {_listed(shared)}."
    if settings.get("approximation") == "vecchia":
        text += " We used Vecchia's approximation."
    return text


def _regression(lead: Estimate) -> str:
    settings = lead.settings
    counts = lead.diagnostics
    kind = _LINKS.get(settings.get("family", ""))
    text = f"We fitted the {f'{kind} ' if kind else ''}regression {settings['formula']}"
    if "places" in counts:
        text += f" to {counts['rows']:,} observations at {counts['places']:,} places"
        text += f" in {counts['periods']:,} periods" if counts.get("periods", 1) > 1 else ""
    text += f", weighted by {settings['weights']}" if settings.get("weights") else ""
    text += f", with fixed effects for {_listed(settings['effects'])}." if settings.get("effects") else "."
    for term, own in settings.get("knots", {}).items():
        knots = _listed([f"{knot:.4g}" for knot in own["knots"]]) if own.get("knots") else ""
        text += f" The spline in {short_terms([term])[term]} has knots at {knots}." * bool(knots)
    if lead.method == "krige" and has_gauges(lead):
        text += " Each term in a field was replaced by its expectation given the gauges (Kriging)."
    if settings.get("calibrate") is True:
        text += " The slopes were calibrated against the readings of held-out gauges."
    return text


def _network(study: Study) -> list[str]:
    terms: dict[tuple[int, int], list[str]] = {}
    for field in (own.field for own in study.covariates):
        counts = len(field.stations.readings), len(field.stations.gauge_points)
        terms.setdefault(counts, []).append(field.term)
    sentences = [
        f"We had {readings:,} readings of {_listed(names)} from {gauges:,} gauges."
        for (readings, gauges), names in terms.items()
    ]
    if not study.imputation.support.pointlike:
        sentences.append("Each outcome's terms were averaged over its area.")
    return sentences


def _with_draws(item: Estimate) -> str:
    if not item.has_draws:
        return item.label
    chains, length = item.group()["beta"].shape[:2]
    return f"{item.label} with {f'{chains} chains of ' if chains > 1 else ''}{length:,} draws"


def _assumptions(items: Sequence[Estimate]) -> list[str]:
    """Each assumption once, with the methods that make it."""
    makers: dict[str, list[str]] = {}
    for item in items:
        for sentence in re.split(r"(?<=\.) (?=[A-Z])", item.assumption):
            for opening, verb in _OPENINGS.items():
                sentence = re.sub(opening, verb, sentence)
            makers.setdefault(sentence, []).append(item.label)
    makers.pop("", None)
    sentences = []
    for sentence, labels in sorted(makers.items(), key=lambda pair: -len(pair[1])):
        lower = sentence[0].lower() + sentence[1:]
        everyone = len(labels) == len(items)
        if not sentence.startswith(_VERBS):
            sentences.append(sentence if everyone else f"For {_listed(labels)}, {lower}")
        elif len(labels) == 1:
            sentences.append(f"{labels[0]} {lower}")
        else:
            sentences.append(f"Each {'' if everyone else f'of {_listed(labels)} '}{lower}")
    return sentences


def _interval(lead: Estimate) -> str:
    """What an interval with field errors is."""
    text = (
        "The interval holds the slopes that a t test does not reject. The test's variance treats the weather "
        "as random and the residuals, at the slope under test, as fixed, so they may be correlated in any "
        "way."
    )
    if lead.diagnostics.get("periods", 1) >= FEWEST_PERIODS:
        text += (
            " It is the larger of that which the weather's fitted covariance implies and a block jackknife "
            "over periods, which allows each period a slope of its own."
        )
    if "first_stage" in lead.diagnostics:
        text += " With one instrument, this is Anderson and Rubin's test."
    return text + " It includes the uncertainty of the Kriging." * has_gauges(lead)


def methods_paragraph(
    lead: Estimate, items: Sequence[Estimate], level: float, study: Study | None = None
) -> str:
    """What was done for `lead`, and by which other methods; with the `study`, also on which gauges."""
    unit = lead.settings.get("distance_unit", "")
    fields = lead.settings.get("fields", {})
    sentences: list[str] = []
    if any(item.method not in _BASELINES for item in items):
        sentences += [_field(term, settings, unit) for term, settings in fields.items()]
    if any(item.settings.get("by_scale") for item in items):
        sentences.append(
            "The joint posterior instead gives the field a nugget and four exponentials of fixed range, and "
            "fits the readings and the outcomes together."
        )
    sentences += _network(study) if study is not None else []
    sentences.append(_regression(lead))
    same = [item for item in items if item.settings.get("formula") == lead.settings["formula"]]
    same.sort(key=lambda item: item is not lead)
    sentences.append(f"We report {100 * level:g}% intervals by {_listed([_with_draws(i) for i in same])}.")
    sentences += _assumptions(same)
    if own := next((item for item in same if item.settings.get("se") == "field"), None):
        sentences.append(_interval(own))
    version = lead.versions.get("bayes-misalign", "")
    sentences.append(
        f"We used bayes-misalign {version}, which builds on Pouliot, Spatial Econometrics for Misaligned "
        "Data (arXiv:2207.04082)."
    )
    return " ".join(sentences)
