"""The self-contained HTML report."""

import base64
import contextlib
import io
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_misalign.core.errors import MisalignError
from bayes_misalign.core.options import checked_keywords
from bayes_misalign.core.storage import PathLike, write_atomically
from bayes_misalign.core.work import track
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.field.checks import alternatives, ranking
from bayes_misalign.field.covariance import FAMILIES
from bayes_misalign.field.kriged import Field
from bayes_misalign.inference.calibration import SecondStage
from bayes_misalign.inference.regression import MEANING
from bayes_misalign.inference.scales import slope_by_scale
from bayes_misalign.methods.krige import first_stage_sensitivity
from bayes_misalign.reporting.plots import chain_plots, field_plots, panel_plots
from bayes_misalign.reporting.plots.interval_plots import (
    Truth,
    plot_densities,
    plot_forest,
    plot_partial,
    plot_periods,
)
from bayes_misalign.reporting.plots.panel_plots import plot_product
from bayes_misalign.reporting.tables import (
    compare,
    distinct_names,
    flat_table,
    gather,
    mcmc_summary,
    short_terms,
    text_cells,
)
from bayes_misalign.reporting.words import (
    Part,
    agreement,
    curves,
    leader,
    methods_paragraph,
    repeats_of,
    slope_sentences,
)
from bayes_misalign.study.linear import Covariate
from bayes_misalign.study.stand_in import product_names
from bayes_misalign.study.study import Study

# The report's plots and tables, each with its caption, drawn only when it is shown.

# Past this size a check would take longer than the analysis.
_MOST_PAIRS = 3e8


def period_parts(lead: Estimate, items: list[Estimate], level: float) -> list[Part]:
    """Each period's slope and weight, and what efficient weights change."""
    efficient = [
        item
        for item in items
        if "against_unweighted" in item.diagnostics and item.settings["formula"] == lead.settings["formula"]
    ][:1]
    parts: list[Part] = []
    if shown := [item for item in dict.fromkeys([lead, *efficient]) if item.has_periods]:
        caption = "Each period's own slope. The more they differ, the less sure is their average."
        if len(shown) > 1:
            caption += (
                " Efficient weights take from the periods whose errors are large, and give to the calm."
            )
        parts.append((caption, partial(plot_periods, *shown, level=level)))
    for item in efficient:
        caption = "How far the efficient slopes are from the unweighted ones, and whether chance explains it."
        table = pd.DataFrame(item.diagnostics["against_unweighted"]).T.rename_axis("term")
        parts.append((caption, table.copy))
    return parts


def target_parts(items: list[Estimate], study: Study | None) -> list[Part]:
    """On one map: why the aligned slope, the model's and Krig-and-regress's may differ."""
    if not (joint := next((item for item in items if "targets" in item.diagnostics), None)):
        return []
    caption = (
        "The slope between near neighbours (model), the one that least squares would have found (aligned), "
        "and whether chance explains their gap."
    )
    parts: list[Part] = [(caption, pd.DataFrame(joint.diagnostics["targets"]).T.rename_axis("term").copy)]
    if study is not None and "sills" in joint.group():
        caption = (
            "Why the methods may differ. Kriging keeps the field's regional part and smooths the local one "
            "away, so Krig-and-regress follows the regional slope. The aligned slope weighs each scale by "
            "its share in the field itself."
        )
        parts.append((caption, partial(_by_scale, joint, study)))
    return parts


def _by_scale(joint: Estimate, study: Study) -> pd.DataFrame:
    """The share of the field that lies at each scale, beside the Kriged values' share and slope there."""
    draws = joint.group().mean(("chain", "draw"))
    ranges = draws["scale"].values
    sills = np.r_[draws["nugget"].values, draws["sills"].values]
    rows = []
    for term, bands in slope_by_scale(SecondStage.of(study)).items():
        # The field's variance within a distance, by its variogram.
        edges = np.array([band["to"] or np.inf for band in bands])
        within = sills[0] + (1 - np.exp(-edges[:, None] / ranges)) @ sills[1:]
        for band, edge, share in zip(bands, edges, np.diff(within, prepend=0) / sills.sum(), strict=True):
            rows.append((term, band["from"], edge, share, band["share"], band["slope"]))
    unit = joint.settings["distance_unit"]
    columns = [f"from ({unit})", "to", "share of the field", "share of the Kriged values", "their slope"]
    return pd.DataFrame(rows, columns=["term", *columns])


