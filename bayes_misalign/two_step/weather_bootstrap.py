"""The bootstrap for panels: hold the residuals, and give them new weather."""

from typing import Any

import numpy as np

from bayes_misalign.core.errors import Log
from bayes_misalign.field.kriging import chunks
from bayes_misalign.field.rekriging import drawn_sums
from bayes_misalign.two_step.controls import control_errors
from bayes_misalign.two_step.field_fit import FieldFit
from bayes_misalign.two_step.score import parameter_loads, stacked_loads
from bayes_misalign.two_step.weather import ENOUGH_PERIODS, Swaps, periods_on


def normal_draws(
    covariance: np.ndarray, scale: np.ndarray, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """Centred normal draws in rows, from a covariance that may be singular, of about this `scale`."""
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    # The symmetric root, unlike the vectors themselves, does not jump when rounding changes.
    return scale * (
        rng.standard_normal((draws, len(scale))) @ (vectors * np.sqrt(values.clip(0)) @ vectors.T)
    )


def _in_blocks(swaps: Swaps, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Give each run of the outcomes' periods a run of other periods' weather, from a circle of them."""
    length, columns, times = swaps.width, len(swaps.loads), swaps.outcome_times - swaps.outcome_times[0]
    weather = np.empty((draws, len(times)), dtype=np.int32)
    for rows in chunks(draws, times[-1] + len(times) * columns):
        count = len(weather[rows])
        block = (times + rng.integers(length, size=(count, 1))) // length
        starts = rng.integers(swaps.count, size=(count, times[-1] // length + 2))
        weather[rows] = (np.take_along_axis(starts, block, axis=1) + times) % swaps.count
    sums = np.zeros((draws, columns))
    for row, given in zip(swaps.rows(), weather.T, strict=True):
        sums += row[:, given].T
    return sums * np.sqrt(swaps.count / (swaps.count - 1))


def _control_draws(fit: FieldFit, moves: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    errors = control_errors(fit.stage)
    own = normal_draws(errors.covariance, np.sqrt(errors.covariance.diagonal()).clip(1e-300), len(moves), rng)
    tails = np.sqrt(errors.df / rng.chisquare(errors.df, own.shape))
    return errors.estimate + own * tails - moves @ errors.overlap.T


def resample_weather(
    fit: FieldFit, draws: int, rng: np.random.Generator, log: Log
) -> tuple[np.ndarray, list[dict[tuple[str, str], Any]]]:
    """Draws of the slopes and then the controls, and each field's drawn covariance parameters.

    With enough periods the new weather is other periods'. The rest of the field errors' variance is drawn as
    normal, which for a Gaussian field is what drawing from its model gives.
    """
    stage, imputation, scale = fit.stage, fit.stage.imputation, fit.scale
    rest = fit.variance.covariance - fit.variance.parts["parameters"]
    errors, parameters = np.zeros((draws, len(scale.se))), []
    for field, sites, loads in zip(
        imputation.fields, imputation.cells.sites, parameter_loads(stage, fit.scores), strict=True
    ):
        sums, drawn = drawn_sums(field, sites, loads, draws, rng, log)
        errors += sums
        parameters.append(drawn)
    loads = stacked_loads(stage, fit.scores)[..., : len(scale.se)]
    for clock in imputation.timeline.clocks:
        if periods_on(imputation, clock) >= ENOUGH_PERIODS:
            swaps = Swaps.of(imputation, clock, loads)
            errors += _in_blocks(swaps, draws, rng)
            rest = rest - swaps.spread - swaps.serial
    errors += normal_draws(rest, scale.se, draws, rng)
    # The residuals belong to the estimate; another slope would leave others, and so another spread.
    slopes = scale.slopes_at(-errors / scale.se)
    controls = (
        [_control_draws(fit, slopes - scale.estimate, rng)] if stage.regression.model.control_names else []
    )
    return np.hstack([slopes, *controls]), parameters
