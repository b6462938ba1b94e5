"""The likelihood of a whole period, as of one that was not seen: with its departure and level unknown."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_misalign.bayesian.draws.evaluation import compiled
from bayes_misalign.bayesian.effect.effect import EffectPart
from bayes_misalign.core.labels import is_determined
from bayes_misalign.core.linalg import sum_by

# Of the differences that give the derivatives, in a row's own standard errors.
_STEP = 1e-2


def _levels_within_runs(part: EffectPart) -> np.ndarray | None:
    """Each row's level of the finest fixed effect that goes by period, if no level spans two runs."""
    study = part.linearised.study
    period = study.imputation.cells.period[study.imputation.of_row]
    found = [
        effect
        for effect in study.effects
        if is_determined(effect.codes, period, period.max() + 1)
        and is_determined(part.runs.of_row, effect.codes, len(effect.labels))
    ]
    return max(found, key=lambda effect: len(effect.labels)).codes if found else None


class PeriodLikelihood:
    """Called with a draw, it gives each period's log-likelihood, with Laplace's method for the integrals.

    Given its own departure and level, a period would predict itself, and leaving it out would be a fiction.
    """

    def __init__(self, model: Any, part: EffectPart, pointwise: Any) -> None:
        self._part = part
        self._step = _STEP / np.sqrt(part.linearised.precision)
        self._level = _levels_within_runs(part)
        self._rows = compiled(model, pointwise, 0, [part.nudge])
        self._spread = np.std(part.linearised.target)
        self._x = part.linearised.x[:, :0]
        if part.departures is not None:
            self._x = part.linearised.x @ part.departures.axes
            named = {name.removeprefix(part.prefix): item for name, item in model.named_vars.items()}
            departures = named["by_period"] - named["common"]
            self._law = compiled(model, [departures, named["departure_sd"], named["departure_traits"]], 0)

    def __call__(self, draw: Mapping[str, np.ndarray]) -> np.ndarray:
        part = self._part
        run = part.runs.of_row
        count = len(part.runs.labels)
        below, here, above = (self._rows(draw, sign * self._step) for sign in (-1, 0, 1))
        slope = (above - below) / (2 * self._step)
        curvature = (2 * here - above - below) / self._step**2
        total = np.bincount(run, here, count)
        x = self._x
        if self._level is not None:
            # Under a normal prior about its own value, as wide as the outcome.
            prior = self._spread**-2.0
            weight = np.maximum(np.bincount(self._level, curvature), 0) + prior
            gains = (np.bincount(self._level, slope) ** 2 / weight - np.log(weight / prior)) / 2
            total += np.bincount(run, (gains / np.bincount(self._level))[self._level], count)
            if x.size:
                x = (
                    x
                    - (sum_by(self._level, x * curvature[:, None], len(weight)) / weight[:, None])[
                        self._level
                    ]
                )
        if part.departures is None:
            return total
        mean, sd = part.departures.left_out(*self._law(draw))
        gradient = sum_by(run, x * slope[:, None], count)
        grams = np.stack([sum_by(run, x * (own * curvature)[:, None], count) for own in x.T], axis=1)
        values, vectors = np.linalg.eigh(grams * sd[:, None] * sd[..., None])
        precision = 1 + values.clip(0)
        pulls = np.einsum("tjk,tj->tk", vectors, sd * gradient + mean / sd)
        return total + (pulls**2 / precision - np.log(precision) - (mean / sd) ** 2).sum(axis=1) / 2