def result_parts(lead: Estimate) -> list[Part]:
    """The variance's parts, and the calibration."""
    parts: list[Part] = []
    if shares := lead.diagnostics.get("variance_shares"):
        table = (100 * pd.DataFrame(shares)).round(1).T.rename_axis("term")
        parts.append(("Where each slope's variance comes from, in per cent.", lambda: table + 0.0))
    if gauges := lead.diagnostics.get("calibration"):
        columns = {
            "term": gauges["terms"],
            "slope at the gauges": np.diagonal(gauges["matrix"]),
            "se": gauges["se"],
        }
        applied = (
            "The slopes were corrected by it." if lead.settings.get("calibrate") else "It should be near one."
        )
        caption = f"Each term's true value regressed on its prediction from the other gauges. {applied}"
        parts.append((caption, lambda: pd.DataFrame(columns)))
    return parts


def _period_to_map(covariate: Covariate) -> object:
    """Of the periods that the study reads, the one with most stations."""
    stations = covariate.field.stations
    read = np.unique(covariate.sites.period)
    return stations.periods[read[stations.readings.counts[read].argmax()]] if stations.period else None


def field_parts(covariate: Covariate, refit: bool, whole: bool) -> list[Part]:
    """With several fields, each gets only the main checks."""
    field = covariate.field
    period = _period_to_map(covariate)
    others: dict[str, Field] = {}
    for family in FAMILIES if refit else ():
        # A family that cannot be fitted is no rival, and must not cost the report.
        with contextlib.suppress(MisalignError):
            others |= alternatives(field, [family])
    parts: list[Part] = []
    for name in product_names(field):
        caption = (
            f"The gauges against {name}. Within places and periods, a slope under one is what {name} alone "
            "would lose."
        )
        parts.append((caption, partial(plot_product, field, name)))
    if field.has_lasting:
        caption = "What lasts at each gauge in every period, and the variogram of that pattern."
        parts.append((caption, partial(panel_plots.plot_lasting, field)))
    if np.sum(field.stations.readings.counts**2.0) < _MOST_PAIRS:
        whose = "The anomalies' fitted" if field.has_lasting else "The fitted"
        parts.append(
            (
                f"{whose} variogram should follow the points.",
                partial(field_plots.plot_variogram, field, families=others),
            )
        )
        parts += [
            (
                "The fit should hold in every direction.",
                partial(field_plots.plot_directional_variogram, field),
            )
        ] * whole
    parts.append(
        ("The readings should look roughly Gaussian.", partial(field_plots.plot_distribution, field))
    )
    if whole:
        parts += [
            (
                "Leave-one-out errors should show no regional pattern.",
                partial(field_plots.plot_cross_validation, field, period=period),
            ),
            (
                "The Kriged field and its uncertainty.",
                partial(field_plots.plot_surface, field, period=period, resolution=60),
            ),
        ]
    if others:
        parts.append(
            ("Covariance families, best first. loo_slope should be near one.", partial(ranking, others))
        )
    return parts


def study_parts(study: Study, refit: bool) -> list[Part]:
    parts: list[Part] = [
        ("Where the covariate and the outcome were measured.", partial(field_plots.plot_sites, study)),
    ]
    if study.covariates:
        caption = "Stations far beyond the range say little about an outcome site."
        parts.append((caption, partial(field_plots.plot_station_distances, study)))
    if not study.restriction and len(study.covariates[0].sites) * study.largest_period < _MOST_PAIRS:
        caption = "If one slope fits at all distances, the points follow the line."
        parts.append((caption, partial(field_plots.plot_cross_covariance, study)))
    if not study.restriction and refit:
        caption = "Other first stages. Slopes over a standard error apart point to a wrong family."
        parts.append((caption, partial(first_stage_sensitivity, study)))
    return parts


def _chain_table(estimate: Estimate, level: float) -> pd.DataFrame:
    table = mcmc_summary(estimate, level=level).drop(columns=["mcse_mean", "mcse_sd"])
    sizes = table.filter(like="ess_")
    return table.assign(**sizes.round().astype(int)) if np.isfinite(sizes).all(axis=None) else table


def chain_parts(estimate: Estimate, level: float) -> list[Part]:
    caption = f"{estimate.label}: R-hat should be under 1.01, and each ESS over 400."
    parts: list[Part] = [
        (caption, partial(_chain_table, estimate, level)),
        ("The chains should overlap and never stick.", partial(chain_plots.plot_trace, estimate)),
    ]
    if chain_plots.acceptance_name(estimate):
        parts.append(
            (
                "Acceptance should be steady and alike across chains.",
                partial(chain_plots.plot_acceptance, estimate),
            )
        )
    return parts


