"""`fit_field`: from a table of stations to a fitted field."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_misalign.core.errors import ConvergenceWarning, InputError, Log
from bayes_misalign.core.limits import check_size
from bayes_misalign.core.options import check_choice, check_count, check_positive, checked_keywords
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.core.progress import counter
from bayes_misalign.data.coordinates import add_coordinates
from bayes_misalign.data.tables import Table, TableLike
from bayes_misalign.field.covariance import FAMILIES, NU_BOUNDS, Covariance
from bayes_misalign.field.kriging import ExactKriger
from bayes_misalign.field.likelihood import Fit, Likelihood, invert_information
from bayes_misalign.field.model import Field
from bayes_misalign.field.stations import Stations
from bayes_misalign.field.variogram import Bins, fit_to_bins
from bayes_misalign.field.vecchia import KRIGING_NEIGHBOURS, LIKELIHOOD_NEIGHBOURS, VecchiaKriger

METHODS = ("reml", "ml", "variogram", "covariogram")
VECCHIA_FROM = 4_000
# A nugget of zero is on the boundary, so the 5% point is that of chi-square(1) at 10%.
_NUGGET_CRITICAL_VALUE = 2.7055


@checked_keywords
def fit_field(
    formula: str,
    stations: TableLike,
    *,
    lonlat: Sequence[str] | None = None,
    xy: Sequence[str] | None = None,
    period: str | None = None,
    covariance: str = "exponential",
    nugget: bool | str = "auto",
    method: str = "reml",
    fixed: Mapping[str, float] | None = None,
    nu: float | None = None,
    anisotropy: bool = False,
    per_period: bool = False,
    missing: Sequence[float] | None = None,
    replicates: bool = False,
    bins: int = 15,
    cutoff: float | None = None,
    approximation: str = "auto",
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
    period : str, optional
        A column; each period is an independent realisation with a trend of its own.
    covariance : {"exponential", "gaussian", "matern", "spherical"}
    nugget : {"auto", True, False}
        Variation at the gauge that outcome sites do not share. "auto" keeps it if a
        likelihood-ratio test supports it at 5%.
    method : {"reml", "ml", "variogram", "covariogram"}
    fixed : dict, optional
        Values to hold, among sill, range, nugget, nu, angle and ratio.
    nu : float, optional
        The Matern smoothness; estimated if left out.
    anisotropy : bool
        Estimate geometric anisotropy.
    per_period : bool
        Fit sill, range and nugget to each period instead of sharing them.
    missing : list of float, optional
        Codes for missing values; an empty list says that there are none.
    replicates : bool
        Accept many differing readings at the same places, which otherwise suggest a forgotten period.
    bins, cutoff : optional
        The lags of the variogram and covariogram fits; by default up to a third of the diameter.
    approximation : {"auto", "exact", "vecchia"}
        "auto" takes Vecchia's approximation past 4,000 stations in a period.
    progressbar : bool

    Returns
    -------
    Field
    """
    check_choice("covariance", covariance, FAMILIES)
    check_choice("method", method, METHODS)
    check_choice("nugget", nugget, ["auto", True, False])
    check_choice("approximation", approximation, ["auto", "exact", "vecchia"])
    held = _checked_fixed(fixed, covariance, nugget, nu)
    anisotropy = bool(anisotropy) or "ratio" in held or "angle" in held
    if per_period and period is None:
        raise InputError("per_period needs period= (--period).")

    table = Table(stations, "stations", log := Log(), missing)
    data = Stations(formula, table, add_coordinates(table, lonlat, xy), period, replicates)
    largest = max(map(len, data.blocks))
    approximation = _choose_algebra(approximation, method, largest, log)
    nugget = _nugget_rule(nugget, held, method, data.replicated)
    free = ["sill", "range", "nugget"] + ["nu"] * (covariance == "matern") + ["angle", "ratio"] * anisotropy
    free = [name for name in free if name not in held and (name != "nugget" or nugget)]
    if method == "covariogram" and {"angle", "ratio"} & set(free):
        raise InputError('The covariogram fit is isotropic. Estimate anisotropy with method="reml".')

    solver = VecchiaKriger if approximation == "vecchia" else ExactKriger
    likelihood = Likelihood(data.blocks, method != "ml", solver, data.diameter)
    reach = data.diameter / 3 if cutoff is None else check_positive("cutoff", cutoff)
    lags = Bins(np.linspace(0, reach, check_count("bins", bins, 3) + 1), 4 if anisotropy else 1)
    lags = lags if method == "variogram" else Bins(lags.edges)
    guess = {"sill": likelihood.variance, "range": likelihood.spacing, "nu": 1.0}
    guess |= {"nugget": 0.2 * likelihood.variance * ("nugget" in free), "ratio": 0.7 if anisotropy else 1.0}
    start = Covariance(covariance, **(guess | held))

    with blas_threads(largest), counter("Fitting the field (likelihood evaluations)", progressbar) as tick:
        likelihood = replace(likelihood, tick=tick)
        shared, free, loglik = _maximise(likelihood, start, free, nugget == "auto", data.replicated, log)
        ratio = 2 * (loglik - likelihood.of_white_noise()) if "range" in free else None
        if per_period:
            fits = _fit_each_period(likelihood, shared, free, method, lags, data.replicated, log)
        else:
            fits = [_finish(likelihood, shared, free, method, lags, log)]

    settings: dict[str, Any] = {"formula": formula, "covariance": covariance, "method": method, "fixed": held}
    settings |= {"nugget": nugget, "anisotropy": anisotropy, "per_period": per_period, "period": period}
    settings |= {"approximation": approximation, "bins": bins, "cutoff": cutoff}
    field = Field(data, fits, settings, ratio, log)
    _report_jitter(field)
    return field


