"""`validate`: bias and coverage on the user's own gauges."""

import ast
import contextlib
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from bayes_misalign.core.arrays import distinct_rows, mean_by
from bayes_misalign.core.errors import InputError, Log, MisalignError, MisalignWarning, warn
from bayes_misalign.core.options import Seed, check_count, check_level, checked_keywords, resolve_seed
from bayes_misalign.core.storage import PathLike
from bayes_misalign.core.work import blas_threads
from bayes_misalign.data.formula.parser import Factor, factor_of, parse_formula
from bayes_misalign.data.table import Table
from bayes_misalign.field.checks import fit_options
from bayes_misalign.field.kriged import Field
from bayes_misalign.inference.calibration import SecondStage, calibrated
from bayes_misalign.inference.regression import Family, usable_rows
from bayes_misalign.study.features import FieldLag
from bayes_misalign.study.rows import Rows
from bayes_misalign.study.stand_in import chosen_products, product_names
from bayes_misalign.study.study import Study
from bayes_misalign.study.support import Support
from bayes_misalign.study.timeline import build_timeline
from bayes_misalign.study.trends import FromGauges, Source, Trend
from bayes_misalign.validation.methods import Method, estimator_named, methods_named
from bayes_misalign.validation.planting import ResidualStructure, SlopeStructure, hide, outcomes
from bayes_misalign.validation.runner import Design, run_designs, summarise, until_finished, warn_of_failures

# A study's twin at hidden gauges: its own rows, periods, effects and weights, where the fields are known.

_FEWEST_GAUGES = 16
_OUTCOME = "planted outcome"


def _refit(field: Field, shown: np.ndarray, fitter: Callable[..., Field]) -> Field:
    """The field from some of its readings, under the same transform."""
    stations = field.stations
    formula = f"I({factor_of(stations.transform.tree).expr}) ~ {parse_formula(stations.formula).right_text}"
    unchanged = ast.dump(stations.transform.tree) == ast.dump(stations.factor.tree)
    return fitter(
        stations.formula if unchanged else formula, stations.table[shown], **fit_options(field, as_asked=True)
    )


def _means_by_period(values: np.ndarray) -> np.ndarray:
    return np.nansum(values, axis=0) / np.isfinite(values).sum(axis=0).clip(1)


def _centred(columns: np.ndarray, group: np.ndarray) -> np.ndarray:
    return np.column_stack([column - mean_by(group, column)[group] for column in columns.T])


