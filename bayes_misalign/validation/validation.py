"""`validate`: bias and coverage on the user's own gauges."""

import contextlib
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import InputError, Log, MisalignError, MisalignWarning, warn
from bayes_misalign.core.files import PathLike
from bayes_misalign.core.options import Seed, check_count, check_level, checked_keywords, resolve_seed
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.inference.calibration.stage import SecondStage, calibrated
from bayes_misalign.inference.regression.families import Family, usable_rows
from bayes_misalign.study.stand_in import chosen_products, product_names
from bayes_misalign.study.study import Study
from bayes_misalign.validation.journal import until_finished
from bayes_misalign.validation.methods import Method, estimator_named, methods_named
from bayes_misalign.validation.runner import Design, run_designs
from bayes_misalign.validation.summary import summarise, warn_of_failures
from bayes_misalign.validation.twin import Twins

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