def _checked_fixed(
    fixed: Mapping[str, float] | None, family: str, nugget: bool | str, nu: float | None
) -> dict[str, float]:
    held = dict(fixed or {}) | ({} if nu is None else {"nu": nu})
    for name, value in held.items():
        check_choice("fixed parameter", name, ["sill", "range", "nugget", "nu", "angle", "ratio"])
        any_sign = name == "angle" and isinstance(value, numbers.Real) and math.isfinite(value)
        if not (any_sign or (name == "nugget" and value == 0)):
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
    likelihood: Likelihood, start: Covariance, free: list[str], test: bool, replicated: bool, log: Log
) -> tuple[Covariance, list[str], float]:
    """Maximise the likelihood, dropping a nugget that is zero or, if `test`, unsupported."""
    best, loglik, converged = likelihood.maximise(start, free)
    if "nugget" in free and not replicated:
        without = [name for name in free if name != "nugget"]
        plain, plain_loglik, plain_converged = likelihood.maximise(replace(start, nugget=0.0), without)
        ratio = max(2 * (loglik - plain_loglik), 0.0)
        dropped = ratio < (_NUGGET_CRITICAL_VALUE if test else 1e-3)
        if test:
            log.note(f"The nugget was {'dropped' if dropped else 'kept'} (likelihood ratio {ratio:.2f}).")
        elif dropped:
            log.note("The nugget is estimated at zero and is held there.")
        if dropped:
            best, free, loglik, converged = plain, without, plain_loglik, plain_converged
    if not converged:
        log.warn(
            "The field's fit stopped short of a maximum. Try another family or a nugget.", ConvergenceWarning
        )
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
        log.note("Smoothness and anisotropy are shared by the periods and held at the pooled estimates.")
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

    if "angle" in free and "ratio" in free and "range" in free and best.ratio > 1:
        # The same ellipse, described along its long axis.
        best = replace(best, range=best.range * best.ratio, ratio=1 / best.ratio, angle=best.angle + 90)
        turn = np.eye(len(free))
        turn[[free.index("range"), free.index("ratio")], free.index("ratio")] = 1, -1
        vcov = turn @ vcov @ turn.T
    best = replace(best, angle=best.angle % 180)

    keep, bounds = list(range(len(free))), likelihood.bounds()
    for index, (name, value) in enumerate(zip(free, best.working(free), strict=True)):
        if name == "nugget" and vcov[index, index] > 9:
            keep.remove(index)
            log.note("The nugget is too near zero for its log to have a usable variance, and is held.")
        elif name == "nu" and min(abs(value - bound) for bound in bounds[name]) < 1e-3:
            keep.remove(index)
            log.warn(f"nu reached its bound of {best.nu:g} and is held there. Fix it, or change the family.")
        elif name == "range" and value > bounds[name][1] - 1e-3:
            log.warn(
                "The range reached its bound, ten times the stations' diameter: the readings do not level "
                "off with distance. Kriging still works, but sill and range mean little; try a trend."
            )
    if len(keep) < len(free) and not method.endswith("variogram"):
        vcov = invert_information(np.linalg.inv(vcov)[np.ix_(keep, keep)])
    else:
        vcov = vcov[np.ix_(keep, keep)]
    return Fit(best, tuple(free[index] for index in keep), vcov, likelihood(best))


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
