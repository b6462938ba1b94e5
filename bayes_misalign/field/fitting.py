"""`fit_field`: from a table of stations to a fitted field."""

import math
import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes_misalign.core.arrays import mean_by
from bayes_misalign.core.errors import InputError, Log, MisalignWarning, check_size
from bayes_misalign.core.options import check_choice, check_count, check_positive, checked_keywords
from bayes_misalign.core.work import blas_threads, counter
from bayes_misalign.data.formula.parser import parse_formula
from bayes_misalign.data.grids.files import GridLike
from bayes_misalign.data.grids.grid import open_grids
from bayes_misalign.data.io.files import names_files
from bayes_misalign.data.io.numbers import Missing
from bayes_misalign.data.io.reading import read_cells
from bayes_misalign.data.period_labels import Frequency
from bayes_misalign.data.places import add_station_places
from bayes_misalign.data.table import Columns, Keys, Table, TableLike
from bayes_misalign.field.blocks import MANY_PERIODS, Block, spread_sample, typical_spacing
from bayes_misalign.field.common import first_guess, without_shared
from bayes_misalign.field.covariance import BY_SCALE, NU_BOUNDS, WEIGHTS, Covariance, scale_ranges
from bayes_misalign.field.domain import Sharing
from bayes_misalign.field.kriged import Field
from bayes_misalign.field.likelihood import (
    NUGGET_CRITICAL_VALUE,
    PREFIX,
    Covariances,
    Fit,
    Likelihood,
    invert_information,
    moved_to,
    settle,
    tiles_of,
)
from bayes_misalign.field.solvers import (
    KRIGING_NEIGHBOURS,
    LIKELIHOOD_NEIGHBOURS,
    VECCHIA_FROM,
    ExactKriger,
    VecchiaKriger,
)
from bayes_misalign.field.stations import Stations, check_readings
from bayes_misalign.field.variogram import Bins, fit_to_bins

# Deciding whether a panel has a lasting part, and fitting the field with one.

# About the 1% point for two variances on their boundary, and a range that only they identify.
CRITICAL_VALUE = 9.0


@dataclass(frozen=True)
class PanelFit:
    """The two parts' fits and, unless it is beyond doubt, the ratio against offsets and white noise."""

    anomalies: Fit
    lasting: Fit
    likelihood_ratio: float | None


def wants_lasting(
    choice: bool | str, stations: Stations, held: dict[str, float], other_fit: bool
) -> bool | str:
    """Resolve the option to True, False, or "auto" where a test is to decide."""
    if any(name.startswith(PREFIX) for name in held):
        if not choice:
            raise InputError("lasting=False contradicts the fixed parameters of a lasting part.")
        choice = True
    periods_seen = np.bincount(np.concatenate([np.unique(block.gauge) for block in stations.blocks]))
    if choice == "auto":
        recur = periods_seen[periods_seen > 1].sum() >= 0.1 * periods_seen.sum()
        return "auto" if recur and not other_fit and not {"sill", "range"} & set(held) else False
    if choice and other_fit:
        raise InputError('A lasting part needs method="reml" or "ml", and parameters that the periods share.')
    if choice and periods_seen.max() < 2:
        raise InputError(
            "A lasting part needs period= (--period), and gauges that report in several periods."
        )
    return bool(choice)


def _beyond_doubt(names: Sequence[str], information: np.ndarray) -> tuple[bool, bool]:
    """Whether the lasting variance, and the anomalies' sill / range, are five standard errors from zero.

    The likelihood ratios are then larger still, and the fits that they compare with can be spared.
    """
    lasting = np.array([name.startswith(PREFIX) for name in names], dtype=bool)
    scaling = np.array([name in (f"{PREFIX}sill", f"{PREFIX}nugget") for name in names], dtype=float)
    directions = np.column_stack([scaling, np.eye(len(names))[:, ~lasting]])
    vcov = invert_information(directions.T @ information @ directions)
    ratio = np.array(
        [0, *((name == "sill") - (name == "range") for name in np.array(names)[~lasting].tolist())]
    )
    return bool(vcov[0, 0] < 1 / 25), bool(ratio @ vcov @ ratio < 1 / 25)


def _lasting_base(base: Covariance, held: dict[str, float]) -> Covariance:
    """The lasting part has the anomalies' family, and their shape only where that was fixed."""
    shape = {"nu": 0.5, "angle": 0.0, "ratio": 1.0}
    shape |= {name: held[name] for name in shape if name in held}
    own = {name.removeprefix(PREFIX): value for name, value in held.items() if name.startswith(PREFIX)}
    family = "exponential" if base.family == BY_SCALE else base.family
    changes: dict[str, Any] = shape | {"nugget": 0.0, "family": family} | own
    return replace(base, **changes)


