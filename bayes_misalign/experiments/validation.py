"""`validate`: bias and coverage on the user's own gauges."""

import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import InputError, Log, MisalignWarning, warn
from bayes_misalign.core.limits import check_size
from bayes_misalign.core.options import (
    Seed,
    check_choice,
    check_count,
    check_level,
    checked_keywords,
    resolve_seed,
)
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.data.coordinates import diameter
from bayes_misalign.data.formula import Factor
from bayes_misalign.data.labels import distinct_rows
from bayes_misalign.experiments.designs import Sample
from bayes_misalign.experiments.methods import METHODS, method
from bayes_misalign.experiments.planting import ErrorLaw, hide, outcomes, within
from bayes_misalign.experiments.runner import Design, Journal, run_designs, summarise
from bayes_misalign.field.checks import fit_options
from bayes_misalign.field.sites import sum_by
from bayes_misalign.study.study import Study
from bayes_misalign.two_step.families import Family, usable_rows
from bayes_misalign.two_step.stage import Stage, calibrated

_COLUMNS = ["method", "term", "truth", "runs", "failed", "mean", "bias", "bias_mc", "rmse", "sd", "median_se"]
_COLUMNS += ["coverage", "coverage_mc", "warned"]
_ALTERNATIVES: dict[str, tuple[str, dict[str, Any]]] = {
    "krige-naive": ("krige", {"se": "naive"}),
    "krige-uncalibrated": ("krige", {"calibrate": False}),
}


@dataclass(frozen=True)
class _Experiment:
    """The gauges' cells as outcome rows, the fields' own tables, and what to plant."""

    rows: pd.DataFrame
    points: np.ndarray
    signal: np.ndarray
    noise: float
    law: ErrorLaw
    level: float
    family: str
    share: float
    tables: list[tuple[pd.DataFrame, np.ndarray]]
    template: dict[str, Any]

    def __call__(self, rng: np.random.Generator) -> Sample:
        hidden = hide(len(self.points), self.share, rng)
        own = hidden[self.rows["_place"]]
        rows, shown = self.rows[own], np.flatnonzero(hidden)
        errors = self.law.draw(
            self.points[shown], np.searchsorted(shown, rows["_place"]), rows["_time"].to_numpy(), rng
        )
        groups = [rows[name].to_numpy() for name in ("_place", "_time") if name in self.template["formula"]]
        errors *= max(self.noise, 1e-12) / within(errors, groups).std()
        planted = rows.assign(_outcome=outcomes(self.family, self.signal[own], errors, self.level, rng))
        return Sample(planted, [table[~hidden[gauge]] for table, gauge in self.tables], **self.template)


def _gauge_rows(study: Study) -> tuple[pd.DataFrame, list[tuple[pd.DataFrame, np.ndarray]]]:
    """Each cell of the gauges with its coordinates, periods and trend variables; each field's gauges."""
    gauges, tables = study.gauges, []
    columns: dict[str, Any] = {}
    for index, field in enumerate(study.fields):
        stations, atom = (
            field.stations,
            min((a for a in gauges.rows if a.field == index), key=lambda a: abs(a.lag)),
        )
        usable = np.r_[tuple(block.rows for block in field.blocks)]
        own = stations.table.drop(columns=stations.variables).iloc[usable].reset_index(drop=True)
        columns |= dict(own.reindex(gauges.rows[atom]).reset_index(drop=True).items())
        tables.append(
            (stations.table, distinct_rows(np.vstack([gauges.raw, stations.raw]))[1][len(gauges.raw) :])
        )
    calendar = gauges.timeline.calendar
    time = gauges.period if calendar.times is None else calendar.times[gauges.period]
    period = {"_period": np.array(calendar.labels)[gauges.period]}
    return pd.DataFrame(columns | period | {"_place": gauges.gauge, "_time": time}), tables


def _spelt(factor: Factor) -> str:
    return f"`{factor.tree.id}`" if hasattr(factor.tree, "id") else f"{{{factor.expr}}}"


