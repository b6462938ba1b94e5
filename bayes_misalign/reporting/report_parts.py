"""The report's plots and tables, each with its caption, drawn only when it is shown."""

import contextlib
from functools import partial

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import MisalignError
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.field.covariance import FAMILIES
from bayes_misalign.field.kriged.checks import alternatives, ranking
from bayes_misalign.field.kriged.model import Field
from bayes_misalign.inference.calibration.stage import SecondStage
from bayes_misalign.inference.scales import slope_by_scale
from bayes_misalign.methods.sensitivity import first_stage_sensitivity
from bayes_misalign.reporting.headlines import Part
from bayes_misalign.reporting.plots import chain_plots, field_plots, panel_plots
from bayes_misalign.reporting.plots.period_plots import plot_periods
from bayes_misalign.reporting.plots.product_plots import plot_product
from bayes_misalign.reporting.tables.tables import mcmc_summary
from bayes_misalign.study.imputation.covariates import Covariate
from bayes_misalign.study.stand_in import product_names
from bayes_misalign.study.study import Study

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