def _start(likelihood: Likelihood, base: Covariances, free: Sequence[str]) -> Covariances:
    """Split the variance between and within gauges, and try a few ranges."""
    squares = np.zeros(2)
    for tile in likelihood.tiles:
        gauge = np.concatenate([own.block.gauge[np.nonzero(own.read)[0]] for own in tile.sheets])
        values = np.concatenate([own.block.values[own.read] for own in tile.sheets])
        means = mean_by(gauge, values)[gauge]
        squares += np.mean((values - means) ** 2), np.mean(means**2)
    guesses: dict[str, Any] = {}
    for prefix, size in zip(
        ("", PREFIX), squares.clip(0.02 * squares.sum()) / len(likelihood.tiles), strict=True
    ):
        guesses |= {f"{prefix}sill": size, f"{prefix}nugget": 0.2 * size}
    names = [name for name in free if name.removeprefix(PREFIX) in ("sill", "range", "nugget")]
    starts = (
        moved_to(base, names, np.log([guesses.get(name, length) for name in names]))
        for length in np.geomspace(2 * likelihood.spacing, likelihood.diameter, 3)
    )
    return max(starts, key=lambda parts: likelihood(*parts))


def fit_lasting(
    stations: Stations,
    plain: Likelihood,
    start: Covariance,
    free: Sequence[str],
    held: dict[str, float],
    choice: bool | str,
    nugget: bool | str,
    offsets: bool,
    log: Log,
) -> PanelFit | None:
    """Fit both parts together; None if `choice` is "auto" and the test finds no lasting part."""
    tiles, blocks = tiles_of(stations.gauge_points, plain.blocks, plain.solver is not ExactKriger)
    likelihood = replace(plain, blocks=blocks, solver=ExactKriger, tiles=tiles)
    if partial := len(tiles) > 1 or len(blocks) < len(plain.blocks) or plain.solver is not ExactKriger:
        plain = likelihood
    own = [PREFIX + name for name in ("sill", "range", "nugget")[: 2 + offsets] if PREFIX + name not in held]
    names = [*free, *own]
    shape = start
    if {"nu", "angle", "ratio"} & set(free):
        without = plain.maximise(start, free).parts[0]
        shape = replace(start, nu=without.nu, angle=without.angle, ratio=without.ratio)
    pair, loglik, information, converged = likelihood.climb(
        _start(likelihood, (shape, _lasting_base(start, held)), names), names
    )
    clearly_lasts, clearly_spatial = _beyond_doubt(names, information)
    evidence = "it is far beyond chance"
    if choice == "auto" and not clearly_lasts:
        ratio = max(2 * (loglik - plain.maximise(start, free).loglik), 0.0)
        evidence = f"likelihood ratio {ratio:.1f}"
        if ratio < CRITICAL_VALUE:
            log.note(f"A lasting part was left out ({evidence}).")
            return None
    if choice == "auto":
        log.note(f"A lasting part was kept ({evidence}).")
    vcov = invert_information(information)
    # A nugget that is four standard errors from zero needs no test.
    if "nugget" in names and not stations.replicated and vcov.diagonal()[names.index("nugget")] > 1 / 16:
        fewer = [name for name in names if name != "nugget"]
        other = likelihood.climb((replace(pair[0], nugget=0.0), pair[1]), fewer)
        if (gain := max(2 * (loglik - other[1]), 0.0)) < (
            NUGGET_CRITICAL_VALUE if nugget == "auto" else 1e-2
        ):
            names = fewer
            pair, loglik, information, converged = other
            vcov = invert_information(information)
            log.note(f"The nugget was dropped (likelihood ratio {gain:.2f}).")
    log.unless_converged(converged, "The field's fit", "Try another family or a nugget.")
    if partial:
        log.note(f"The covariance was fitted to {len(tiles)} part(s) of the panel, taken as independent.")
    fits = []
    for covariance, is_lasting in zip(pair, (False, True), strict=True):
        at = [index for index, name in enumerate(names) if name.startswith(PREFIX) == is_lasting]
        fit = Fit(covariance, tuple(names[i].removeprefix(PREFIX) for i in at), vcov[np.ix_(at, at)], loglik)
        fits.append(settle(fit, likelihood.bounds(), True, Log() if is_lasting else log))
    if clearly_spatial or "range" not in free:
        return PanelFit(fits[0], fits[1], None)
    white, shared = (
        replace(
            c,
            sill=plain.variance / 2,
            range=1e-6 * plain.spacing,
            nugget=plain.variance * 0.1 * stations.replicated,
        )
        for c in pair
    )
    sills = ["sill", f"{PREFIX}sill"]
    return PanelFit(fits[0], fits[1], 2 * (loglik - likelihood.climb((white, shared), sills).loglik))


