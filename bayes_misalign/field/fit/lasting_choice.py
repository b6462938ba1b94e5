"""Deciding whether a panel has a lasting part, and fitting the field with one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_misalign.core.errors import ConvergenceWarning, FitError, InputError, Log
from bayes_misalign.field.covariance import Covariance
from bayes_misalign.field.fit.lasting_fit import PREFIX, PanelLikelihood, lasting_base, tiles_of
from bayes_misalign.field.fit.likelihood import (
    NUGGET_CRITICAL_VALUE,
    Fit,
    Likelihood,
    Maximiser,
    invert_information,
    settle,
)
from bayes_misalign.field.solvers.kriging import ExactKriger
from bayes_misalign.field.stations.stations import Stations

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


def fit_lasting(
    stations: Stations,
    plain: Likelihood,
    maximise_plain: Maximiser,
    start: Covariance,
    free: Sequence[str],
    held: dict[str, float],
    choice: bool | str,
    nugget: bool | str,
    offsets: bool,
    log: Log,
) -> PanelFit | None:
    """Fit both parts together; None if `choice` is "auto" and the test finds no lasting part."""
    tiles = tiles_of(stations.gauge_points, plain.blocks, plain.solver is not ExactKriger)
    blocks = [block for tile in tiles for block in tile.blocks]
    if partial := len(tiles) > 1 or len(blocks) < len(plain.blocks) or plain.solver is not ExactKriger:
        plain = replace(plain, blocks=blocks, solver=ExactKriger)
        maximise_plain = plain.maximise
    likelihood = PanelLikelihood(tiles, plain.restricted, plain.tick)
    limits = plain.bounds()
    limits |= {"sill": (limits["sill"][0] - 5, limits["sill"][1])}
    own = [PREFIX + name for name in ("sill", "range", "nugget")[: 2 + offsets] if PREFIX + name not in held]
    names = [*free, *own]

    def bounds(names: Sequence[str]) -> np.ndarray:
        return np.array([limits[name.removeprefix(PREFIX)] for name in names]).reshape(-1, 2)

    shape = start
    if {"nu", "angle", "ratio"} & set(free):
        without = maximise_plain(start, tuple(free))[0]
        shape = replace(start, nu=without.nu, angle=without.angle, ratio=without.ratio)
    ranges = np.geomspace(2 * plain.spacing, plain.diameter, 3)
    pair = likelihood.start((shape, lasting_base(start, held)), names, ranges)
    pair, loglik, information, converged = likelihood.maximise(pair, names, bounds(names))
    clearly_lasts, clearly_spatial = _beyond_doubt(names, information)
    evidence = "it is far beyond chance"
    if choice == "auto" and not clearly_lasts:
        ratio = max(2 * (loglik - maximise_plain(start, tuple(free))[1]), 0.0)
        evidence = f"likelihood ratio {ratio:.1f}"
        if ratio < CRITICAL_VALUE:
            log.note(f"A lasting part was left out ({evidence}).")
            return None
    if choice == "auto":
        log.note(f"A lasting part was kept ({evidence}).")
    if not math.isfinite(loglik):
        raise FitError("The panel's covariance could not be factorised. Allow a nugget, or a rougher family.")
    vcov = invert_information(information)
    # A nugget that is four standard errors from zero needs no test.
    if "nugget" in names and not stations.replicated and vcov.diagonal()[names.index("nugget")] > 1 / 16:
        fewer = [name for name in names if name != "nugget"]
        other = likelihood.maximise((replace(pair[0], nugget=0.0), pair[1]), fewer, bounds(fewer))
        if (gain := max(2 * (loglik - other[1]), 0.0)) < (
            NUGGET_CRITICAL_VALUE if nugget == "auto" else 1e-2
        ):
            names = fewer
            pair, loglik, information, converged = other
            vcov = invert_information(information)
            log.note(f"The nugget was dropped (likelihood ratio {gain:.2f}).")
    if not converged:
        log.warn(
            "The field's fit stopped short of a maximum. Try another family or a nugget.", ConvergenceWarning
        )
    if partial:
        log.note(f"The covariance was fitted to {len(tiles)} part(s) of the panel, taken as independent.")
    fits = []
    for covariance, is_lasting in zip(pair, (False, True), strict=True):
        at = [index for index, name in enumerate(names) if name.startswith(PREFIX) == is_lasting]
        fit = Fit(covariance, tuple(names[i].removeprefix(PREFIX) for i in at), vcov[np.ix_(at, at)], loglik)
        fits.append(settle(fit, limits, True, Log() if is_lasting else log))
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
    return PanelFit(
        fits[0], fits[1], 2 * (loglik - likelihood.maximise((white, shared), sills, bounds(sills))[1])
    )
