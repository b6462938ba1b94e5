"""The bootstrap for panels: resample whole periods, each with its weather and its errors."""

import numpy as np

from bayes_misalign.core.errors import Log
from bayes_misalign.core.linalg import chunks
from bayes_misalign.field.protocol import ParameterDraws
from bayes_misalign.inference.field_fit import FieldFit
from bayes_misalign.inference.variance.controls import control_errors
from bayes_misalign.inference.variance.periods import PeriodJackknife
from bayes_misalign.inference.variance.variance import parameter_loads
from bayes_misalign.study.rows.timeline import ENOUGH_PERIODS


def normal_draws(
    covariance: np.ndarray, scale: np.ndarray, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """Centred normal draws in rows, from a covariance that may be singular, of about this `scale`."""
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    # The symmetric root, unlike the vectors themselves, does not jump when rounding changes.
    return scale * (
        rng.standard_normal((draws, len(scale))) @ (vectors * np.sqrt(values.clip(0)) @ vectors.T)
    )


def _resampled(jackknife: PeriodJackknife, draws: int, rng: np.random.Generator) -> np.ndarray:
    """How far the slopes rise when the periods are drawn with replacement, to first order."""
    periods = len(jackknife.moves)
    rises = np.empty((draws, jackknife.moves.shape[1]))
    for rows in chunks(draws, periods):
        counts = rng.multinomial(periods, np.full(periods, 1 / periods), len(rises[rows]))
        rises[rows] = (counts - 1) @ jackknife.moves
    return rises * np.sqrt(1 - 1 / periods)


def _control_draws(fit: FieldFit, moves: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    errors = control_errors(fit.stage)
    own = normal_draws(errors.covariance, np.sqrt(errors.covariance.diagonal()).clip(1e-300), len(moves), rng)
    tails = np.sqrt(errors.df / rng.chisquare(errors.df, own.shape))
    return errors.estimate + own * tails - moves @ errors.overlap.T


def resample_weather(
    fit: FieldFit, draws: int, rng: np.random.Generator, log: Log
) -> tuple[np.ndarray, list[ParameterDraws]]:
    """Draws of the slopes and then the controls, and each field's drawn covariance parameters.

    What resampling the periods leaves of the field errors' variance is drawn as normal. With few periods that
    is nearly all of it, and for a Gaussian field it is what drawing from its model gives.
    """
    stage = fit.stage
    imputation = fit.stage.imputation
    scale = fit.scale
    rest = fit.variance.covariance - fit.variance.parts["parameters"]
    errors = np.zeros((draws, len(scale.se)))
    parameters = []
    for field, sites, loads in zip(
        imputation.fields, imputation.cells.sites, parameter_loads(stage, fit.scores), strict=True
    ):
        sums, drawn = field.drawn_sums(sites, loads, draws, rng, log)
        errors += sums
        parameters.append(drawn)
    for jackknife in fit.variance.jackknives.values():
        # A few periods can be drawn in too few ways for an interval's tails, and days are not independent.
        if len(jackknife.moves) >= ENOUGH_PERIODS and not jackknife.blocks:
            errors -= _resampled(jackknife, draws, rng)
            rest = rest - jackknife.spread
    errors += normal_draws(rest, scale.se, draws, rng)
    # The residuals belong to the estimate; another slope would leave others, and so another spread.
    slopes = scale.slopes_at(-errors / scale.se)
    controls = (
        [_control_draws(fit, slopes - scale.estimate, rng)] if stage.regression.model.control_names else []
    )
    return np.hstack([slopes, *controls]), parameters