@dataclass(frozen=True, eq=False)
class Twin:
    """One draw: which gauges are hidden, the rows that are kept, their places there, and their outcomes.

    A point of `support` has its gauge as its `source`.
    """

    study: Study
    truth: dict[str, float]
    hidden: np.ndarray
    kept: np.ndarray
    support: Support
    y: np.ndarray
    relative: bool = False

    def _trend(self, index: int, field: Field, rows: Rows) -> Trend:
        """The hidden gauges' own trend variables, in each row's period where they have it."""
        study = self.study
        support = rows.support
        stations = self.study.covariates[index].field.stations
        table = Table(stations.table, "stations", Log(), missing=[])
        field.stations.design.add_columns(table, skip=stations.coordinates.columns)
        design = field.stations.site_trend(table, stations.raw)
        design = design[stations.readings.row]
        now = FieldLag(index, 0)
        block = stations.at_positions(study.rows.timeline.positions[now][study.rows.period[self.kept]])[0]
        block = block * stations.trend_changes
        first, version = distinct_rows(np.column_stack([support.of_row, block]))
        spread = support.weights[support.of_row[first]]
        positions = study.gauges.positions[index]
        gauge = support.source[spread.indices]
        reading = positions[np.repeat(block[first], np.diff(spread.indptr)), gauge]
        reading = np.where(reading < 0, positions.max(axis=0)[gauge], reading)
        own_block = field.stations.at_positions(rows.timeline.positions[now][rows.period])[0]
        return Trend.of(field.stations, support, design[reading], version, own_block)

    def _products(self, index: int, field: Field) -> dict[str, Source]:
        """What may stand in for a field at the hidden gauges, on the calendar of its new fit."""
        study = self.study
        stations = self.study.covariates[index].field.stations
        old = stations.calendar.position(stations.calendar.times_of(field.stations.calendar))
        found: dict[str, Source] = {}
        for name in (name for name in stations.trend_variables if stations.table[name].dtype.kind == "f"):
            values = np.full((len(study.gauges.raw), len(stations.calendar)), np.nan)
            values[study.gauges.of_reading[index], stations.period_of_reading] = stations.table[name]
            # On a dry day a gauge's reading is known even where it has no row, but the product's is not.
            found[name] = FromGauges(
                name, np.where(np.isnan(values), _means_by_period(values), values)[:, old]
            )
        return found

    def _in_known_periods(self, fields: list[Field]) -> "Twin":
        """Without the rows in periods that the remaining gauges no longer cover."""
        recipe = self.study.recipe
        table = self.study.table.take(self.kept)
        known = np.ones(len(table), dtype=bool)
        for stations in (field.stations for field in fields if field.stations.period):
            codes, own = stations.site_calendar(table, recipe.period, recipe.frequency)
            known &= stations.knows(stations.calendar.times_of(own))[codes]
        if not known.any():
            raise InputError("The gauges that remain cover none of the study's periods.")
        return replace(
            self, kept=self.kept[known], support=self.support.take(np.flatnonzero(known))[0], y=self.y[known]
        )

    def studies(self, fitter: Callable[..., Field], **options: Any) -> dict[str, Study]:
        """Fit the fields without the hidden gauges, and join the planted outcomes to them."""
        study = self.study
        shown = [~self.hidden[gauge] for gauge in study.gauges.of_reading.values()]
        fields = [
            _refit(field, own, fitter)
            for field, own in zip(study.kriged_fields("validate"), shown, strict=True)
        ]
        twin = self._in_known_periods(fields)
        planted = Factor(study.outcome, ast.Name(_OUTCOME, ast.Load()))
        sources = [self._products(index, field) for index, field in enumerate(fields)]
        recipe = replace(
            study.recipe,
            fields=list(fields),
            parsed=replace(study.recipe.parsed, left=[planted]),
            sources=sources,
        )
        table = study.table.take(twin.kept).copy(Log().inherit(*(field.log for field in fields)))
        table.frame[_OUTCOME] = twin.y.astype(float)
        timeline, period, kind = build_timeline(
            table, fields, recipe.field_lags, recipe.period, recipe.frequency, recipe.spans
        )
        rows = Rows(table, study.coordinates, twin.support, [], timeline, period, kind)
        rows = replace(rows, trends=[twin._trend(index, field, rows) for index, field in enumerate(fields)])
        return {study.outcome: Study.of_rows(recipe, rows, study.encoding)}


