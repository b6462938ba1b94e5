"""Deciding whether a panel has a lasting part, and fitting the field with one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_misalign.core.errors import InputError, Log
from bayes_misalign.core.linalg import mean_by
from bayes_misalign.field.covariance import BY_SCALE, Covariance
from bayes_misalign.field.fit.likelihood import (
    NUGGET_CRITICAL_VALUE,
    Fit,
    Likelihood,
    invert_information,
    settle,
)
from bayes_misalign.field.fit.terms import PREFIX, Covariances, moved_to, tiles_of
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
