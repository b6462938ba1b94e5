"""A paper's methods paragraph, written from what the results record."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from bayes_misalign.data.time.periods import FEWEST_PERIODS
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.reporting.tables.tables import has_gauges
from bayes_misalign.reporting.tables.term_labels import short_terms
from bayes_misalign.study.study import Study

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