_MOST_PASSES = 4
_QUICK_FIT_FROM = 1_200
_FEWEST_SAMPLED = 120
_SAMPLED_READINGS = 15_000


@checked_keywords
def fit_field(
    formula: str,
    stations: TableLike,
    *,
    lonlat: Sequence[str] | None = None,
    xy: Sequence[str] | None = None,
    places: TableLike = None,
    on: Keys | None = None,
    period: Columns | None = None,
    frequency: Frequency | None = None,
    grids: Mapping[str, GridLike] | None = None,
    shared_trend: Sharing = "auto",
    lasting: bool | Literal["auto"] = "auto",
    covariance: Literal["auto", "exponential", "gaussian", "matern", "spherical", "scales"] = "auto",
    nugget: bool | Literal["auto"] = "auto",
    method: Literal["reml", "ml", "variogram", "covariogram"] = "reml",
    fixed: Mapping[str, float] | None = None,
    nu: float | None = None,
    anisotropy: bool = False,
    per_period: bool = False,
    missing: Missing = None,
    replicates: bool = False,
    bins: int = 15,
    cutoff: float | None = None,
    approximation: Literal["auto", "exact", "vecchia"] = "auto",
    paper: bool = False,
    progressbar: bool = True,
) -> Field:
    """Fit a Gaussian random field to the stations alone: the first stage.

    Parameters
    ----------
    formula : str
        ``"rain ~ 1"`` for a constant mean, ``"log(rain) ~ elevation"`` for a trend.
    stations : DataFrame, GeoDataFrame or path
    lonlat, xy : pair of str
        The coordinate columns, in degrees or planar; exactly one, or neither for a GeoDataFrame.
    places : DataFrame, GeoDataFrame or path, optional
        The stations' coordinates and other constants, where the readings lack them.
    on : str, list or dict, optional
        The key that both tables share; a dict gives its name in each.
    period : str or list of str, optional
        One column or several. Each period has an anomaly and a trend of its own.
    frequency : str, optional
        What one period is, where the labels alone do not tell: "year", "quarter", "month", "half-month",
        "dekad", "week", "day" or "hour". "unordered" says that the periods have no order in time.
    grids : dict, optional
        Trend variables by name, each a DataArray or a path as `read_grid` takes it. They are looked up at
        the gauges, and later at the outcomes.
    shared_trend : {"auto", True, False} or list of str
        Which trend variables have one coefficient for all periods, and not one in each. "auto" takes those
        that change over time at the gauges. A list adds others to those.
    lasting : {"auto", True, False}
        Add a pattern that all periods share, with an offset for each gauge. "auto" keeps it if a
        likelihood-ratio test supports it, unless the covariance is fixed, by period, or fitted to bins.
    covariance : {"auto", "exponential", "gaussian", "matern", "spherical", "scales"}
        "scales" is a sum of four exponentials, whose ranges are fixed and span the network. "auto" fits an
        exponential, and lets a joint model take "scales".
    nugget : {"auto", True, False}
        Variation at the gauge that outcome sites do not share. "auto" keeps it if a
        likelihood-ratio test supports it at 5%.
    method : {"reml", "ml", "variogram", "covariogram"}
    fixed : dict, optional
        Values to hold, among sill, range, nugget, nu, angle, ratio, and lasting_sill and so on.
    nu : float, optional
        The Matern smoothness; estimated if left out.
    anisotropy : bool
        Estimate geometric anisotropy.
    per_period : bool
        Fit sill, range and nugget to each period instead of sharing them.
    missing : list or dict, optional
        Numbers or text that mark missing values, for all columns or by column. An empty list says that
        there are none.
    replicates : bool
        Accept many differing readings at the same places, which otherwise suggest a forgotten period.
    bins, cutoff : optional
        The lags of the variogram and covariogram fits; by default up to a third of the diameter.
    approximation : {"auto", "exact", "vecchia"}
        "auto" takes Vecchia's approximation past 1,200 stations in a period. Smooth families, and Kriging
        with a lasting part, stay exact up to 4,000.
    paper : bool
        Take the paper's first stage, which is ``method="covariogram"``.
    progressbar : bool

    Returns
    -------
    Field
    """
    if paper and method not in ("reml", "covariogram"):
        raise InputError(f"paper=True fits the covariogram, and takes no method={method!r}.")
    method = "covariogram" if paper else method
    by_scale = covariance in ("auto", BY_SCALE) and bool(nugget) and not (fixed or anisotropy or per_period)
    covariance = "exponential" if covariance == "auto" else covariance
    held = _checked_fixed(fixed, covariance, nugget, nu)
    anisotropy = bool(anisotropy) or "ratio" in held or "angle" in held
    if per_period and period is None:
        raise InputError("per_period needs period= (--period).")
    if frequency is not None and period is None:
        raise InputError("frequency needs period= (--period).")

    table = Table(stations, "stations", log := Log(), missing)
    coordinates = add_station_places(table, places, on, lonlat, xy)
    opened = {} if grids is None else open_grids(grids, progressbar)
    data = Stations(formula, table, coordinates, period, replicates, frequency, shared_trend, opened)
    check_readings(data, log)
    wanted = wants_lasting(lasting, data, held, per_period or method.endswith("variogram"))
    largest = max(map(len, data.blocks))
    algebra = _choose_algebra(approximation, method, largest, log)
    rule = _nugget_rule(nugget, held, method, data.replicated)
    free = ["sill", "range", "nugget"] + ["nu"] * (covariance == "matern") + ["angle", "ratio"] * anisotropy
    if covariance == BY_SCALE:
        free = [name for name in free if name != "range"] + list(WEIGHTS[1:])
    free = [name for name in free if name not in held and (name != "nugget" or rule)]
    if method == "covariogram" and {"angle", "ratio"} & set(free):
        raise InputError('The covariogram fit is isotropic. Estimate anisotropy with method="reml".')

    # A smooth or compact family is approximated less well, and has its exact likelihood for longer.
    quicker = approximation == "auto" and algebra == "exact" and largest > _QUICK_FIT_FROM and bool(free)
    quicker = quicker and method in ("reml", "ml") and covariance in ("exponential", "matern")
    if quicker and wanted:
        log.note("The covariance was fitted by Vecchia's approximation. Kriging is exact.")
    elif quicker:
        algebra = _choose_algebra("vecchia", method, largest, log)
    solver = VecchiaKriger if algebra == "vecchia" or quicker else ExactKriger
    reach = data.diameter / 3 if cutoff is None else check_positive("cutoff", cutoff)
    lags = Bins(np.linspace(0, reach, check_count("bins", bins, 3) + 1), 4 if anisotropy else 1)
    lags = lags if method == "variogram" else Bins(lags.edges)
    settings: dict[str, Any] = {"formula": formula, "covariance": covariance, "method": method, "fixed": held}
    settings |= {"nugget": rule, "anisotropy": anisotropy, "per_period": per_period, "period": period}
    settings |= {"approximation": algebra, "bins": bins, "cutoff": cutoff, "frequency": frequency}
    settings |= {"shared_trend": shared_trend if data.shared_names else False, "grids": data.gridded}
    settings |= {"by_scale": by_scale} | ({"season": data.season} if data.season else {})

    def fit(blocks: Sequence[Block], log: Log) -> Field:
        blocks = blocks if per_period or method.endswith("variogram") else _enough_periods(blocks, log)
        likelihood = Likelihood(blocks, method != "ml", solver, data.diameter, tick)
        start = _first_covariance(likelihood, covariance, free, held, anisotropy)
        if covariance == BY_SCALE:
            ranges = scale_ranges(typical_spacing(data.blocks), data.gauge_points)
            start = replace(start, range=held.get("range", ranges[-1]), spans=tuple(ranges / ranges[-1]))
        offsets = bool(nugget) and held.get("nugget") != 0
        if wanted and (panel := fit_lasting(data, likelihood, start, free, held, wanted, rule, offsets, log)):
            chosen = settings | {"lasting": True}
            return Field(data, [panel.anomalies], panel.lasting, chosen, panel.likelihood_ratio, log, opened)
        best, kept, loglik = _maximise(likelihood, start, free, rule == "auto", data.replicated, log)
        ratio = 2 * (loglik - likelihood.of_white_noise()) if {"range", *WEIGHTS} & set(kept) else None
        if per_period:
            fits = _fit_each_period(likelihood, best, kept, method, lags, data.replicated, log)
        else:
            fits = [_finish(likelihood, best, kept, method, lags, log)]
        return Field(data, fits, None, settings | {"lasting": False}, ratio, log, opened)

    with blas_threads(largest), counter("Fitting the field (likelihood evaluations)", progressbar) as tick:
        field = _with_shared_trend(data, fit, log) if data.shared_names else fit(data.blocks, log)
    _report_jitter(field)
    return field