class Twins:
    """Draws twins of a study, with its estimated slopes as the truth. `as_points` moves areas whole."""

    def __init__(self, study: Study, stage: SecondStage, share: float, as_points: bool) -> None:
        self.study = study
        self.share = share
        self.as_points = as_points
        self.regression = stage.regression
        self.residuals = ResidualStructure.of(stage)
        self.slopes = SlopeStructure.of(stage, self.residuals)
        self.truth = dict(zip(study.terms, stage.regression.beta.tolist(), strict=True))
        gauges = study.gauges
        terms = study.encoding
        self.values = np.full((len(gauges.timeline), len(gauges.raw), len(terms.features)), np.nan)
        for index, feature in enumerate(terms.features):
            self.values[gauges.period, gauges.gauge, index] = gauges.truth(feature, terms.evaluator)
        self.periods_read = np.isfinite(self.values[np.unique(study.rows.period)]).all(axis=2).sum(axis=0)
        if np.count_nonzero(self.periods_read) < _FEWEST_GAUGES:
            raise InputError(
                f"Validation needs at least {_FEWEST_GAUGES} gauges that have readings of every field in the "
                "formula, in the study's periods."
            )

    @property
    def _noise(self) -> float:
        """The residuals' length, less what the periods' own slopes make up of it."""
        x = self.regression.x
        residuals = self.regression.residuals
        total = residuals @ residuals
        return float(np.sqrt(max(total - np.sum(x.T @ x * self.slopes.covariance), total / 10)))

    def _moved(self, hidden: np.ndarray) -> Support:
        """Move each point to the nearest hidden gauge that read in most of the study's periods."""
        own = self.study.rows.support
        frame = self.study.field.stations.frame
        raw = self.study.gauges.raw
        read = self.periods_read * hidden
        hosts = np.flatnonzero((read > 0) & (read >= 0.75 * np.quantile(read[read > 0], 0.6)))
        points, weights = (
            (own.centre, sparse.eye_array(len(own), format="csr"))
            if self.as_points
            else (own.raw, own.weights)
        )
        nearest = hosts[KDTree(frame.points(raw[hosts])).query(frame.points(points))[1]]
        on_gauges = weights @ sparse.csr_array(
            (np.ones(len(nearest)), (np.arange(len(nearest)), nearest)), (len(nearest), len(raw))
        )
        centre = on_gauges @ frame.unwrapped(raw)
        first, place = distinct_rows(centre.round(9))
        spread = on_gauges[first]
        weights = sparse.csr_array((spread.data, np.arange(spread.nnz), spread.indptr))
        return Support(weights, raw[spread.indices], spread.indices, centre[first], place[own.of_row])

    def _true_regressors(self, support: Support) -> np.ndarray:
        study = self.study
        first, cell = distinct_rows(np.column_stack([study.rows.period, support.of_row]))
        spread = support.weights[support.of_row[first]]
        period = np.repeat(study.rows.period[first], np.diff(spread.indptr))
        at_points = self.values[period, support.source[spread.indices]] * spread.data[:, None]
        return (
            study.linear.modifiers
            * np.add.reduceat(at_points, spread.indptr[:-1])[:, study.linear.feature_of][cell]
        )

    def __call__(self, rng: np.random.Generator) -> Twin:
        study = self.study
        regression = self.regression
        hidden = hide(len(study.gauges.raw), self.share, rng)
        hidden[self.periods_read.argmax()] |= not self.periods_read[hidden].any()
        support = self._moved(hidden)
        change = self._true_regressors(support) - regression.regressors
        kept = np.flatnonzero(np.isfinite(change).all(axis=1))
        # The fitted effects and controls stay, and so does a place's usual level.
        change = _centred(change[kept], study.rows.support.of_row[kept] * study.absorbs.places)
        roots = regression.working.root_weights
        fitted = regression.working.y + study.linear.offset - regression.residuals / roots
        errors = self.residuals.draw(rng)
        if regression.family == "gaussian":
            errors *= self._noise / np.linalg.norm(study.linear.residualize(errors))
        # A period's own slope acts on what the effects leave of the true regressors.
        varying = regression.x[kept] / roots[kept, None] + change
        departures = (varying * self.slopes.draw(rng)[kept]).sum(axis=1)
        predictor = fitted[kept] + change @ regression.beta + departures
        y = outcomes(regression.family, predictor, errors[kept], float(study.y.mean()), rng)
        return Twin(study, self.truth, hidden, kept, support.take(kept)[0], y)


_COLUMNS = ["method", "term", "truth", "runs", "failed", "mean", "bias", "bias_mc", "rmse", "sd", "median_se"]
_COLUMNS += ["study_se", "coverage", "coverage_mc", "warned"]
# Half the gauges make the errors larger, so more is allowed on that side.
_ALIKE = (0.65, 2.0)


def _own_errors(study: Study, methods: Sequence[Method], seed: int) -> dict[tuple[str, str], float]:
    """The standard errors that each method gives on the study itself."""
    found: dict[tuple[str, str], float] = {}
    for item in methods:
        with contextlib.suppress(MisalignError):
            errors = item.run(study, seed).summary(item.level, controls=False)["se"]
            found |= {(item.name, term): se for term, se in errors.items()}
    return found


def _products_at_gauges(study: Study, product: str | Mapping[str, str] | None) -> dict[str, str]:
    """Each field's product, which the hidden gauges must have too."""
    chosen = dict(zip((field.term for field in study.fields), chosen_products(study, product), strict=True))
    for field, name in zip(study.kriged_fields("validate"), chosen.values(), strict=True):
        if name not in study.recipe.grids and name not in field.stations.trend_variables:
            raise InputError(
                f"Validation needs {name} at the gauges. Give it as a grid, or put it in the trend of "
                f"{field.term}."
            )
    return chosen


def _warn_if_unlike(table: pd.DataFrame) -> None:
    """Coverage in the twins speaks for the study only if they are about as hard."""
    judged = table[table["method"] == "krige"] if (table["method"] == "krige").any() else table
    ratios = (judged["median_se"] / judged["study_se"]).dropna()
    if len(unlike := ratios[~ratios.between(*_ALIKE)]):
        row = table.loc[np.log(unlike).abs().idxmax()]
        warn(
            f"In validation the standard error of {row['term']} is typically {row['median_se']:.3g}, against "
            f"the study's own {row['study_se']:.3g}. The planted studies are that much "
            f"{'easier' if row['median_se'] < row['study_se'] else 'harder'}, so their coverage may not "
            "carry over."
        )