# Past this size a check would take longer than the analysis, so the report names the call instead.
_MOST_REFIT_WORK = 6e7
_MOST_DRAWN = 6
_VALIDATION = [
    "method",
    "term",
    "truth",
    "bias",
    "bias_mc",
    "coverage",
    "coverage_mc",
    "median_se",
    "study_se",
]


def _whole_if_large(cell: Any) -> Any:
    """A count of deaths reads badly as a power of ten."""
    return f"{cell:,.0f}" if isinstance(cell, float) and 1e4 <= abs(cell) < 1e9 else cell


def _render(caption: str, make: Callable[[], Figure | pd.DataFrame]) -> dict[str, Any]:
    try:
        content = make()
    except MisalignError as error:
        return {"caption": f"Not shown: {caption} {error}"}
    if isinstance(content, Figure):
        buffer = io.BytesIO()
        content.savefig(buffer, format="png", dpi=110)
        return {
            "caption": caption,
            "image": base64.b64encode(buffer.getvalue()).decode(),
            "width": int(96 * content.get_figwidth()),
        }
    table = flat_table(content)
    if "term" in table:
        table = table.replace({"term": short_terms(list(table["term"].dropna().unique()))})
    columns, *rows = text_cells(table.map(_whole_if_large), "{:.4g}", str)
    return {
        "caption": caption,
        "columns": columns,
        "rows": rows,
        "numeric": [d.kind in "fiu" for d in table.dtypes],
    }