def _enough_periods(blocks: Sequence[Block], log: Log) -> Sequence[Block]:
    """A few parameters need no thousands of periods. Kriging still uses them all."""
    wanted = max(_FEWEST_SAMPLED, int(_SAMPLED_READINGS / np.mean(list(map(len, blocks)))))
    if len(blocks) <= max(MANY_PERIODS, wanted):
        return blocks
    sample = [blocks[t] for t in spread_sample(len(blocks), wanted)]
    log.note(
        f"The covariance was fitted to {len(sample):,} of the {len(blocks):,} periods, spread over them all."
    )
    return sample


def _first_covariance(
    likelihood: Likelihood, family: str, free: Sequence[str], held: Mapping[str, float], anisotropy: bool
) -> Covariance:
    guess: dict[str, Any] = {"sill": likelihood.variance, "range": likelihood.spacing, "nu": 1.0}
    guess |= {"nugget": 0.2 * likelihood.variance * ("nugget" in free), "ratio": 0.7 if anisotropy else 1.0}
    guess |= {name: value for name, value in held.items() if not name.startswith("lasting_")}
    return Covariance(family, **guess)


def _with_shared_trend(data: Stations, fit: Callable[[Sequence[Block], Log], Field], log: Log) -> Field:
    """Fit the covariance and the shared coefficients in turn. Only the last pass is heard."""
    coefficients = first_guess(data)
    for _ in range(_MOST_PASSES):
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always", MisalignWarning)
            field = fit(without_shared(data, coefficients), Log().inherit(log))
        assert field.shared is not None
        if field.shared.is_near(coefficients, len(data.values)):
            break
        coefficients = field.shared.coefficients
    for item in raised:
        warnings.warn_explicit(item.message, item.category, item.filename, item.lineno)
    return field