@checked_keywords
def validate(
    study: Study,
    *,
    runs: int = 100,
    methods: Sequence[str] | None = None,
    product: str | Mapping[str, str] | None = None,
    share: float = 0.5,
    family: Family = "gaussian",
    level: float = 0.95,
    random_seed: Seed = None,
    cores: int = 1,
    scheduler: Any = None,
    resume: PathLike | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Measure each method's bias and coverage on the study's own gauges.

    Each run hides some gauges, and moves the study's places to the nearest of them. The rows keep their
    periods, effects, controls and weights. It plants the estimated slopes on the true readings there, and
    lets them vary between periods as the study's own do. It adds errors with the residuals' correlation, and
    their size in each place and period, and fits everything again. It says nothing of confounding.

    Parameters
    ----------
    study : Study
    runs : int
    methods : list of str, optional
        Named as on the command line, or "krige-naive" or "krige-uncalibrated". By default "nearest",
        "krige-naive", "krige" and, where they apply, "min-distance" and "product".
    product : str or dict, optional
        As in `product_as_truth`. It must be a grid or a variable of the field's trend.
    share : float
        The share of gauges to hide.
    family : {"gaussian", "poisson", "bernoulli"}
    level : float
    random_seed : int or Generator, optional
    cores : int
    scheduler : str or distributed.Client, optional
        Run on a Dask cluster. Neither this nor `cores` changes the result.
    resume : path, optional
        A folder in which finished runs are kept until all are done. The same call, with the same seed, goes
        on from them.
    progressbar : bool

    Returns
    -------
    DataFrame
        A row for each method and term: the planted ``truth``, ``mean``, ``bias``, ``rmse``, ``sd``,
        ``median_se`` beside the study's own ``study_se``, ``coverage``, Monte Carlo errors as ``*_mc``,
        and the share of runs that ``warned``. It warns if those two standard errors are far apart.
        A failed run counts as a miss. Its ``attrs`` hold the seed, the errors' law, and ``slope_sd``, how
        much each planted slope varies between periods.
    """
    fields = study.without_spans("validate").kriged_fields("validate, which hides gauges,")
    check_count("runs", runs, 2)
    if not isinstance(share, float) or not 0.05 <= share <= 0.8:
        raise InputError(f"share must lie between 0.05 and 0.8, not {share!r}.")
    defaults = ["nearest", "krige-naive", "krige"] + ["min-distance"] * (
        not study.restriction and family == "gaussian"
    )
    if product is not None or all(len(product_names(field, study)) == 1 for field in fields):
        defaults.insert(0, "product")
    names = defaults if methods is None else list(dict.fromkeys(np.ravel(methods).tolist()))
    seed = resolve_seed(random_seed)
    as_points = False
    for estimator in map(estimator_named, names):
        if estimator.plain_only and not study.imputation.support.pointlike:
            as_points = True
        else:
            estimator.check(study, family)
    options = {
        name: {"product": _products_at_gauges(study, product)} if name == "product" else {} for name in names
    }
    chosen = methods_named(options, family, check_level(level))
    with warnings.catch_warnings(), blas_threads():
        # The study's own fit has its own warnings.
        warnings.simplefilter("ignore", MisalignWarning)
        study = usable_rows(study, family)
        twins = Twins(study, calibrated(SecondStage.of(study, family), "auto", Log()), share, as_points)
        own_errors = _own_errors(study, chosen, seed)
    shared: dict[str, Any] = {"seed": seed, "jobs": cores, "scheduler": scheduler, "progressbar": progressbar}
    with until_finished(resume, "validation", study, seed, options, share, family, level) as journal:
        records = run_designs(
            [Design("validation", twins, chosen)], journal, runs=runs, sampler_runs=runs, **shared
        )
    warn_of_failures(records, "in validation")
    table = summarise(records)
    table["study_se"] = [
        own_errors.get(key, np.nan) for key in zip(table["method"], table["term"], strict=True)
    ]
    table = table.assign(bias=table["mean"] - table["truth"], bias_mc=table["mean_mc"])[_COLUMNS]
    _warn_if_unlike(table)
    sizes = twins.residuals.sizes
    errors = asdict(twins.residuals.of_cells) | {"sd": math.hypot(*sizes.values()), "sd_by_part": sizes}
    table.attrs = {"random_seed": seed, "share": share, "level": level, "errors": errors}
    slope_sd = np.sqrt(twins.slopes.covariance.diagonal())
    table.attrs["slope_sd"] = dict(zip(study.terms, slope_sd.tolist(), strict=True))
    return table