def _design(study: Study, family: str, share: float) -> _Experiment:
    stage = calibrated(Stage.of(study := usable_rows(study, family), family), "auto", Log())
    regression, imputation = stage.regression, stage.imputation
    cells, gauges, encoding = imputation.cells, study.gauges, study.encoding
    check_size(
        "Validation", "stations in a period, with exact algebra", share * len(gauges.raw), "Lower share."
    )
    # Gauges have no sex or age, so each function of the fields gets its slope at the average row.
    slopes = np.bincount(
        study.feature_of, regression.beta * np.average(study.modifiers, 0, study.root_weights**2)
    )
    values = np.column_stack(
        [gauges.true(feature.tree, encoding.evaluator) for feature in imputation.features]
    )
    (rows, tables), whole = _gauge_rows(study), np.isfinite(values).all(axis=1)
    if len(np.unique(gauges.gauge[whole])) < 16:
        raise InputError(
            "Validation needs at least 16 gauges that have readings of every field in the formula."
        )
    rows, signal = rows[whole], values[whole] @ slopes

    weights = sum_by(imputation.of_row, regression.working.root_weights**2, len(cells))
    residuals = (
        sum_by(imputation.of_row, regression.residuals * regression.working.root_weights, len(cells))
        / weights
    )
    calendar, frame = gauges.timeline.calendar, study.field.stations.frame
    time = cells.period if calendar.times is None else calendar.times[cells.period]
    law = (
        ErrorLaw.fitted(residuals, frame.points(imputation.support.centre), cells.unit, time)
        if diameter(imputation.support.centre)
        else ErrorLaw(0, 1, 0)
    )
    # A count's own noise is drawn anew, so only what exceeds it is added.
    variance = np.average(residuals**2 - (family == "poisson") / weights, weights=weights)

    effects = [
        name
        for name, absorbed in zip(("_place", "_time"), study.absorbs, strict=True)
        if absorbed and rows["_time"].nunique() > 1
    ]
    terms = dict.fromkeys(
        ":".join(_spelt(encoding.with_knots(f)) for f in term if f in encoding.trees)
        for term in study.parsed.terms
    )
    trends = [_spelt(factor) for field in study.fields for factor in field.stations.design.factors]
    right = " + ".join([*filter(None, terms), *dict.fromkeys(trends * ("_place" not in effects))])
    kind = "lonlat" if study.coordinates.geographic else "xy"
    rows = rows.assign(_x=gauges.raw[rows["_place"], 0], _y=gauges.raw[rows["_place"], 1])
    template = {
        "formula": f"_outcome ~ {right}" + f" | {' + '.join(effects)}" * bool(effects),
        "truth": dict(zip((feature.name for feature in imputation.features), slopes.tolist(), strict=True)),
        "by_position": True,
        "field_formula": tuple(field.stations.formula for field in study.fields),
        "field_options": [fit_options(field, as_asked=True) for field in study.fields],
        "study_options": {
            kind: ("_x", "_y"),
            "missing": [],
            "period": "_period" if len(calendar) > 1 else None,
        },
    }
    noise = float(np.sqrt(max(variance, 0.0)))
    return _Experiment(
        rows,
        frame.points(gauges.raw),
        signal,
        noise,
        law,
        float(study.y.mean()),
        family,
        share,
        tables,
        template,
    )


@checked_keywords
def validate(
    study: Study,
    *,
    runs: int = 100,
    methods: Sequence[str] | None = None,
    share: float = 0.5,
    family: Family = "gaussian",
    level: float = 0.95,
    random_seed: Seed = None,
    cores: int = 1,
    scheduler: Any = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Measure each method's bias and coverage on the study's own gauges.

    Each run hides some gauges, plants the study's estimated slopes on their true readings, with its terms
    and its kind of effects, adds errors as large and as correlated as its residuals, and fits everything
    again. That thins the network, so it is somewhat pessimistic. It says nothing of confounding.

    Parameters
    ----------
    study : Study
    runs : int
    methods : list of str, optional
        Named as on the command line, or "krige-naive" or "krige-uncalibrated". By default "nearest",
        "krige-naive", "krige" and, where it applies, "min-distance".
    share : float
        The share of gauges to hide.
    family : {"gaussian", "poisson", "bernoulli"}
    level : float
    random_seed : int or Generator, optional
    cores : int
    scheduler : str or distributed.Client, optional
        Run on a Dask cluster. Neither this nor `cores` changes the result.
    progressbar : bool

    Returns
    -------
    DataFrame
        A row for each method and term: the planted ``truth``, ``mean``, ``bias``, ``rmse``, ``sd``,
        ``median_se``, ``coverage``, Monte Carlo errors as ``*_mc``, and the share of runs that ``warned``.
        A failed run counts as a miss. Its ``attrs`` hold the seed and the errors' law.
    """
    check_count("runs", runs, 2)
    if not isinstance(share, float) or not 0.05 <= share <= 0.8:
        raise InputError(f"share must lie between 0.05 and 0.8, not {share!r}.")
    plain = study.obstacle is None and family == "gaussian"
    names = (
        ["nearest", "krige-naive", "krige"] + ["min-distance"] * plain
        if methods is None
        else np.ravel(methods).tolist()
    )
    chosen, seed = [], resolve_seed(random_seed)
    for name in dict.fromkeys(names):
        check_choice("method", name, [*METHODS, *_ALTERNATIVES])
        estimator, options = _ALTERNATIVES.get(name, (name, {}))
        METHODS[estimator].check(study, family, at_gauges=True)
        chosen.append(
            method(
                name,
                estimator,
                level=check_level(level),
                **options,
                **{"family": family} if family != "gaussian" else {},
            )
        )
    with warnings.catch_warnings(), blas_threads():
        # The study's own fit has its own warnings.
        warnings.simplefilter("ignore", MisalignWarning)
        experiment = _design(study, family, share)
    shared: dict[str, Any] = {"seed": seed, "jobs": cores, "scheduler": scheduler, "progressbar": progressbar}
    records = run_designs(
        [Design("validation", experiment, chosen)], Journal(), runs=runs, sampler_runs=runs, **shared
    )
    if failures := [record["failure"] for record in records if "failure" in record]:
        warn(
            f"{len(failures)} of {len(records)} fits failed in validation, and count as misses. The first: "
            f"{failures[0]}"
        )
    table = summarise(records)
    table = table.assign(bias=table["mean"] - table["truth"], bias_mc=table["mean_mc"])[_COLUMNS]
    table.attrs = {
        "random_seed": seed,
        "share": share,
        "level": level,
        "errors": asdict(experiment.law) | {"sd": experiment.noise},
    }
    return table
