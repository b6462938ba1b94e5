"""The outcome of a model that holds `effect`, at new rows.

The user's graph stays as it is, and its arrays by row get the new rows' values. A period or a place that was
not fitted takes, at each draw, the departure and the effects of a fitted one at random, with its own weather.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from bayes_misalign.bayesian.builders.scope import parts_of
from bayes_misalign.bayesian.draws.evaluation import compiled
from bayes_misalign.bayesian.draws.own_inputs import indices_at, numbers_at, row_inputs
from bayes_misalign.bayesian.effect.baseline import BaselinePart
from bayes_misalign.bayesian.effect.effect import EffectPart
from bayes_misalign.bayesian.effect.linearised import Linearised
from bayes_misalign.bayesian.pymc_compat import ancestors, value_of
from bayes_misalign.core.errors import InputError, Log
from bayes_misalign.core.labels import is_determined
from bayes_misalign.study.encoded import EncodedRows, change_in_regressors
from bayes_misalign.study.rows.effects import groups_of

# From each new row's stand-in among the fitted rows, to the values of some constants.
Filler = Callable[[np.ndarray], list[np.ndarray]]


class NewRows:
    """Called with a draw, it gives the outcome at the rows."""

    def __init__(
        self,
        model: Any,
        part: EffectPart,
        outcome: Any,
        rows: EncodedRows,
        given: Mapping[int, np.ndarray],
        seed: int,
    ) -> None:
        self._own = part.linearised
        self._rows = rows
        self._rng = np.random.default_rng(seed)
        study = self._own.study
        imputation = study.imputation
        self._fitted_period = imputation.cells.period[imputation.of_row]
        periods, self._first_rows = np.unique(self._fitted_period, return_index=True)
        new_periods, self._period = np.unique(rows.period[rows.imputation.of_row], return_inverse=True)
        self._seen = np.isin(new_periods, periods)
        self._position = np.searchsorted(periods, new_periods)

        self._by_period = [
            is_determined(own.codes, self._fitted_period, periods[-1] + 1) for own in study.effects
        ]
        behind = set(ancestors([outcome]))
        effects = [own for own in parts_of(model, EffectPart) if own.nudge in behind]
        baselines = [own for own in parts_of(model, BaselinePart) if own.offset in behind]
        if any(own.linearised.study is not study for own in [*effects, *baselines]):
            raise InputError(
                f"{outcome.name} rests on several studies, so it cannot be predicted at new rows."
            )
        for variable in model.free_RVs:
            if (
                variable in behind
                and variable.ndim
                and variable.shape[0].eval(mode="FAST_COMPILE") == len(study)
            ):
                raise InputError(f"{variable.name} has a value for each fitted row, and none for new ones.")
        sources = [
            *(self._of_effect(model, own, given) for own in effects),
            *(self._of_baseline(model, own) for own in baselines),
        ]
        ours = [constant for constants, _ in sources for constant in constants]
        # What a surface reads by row is not used at new rows.
        ours += ancestors([node for own in baselines for node in own.surface], blockers=model.free_RVs)
        sources += [
            ([item], self._of_user(item, index))
            for item, index in row_inputs(outcome, len(study), ours).items()
        ]
        self._fillers = [filler for _, filler in sources]
        opened = [constant for constants, _ in sources for constant in constants]
        self._function = compiled(model, outcome.owner.clone().default_output(), seed, opened)

    def _drawn_effects(self, stand_in: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        found = []
        for (codes, values), fitted, by_period in zip(
            self._rows.effects, self._own.study.effects, self._by_period, strict=True
        ):
            at_random = self._rng.integers(len(fitted.labels), size=codes.max() + 1)[codes]
            borrowed = fitted.codes[stand_in] if by_period else at_random
            found.append((np.where(codes < len(fitted.labels), codes, borrowed), values))
        return found

    def _regressors(self, own: Linearised, whole: np.ndarray) -> np.ndarray:
        return whole - own.nuisance.explained(
            own.nuisance.layout(self._effects, self._rows.controls), own.shared
        )

    def _of_effect(
        self, model: Any, part: EffectPart, given: Mapping[int, np.ndarray]
    ) -> tuple[list[Any], Filler]:
        own = part.linearised
        rows = self._rows
        features = own.features_at(rows.imputation)
        regressors = rows.modifiers * features[:, own.study.linear.feature_of]
        change = change_in_regressors(own.study, rows, features, given)

        def fill(stand_in: np.ndarray) -> list[np.ndarray]:
            return [self._regressors(own, regressors), part.runs.of_row[stand_in], change]

        return [part.regressors(model), part.run, part.change], fill

    def _of_baseline(self, model: Any, part: BaselinePart) -> tuple[list[Any], Filler]:
        own = part.linearised
        rows = self._rows
        if (surfaces := part.surfaces) is not None:
            shapes = surfaces.shapes_at(rows.points[rows.imputation.of_row])
            regressors = rows.modifiers * own.features_at(rows.imputation)[:, own.study.linear.feature_of]
            weights = compiled(model, model[part.prefix + "spatial_sd"] * model[part.prefix + "spatial"], 0)

        def fill(stand_in: np.ndarray) -> list[np.ndarray]:
            offset = rows.offset
            if surfaces is not None:
                x = self._regressors(own, regressors)
                offset = offset + surfaces.at(weights(self._draw), shapes, x, surfaces.period[stand_in])
            return [*own.nuisance.layout(self._effects, rows.controls).arrays, offset, 0 * offset]

        return [*part.layout.arrays, part.offset, part.fitted], fill

    def _of_user(self, item: Any, is_index: bool) -> Filler:
        values = value_of(item)
        tables = (self._own.study.table, self._rows.table)
        if not is_index:
            numbers = numbers_at(values, *tables)
            return lambda _: [numbers]
        column, indices = indices_at(values, *tables)
        if is_determined(values, self._fitted_period, self._fitted_period.max() + 1):
            return lambda stand_in: [np.where(indices < 0, values[stand_in], indices)]
        if (indices < 0).any():
            Log().warn(
                f"The {column} of rows {self._rows.table.rows(indices < 0)} was not fitted. At each draw, "
                "such a group takes the parameters of a fitted one at random."
            )
        return partial(self._borrowed, indices, np.unique(values), column)

    def _borrowed(
        self, indices: np.ndarray, fitted: np.ndarray, column: str, _: np.ndarray
    ) -> list[np.ndarray]:
        if (indices >= 0).all():
            return [indices]
        codes, labels = groups_of(self._rows.table.copy(Log()), column)
        return [np.where(indices < 0, self._rng.choice(fitted, len(labels))[codes], indices)]

    def __call__(self, draw: Mapping[str, np.ndarray]) -> np.ndarray:
        at_random = self._rng.integers(len(self._first_rows), size=len(self._seen))
        stand_in = self._first_rows[np.where(self._seen, self._position, at_random)][self._period]
        self._draw = draw
        self._effects = self._drawn_effects(stand_in)
        values = [array for fill in self._fillers for array in fill(stand_in)]
        # The graph has the fitted rows' shape, so the new ones go through it that many at a time.
        size = len(self._own.study)
        count = len(stand_in)
        batches = (np.arange(start, start + size) % count for start in range(0, count, size))
        found = [self._function(draw, *(array[batch] for array in values)) for batch in batches]
        return np.concatenate(found)[:count]