def _flatten(mapping: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in mapping.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{key} / ")
        elif value is not None and value != [] and not prefix.startswith("slope_by_scale"):
            values = value if isinstance(value, list) else [value]
            yield (
                prefix + key,
                ", ".join(f"{item:.6g}" if isinstance(item, float) else str(item) for item in values),
            )


@checked_keywords
def write_report(
    path: PathLike,
    *estimates: Estimate,
    study: Study | None = None,
    level: float = 0.95,
    title: str | None = None,
    preface: str | None = None,
    truth: Truth = None,
    references: Mapping[str, float] | None = None,
    impacts: Mapping[str, pd.DataFrame] | None = None,
    failures: Mapping[str, str] | None = None,
    validation: pd.DataFrame | None = None,
    halves: pd.DataFrame | None = None,
    refit: bool | None = None,
    rephrase: Callable[[str], str] = str,
    progressbar: bool = True,
) -> Path:
    """Write one HTML page that needs no network: headline numbers and curves, slopes, checks, then settings.

    Parameters
    ----------
    path : path
    *estimates : Estimate
        The page leads with the aligned slope, or else the first that has field errors, or the first of all.
    study : Study, optional
        Adds the checks of the sites and the field.
    level : float
    title, preface : str, optional
    truth : float or dict, optional
        A known slope to mark.
    references : dict, optional
        By field, the value that its curve starts from.
    impacts : dict, optional
        Tables such as `attributable` and `scenario` give, by their captions.
    failures : dict, optional
        The reason for each method that gave no result.
    validation, halves : DataFrame, optional
        What `validate` and `split_halves` returned.
    refit : bool, optional
        Include the checks that fit the field again; by default only for a few hundred stations.
    rephrase : callable, optional
        Rewords each warning and note. The command passes one that names its flags.
    progressbar : bool

    Returns
    -------
    Path
    """
    items = gather(estimates)
    lead = leader(items)
    labels = distinct_names(items, "label")
    repeats = repeats_of(lead, items, level)
    distinct = [item for item in items if item not in repeats]
    table = compare(*distinct, level=level).replace(
        {"method": dict(zip(distinct_names(distinct), distinct_names(distinct, "label"), strict=True))}
    )
    responses = curves(lead, level, references or {})
    # A spline's coefficients mean little one by one.
    many = len(lead.terms) > _MOST_DRAWN and bool(responses.parts)
    forest: Part = ("Each method's interval.", partial(plot_forest, *distinct, level=level, truth=truth))
    sections: dict[str, list[Part]] = {
        "result": [(caption, own.copy) for caption, own in (impacts or {}).items()] + responses.parts,
        "slopes": [forest] * (not many)
        + [(f"Estimates, standard errors and {100 * level:g}% intervals.", lambda: table)],
        "Checks of the samplers": [
            part for item in distinct if item.kind != "frequentist" for part in chain_parts(item, level)
        ],
    }
    sections["details"] = [] if many else period_parts(lead, items, level)
    if halves is not None:
        caption = (
            "Random halves of the periods: how often their slopes agree within their intervals, which should "
            f"be near {level:g}, and the reported standard error beside the halves' true spread."
        )
        sections["details"].append((caption, lambda: halves))
    sections["details"] += target_parts(items, study)
    raw = result_parts(next((item for item in items if item.settings.get("se") == "field"), lead))
    if by_scale := next((own for item in items if (own := item.diagnostics.get("slope_by_scale"))), None):
        caption = (
            f"Each slope from contrasts at three distances, in {lead.settings['distance_unit']}. Large "
            "differences point to a wrong field, or to something else that shares its regional pattern."
        )
        bands = [{"term": term} | band for term, own in by_scale.items() for band in own]
        raw.append((caption, lambda: pd.DataFrame(bands).fillna({"to": np.inf})))
    if validation is not None:
        shown = validation.filter(_VALIDATION).rename(columns={"bias_mc": "±", "coverage_mc": "± "})
        caption = "Validation: known slopes planted on hidden gauges, with Monte Carlo errors."
        sections["details"].append((caption, lambda: shown))
    if any(item.has_draws for item in distinct) and len(lead.terms) <= 2:
        sections["details"].append(("The slope's draws.", partial(plot_densities, *distinct, truth=truth)))
    notes = list(dict.fromkeys(text for item in items for text in item.notes if text not in lead.remarks))
    if study is not None:
        if refit is None:
            refit = (
                sum(np.sum(own.field.stations.readings.counts**3.0 + 3e6) for own in study.covariates)
                < _MOST_REFIT_WORK
            )
        if not refit:
            notes.append(
                "Checks that fit the field again are left out; "
                "see rank_covariances and first_stage_sensitivity."
            )
        if (family := lead.settings.get("family", "gaussian")) in MEANING and not (
            many or study.linear.endogenous
        ):
            caption = (
                "The outcome against each regressor, within the fixed effects. Each dot is a mean of rows. "
                "They should follow the line, whose slope is not calibrated."
            )
            sections["details"].append((caption, partial(plot_partial, study, family=family)))
        sections["Checks of the sites"] = study_parts(study, refit)
        sections |= {
            f"Checks of the field {own.field.term}": field_parts(own, refit, len(study.fields) == 1)
            for own in study.covariates
        }

    sections["Diagnostics"] = raw
    rendered: dict[str, list[dict[str, Any]]] = {heading: [] for heading in sections}
    queue = [(heading, part) for heading, parts in sections.items() for part in parts]
    for heading, part in track(queue, "Drawing the report", len(queue), progressbar):
        rendered[heading].append(_render(*part))

    def listing(caption: str, mapping: Mapping[str, Any]) -> dict[str, Any]:
        return _render(caption, lambda: pd.DataFrame(_flatten(mapping), columns=["name", "value"]))

    settings = [
        (
            label,
            [
                _render("Coefficients", partial(item.summary, level)),
                listing("Settings", item.settings),
                listing("Diagnostics", item.diagnostics),
            ],
        )
        for item, label in zip(items, labels, strict=True)
    ]
    seeds = sorted(
        {
            str(item.settings["random_seed"])
            for item in items
            if item.has_draws and "random_seed" in item.settings
        }
    )
    formula = lead.settings["formula"]
    source = Path(__file__).with_name("report.html.j2").read_text(encoding="utf-8")
    page = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    html = page.render(
        title=title or short_terms([formula])[formula],
        preface=preface,
        headline=responses.sentences + slope_sentences(lead, level) + lead.remarks,
        agreement=agreement(lead, distinct, level),
        repeats=[item.label for item in repeats],
        lead=lead.label,
        slopes=rendered.pop("slopes"),
        details=rendered.pop("details"),
        warnings=list(dict.fromkeys(rephrase(text) for item in items for text in item.warnings)),
        failures=failures or {},
        result=rendered.pop("result"),
        estimates=distinct,
        methods=methods_paragraph(lead, items, level, study),
        checks=rendered,
        notes=[*map(rephrase, notes)] + [f"Random seed: {', '.join(seeds)}."] * bool(seeds),
        settings=settings,
        versions=", ".join(f"{name} {version}" for name, version in lead.versions.items()),
    )
    return write_atomically(path, html)