def _checked_fixed(
    fixed: Mapping[str, float] | None, family: str, nugget: bool | str, nu: float | None
) -> dict[str, float]:
    held = dict(fixed or {}) | ({} if nu is None else {"nu": nu})
    scales = ["sill", "range", "nugget"]
    for name, value in held.items():
        check_choice(
            "fixed parameter", name, [*scales, "nu", "angle", "ratio", *(f"lasting_{n}" for n in scales)]
        )
        any_sign = name == "angle" and isinstance(value, numbers.Real) and math.isfinite(value)
        if not (any_sign or (name.endswith("nugget") and value == 0)):
            check_positive(name, value)
    if "nu" in held and family != "matern":
        raise InputError(f'nu belongs to covariance="matern", not to {family!r}.')
    if held.get("nu", 1) > 5 * NU_BOUNDS[1]:
        raise InputError(f'nu may be at most {5 * NU_BOUNDS[1]:g}. Its limit is covariance="gaussian".')
    if "nugget" in held and nugget != "auto" and bool(held["nugget"]) != nugget:
        raise InputError(f"nugget={nugget} contradicts the fixed nugget of {held['nugget']}.")
    return {name: float(value) for name, value in held.items()}


def _choose_algebra(approximation: str, method: str, largest: int, log: Log) -> str:
    if method.endswith("variogram"):
        check_size(f"The {method} fit", "stations in a period, for a variogram fit", largest, "Use REML.")
        if approximation == "vecchia":
            raise InputError('Vecchia\'s approximation goes with method="reml" or "ml".')
        return "exact"
    if approximation == "exact" or (approximation == "auto" and largest <= VECCHIA_FROM):
        check_size(
            "A field", "stations in a period, with exact algebra", largest, 'Use approximation="auto".'
        )
        return "exact"
    log.note(
        f"Vecchia's approximation was used: {LIKELIHOOD_NEIGHBOURS} neighbours in the likelihood and "
        f"{KRIGING_NEIGHBOURS} in Kriging."
    )
    return "vecchia"


def _nugget_rule(nugget: bool | str, held: Mapping[str, float], method: str, replicated: bool) -> bool | str:
    if "nugget" in held:
        nugget = held["nugget"] > 0
    elif method == "covariogram":
        if nugget != "auto" and nugget:
            raise InputError('The covariogram fit has no nugget. Use method="reml" or "variogram".')
        nugget = False
    if replicated and not nugget:
        raise InputError(
            "Some stations have differing readings at one place and period, which only a nugget can "
            'explain. Use nugget="auto" with method="reml", or average those readings.'
        )
    return True if replicated else nugget


def _maximise(
    likelihood: Likelihood,
    start: Covariance,
    free: list[str],
    test: bool,
    replicated: bool,
    log: Log,
) -> tuple[Covariance, list[str], float]:
    """Maximise the likelihood, dropping a nugget that is zero or, if `test`, unsupported."""
    (best,), loglik, information, converged = likelihood.maximise(start, free)
    testable = "nugget" in free and not replicated
    if testable and invert_information(information).diagonal()[free.index("nugget")] < 1 / 25:
        log.note("The nugget was kept: it is over five standard errors from zero.")
    elif testable:
        without = [name for name in free if name != "nugget"]
        other = likelihood.maximise(replace(start, nugget=0.0), without)
        ratio = max(2 * (loglik - other.loglik), 0.0)
        dropped = ratio < (NUGGET_CRITICAL_VALUE if test else 1e-3)
        if test:
            log.note(f"The nugget was {'dropped' if dropped else 'kept'} (likelihood ratio {ratio:.2f}).")
        elif dropped:
            log.note("The nugget is estimated at zero and is held there.")
        if dropped:
            (best,), loglik, _, converged = other
            free = without
    log.unless_converged(converged, "The field's fit", "Try another family or a nugget.")
    return best, free, loglik


def _fit_each_period(
    likelihood: Likelihood,
    shared: Covariance,
    free: list[str],
    method: str,
    lags: Bins,
    replicated: bool,
    log: Log,
) -> list[Fit]:
    own = [name for name in free if name in ("sill", "range", "nugget")]
    if own != free:
        log.note("The periods share the covariance's shape, which is held at the pooled estimate.")
    fits = []
    for block in likelihood.blocks:
        single = replace(likelihood, blocks=[block])
        best, names, _ = _maximise(single, shared, own, False, replicated, log)
        fits.append(_finish(single, best, names, method, lags, log))
    return fits


def _finish(
    likelihood: Likelihood, best: Covariance, free: list[str], method: str, lags: Bins, log: Log
) -> Fit:
    """Apply the chosen method, and attach the parameters' covariance."""
    if method.endswith("variogram"):
        likelihood = replace(likelihood, restricted=False)
        best, vcov = fit_to_bins(
            method,
            likelihood,
            replace(best, sill=best.sill if "sill" not in free else likelihood.variance),
            free,
            lags,
        )
    else:
        vcov = invert_information(likelihood.information(best, free))

    return settle(
        Fit(best, tuple(free), vcov, likelihood(best)),
        likelihood.bounds(),
        not method.endswith("variogram"),
        log,
    )


def _report_jitter(field: Field) -> None:
    for period in range(len(field.blocks)):
        covariance = field.covariance_of(period)
        if field.kriger(period).smallest_pivot < 1e3 * covariance.jitter * covariance.sill:
            field.log.warn(
                "Some stations are almost determined by their neighbours, "
                f"so a jitter of {covariance.jitter:g} "
                "times the sill on the diagonal affects the fit. A nugget or a rougher family avoids that."
            )
            return


# `fit_fields`: a field for each of several columns of one table.


def fit_fields(formula: str, stations: TableLike, **options: Any) -> list[Field]:
    """Fit a field to each variable left of the ``~``, as in ``"gdd + edd + rain ~ 1"``.

    A gauge may lack some of the variables: each field takes the rows that have its own.

    Parameters
    ----------
    formula : str
    stations : DataFrame, GeoDataFrame or path
    **options
        As in `fit_field`.

    Returns
    -------
    list of Field
        As `Study` takes it.
    """
    parsed = parse_formula(formula)
    table = read_cells(stations) if names_files(stations) else stations
    fields = []
    for factor, single in zip(parsed.left, parsed.split().values(), strict=True):
        own = table
        if isinstance(table, pd.DataFrame) and set(factor.variables) <= set(table.columns):
            absent = table[factor.variables].isna().any(axis=1)
            if absent.any() and not absent.all():
                own = table[~absent].copy()
                own.attrs["notes"] = [
                    *table.attrs.get("notes", []),
                    f"{absent.sum():,} rows have no {factor.expr}.",
                ]
        fields.append(fit_field(single, own, **options))
    return fields
