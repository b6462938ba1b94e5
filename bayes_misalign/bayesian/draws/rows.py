"""A model and its draws, evaluated at other rows or by period."""

import contextlib
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from bayes_misalign.bayesian.builders.scope import parts_of
from bayes_misalign.bayesian.effect.baseline import BaselinePart
from bayes_misalign.bayesian.effect.effect import EffectPart
from bayes_misalign.bayesian.effect.linearised import Linearised
from bayes_misalign.bayesian.pymc_compat import (
    ancestors,
    at_numpy_speed,
    clone_replace,
    pm,
    pt,
    quiet_sampling,
    value_of,
)
from bayes_misalign.core.arrays import is_determined, sum_by
from bayes_misalign.core.arviz_compat import groups_with_posterior
from bayes_misalign.core.errors import InputError, Log, first_few
from bayes_misalign.core.options import check_count
from bayes_misalign.core.work import blas_threads, track
from bayes_misalign.data.table import Table
from bayes_misalign.study.encoded import EncodedRows, change_in_regressors, positions_among
from bayes_misalign.study.rows import groups_of

# Evaluating a model's expressions at its draws.

# The endings of variables that only some of our models have.
_OPTIONAL = re.compile(
    r"(.*(_|::))?(error_sd|error_range|sills|spread|cluster_sd|nugget|gamma|trend|alpha|nu|_?z|gauge_effect|effect_.*)"
)


def posterior_of(idata: Any, model: Any, thin: int = 1) -> Any:
    """The draws, once it is sure that they are this model's."""
    posterior = groups_with_posterior(idata)["posterior"]
    if "beta_model" in posterior and "draws_are" in posterior.attrs:
        # A result for the aligned slope keeps the model's own coefficients under these names.
        posterior = posterior.assign(
            {name: posterior[f"{name}_model"] for name in ("beta", "gamma") if name in posterior}
        )
    if absent := [item.name for item in model.free_RVs if item.name not in posterior]:
        raise InputError(
            f"The draws lack {first_few(absent)}. Build the model with the options that were sampled."
        )
    if extra := [
        name for name in posterior if name not in model.named_vars and _OPTIONAL.fullmatch(str(name))
    ]:
        raise InputError(
            f"The draws have {first_few(extra)}, which the model lacks. Build it with the options that were "
            "sampled."
        )
    for item in model.free_RVs:
        for dim, size in zip(
            model.named_vars_to_dims.get(item.name, ()), posterior[item.name].shape[2:], strict=False
        ):
            labels = model.coords.get(dim)
            if labels is not None and (
                len(labels) != size
                or (dim in posterior.coords and [*map(str, labels)] != [*map(str, posterior[dim].values)])
            ):
                raise InputError(
                    f"The draws and the model differ in {dim!r}. Use the model that was sampled."
                )
    return posterior.isel(draw=slice(None, None, check_count("thin", thin)))


def compiled(model: Any, outputs: Any, seed: int, opened: Sequence[Any] = ()) -> Callable[..., Any]:
    """A function of one draw and of values for the `opened` constants, at the observed data."""
    inputs = {item: item.type() for item in [*model.free_RVs, *opened]}
    data = {
        item: item.type.filter_variable(pt.cast(model.rvs_to_values[item], item.dtype))
        for item in model.observed_RVs
    }
    outputs = clone_replace(outputs, inputs | data)
    # The work is on large arrays, so compiling would cost more than it saves.
    with quiet_sampling():
        function = pm.compile(
            [*inputs.values()], outputs, mode=at_numpy_speed(), on_unused_input="ignore", random_seed=seed
        )

    def evaluate(draw: Mapping[str, np.ndarray], *values: np.ndarray) -> Any:
        given = [*(draw[item.name] for item in model.free_RVs), *values]
        return function(*(np.asarray(value, item.dtype) for item, value in zip(inputs, given, strict=True)))

    return evaluate


def _draws(posterior: xr.Dataset) -> Iterator[dict[str, np.ndarray]]:
    arrays = {
        str(name): item.values for name, item in posterior.items() if item.dims[:2] == ("chain", "draw")
    }
    for where in np.ndindex(posterior.sizes["chain"], posterior.sizes["draw"]):
        yield {name: array[where] for name, array in arrays.items()}


def at_draws(
    function: Callable[..., Any], posterior: xr.Dataset, dim: str, labels: Any, progressbar: bool
) -> xr.DataArray:
    """A function's vector at each draw."""
    shape = (posterior.sizes["chain"], posterior.sizes["draw"])
    count = shape[0] * shape[1]
    values: Any = None
    with blas_threads():
        for index, draw in enumerate(track(_draws(posterior), "Evaluating draws", count, progressbar)):
            found = np.ravel(function(draw))
            values = np.empty((count, len(found)), found.dtype) if values is None else values
            values[index] = found
    coords = {"chain": posterior["chain"], "draw": posterior["draw"], dim: np.asarray(labels)}
    return xr.DataArray(np.reshape(values, (*shape, -1)), coords, tuple(coords))


# The arrays by row that a user put into their model, and what they are at other rows.
# A graph keeps an array's values and not its source, so each is looked for among the table's columns.

T = TypeVar("T")


def row_inputs(outcome: Any, count: int, ours: Iterable[Any]) -> dict[Any, bool]:
    """The outcome's constants and data that go by row, other than ours, and whether each is an index."""
    found: dict[Any, bool] = {}
    skipped = set(ours)
    for node in (item.owner for item in ancestors([outcome]) if item.owner):
        kind = type(node.op).__name__
        for position, item in enumerate(node.inputs):
            values = None if item in skipped or kind.startswith("Shape") else value_of(item)
            if (
                values is not None
                and values.shape[:1] == (count,)
                and np.ptp(values.astype(float), axis=0).any()
            ):
                found[item] = "Subtensor" in kind and position > 0
    return found


def _readable(table: Table, read: Callable[[Table, str], T]) -> Iterator[tuple[str, T]]:
    names = [*table.source.columns, *(() if table.places is None else table.places.source.columns)]
    for name in dict.fromkeys(names):
        with contextlib.suppress(InputError):
            yield name, read(table.copy(Log(silent=True)), name)


def _numbers(table: Table, name: str) -> np.ndarray:
    table.add_numbers(name, codes=False)
    table.refuse_missing()
    return table.frame[name].to_numpy()


def _the_one(columns: list[str], new: Table, read: Callable[[str], np.ndarray]) -> tuple[str, np.ndarray]:
    """What the new rows hold in columns that were all alike in the fitted ones."""
    if not columns:
        raise InputError(
            "The model has an array by row that is no column of the study's table, so it has no value at new "
            "rows. Take indices from study.codes and numbers from columns as they are, and do any arithmetic "
            "on them in the model, through pm.Data."
        )
    present = [name for name in columns if new.has(name) or (new.places and new.places.has(name))]
    found = [read(name) for name in present or columns[:1]]
    if any((own != found[0]).any() for own in found):
        raise InputError(
            f"The model reads one of {first_few(present)}, which are alike in the fitted rows but not in "
            f"{new.name}. Leave the others out of it."
        )
    return present[0], found[0]


def numbers_at(values: np.ndarray, fitted: Table, new: Table) -> np.ndarray:
    """The same columns of numbers at the new rows."""
    known = dict(_readable(fitted, _numbers))
    found = []
    for column in values.reshape(len(values), -1).T:
        names = [name for name, own in known.items() if np.array_equal(own, column)]
        if np.ptp(column.astype(float)):
            found.append(_the_one(names, new, lambda name: _numbers(new.copy(Log()), name))[1])
        else:
            found.append(np.full(len(new), column[0]))
    return np.column_stack(found).reshape(len(new), *values.shape[1:])


def indices_at(values: np.ndarray, fitted: Table, new: Table) -> tuple[str, np.ndarray]:
    """The column whose groups these indices number, and the new rows' indices; -1 for an unseen group."""
    count = len(np.unique(values))
    known = {
        name: groups
        for name, groups in _readable(fitted, groups_of)
        if values.ndim == 1 and len(groups.labels) == count and is_determined(values, groups.codes, count)
    }

    def read(name: str) -> np.ndarray:
        index = np.full(count + 1, -1)
        index[known[name].codes] = values
        codes, labels = groups_of(new.copy(Log()), name)
        return index[positions_among(labels, known[name].labels, name).clip(max=count)][codes]

    numbered_alike = [name for name, groups in known.items() if np.array_equal(groups.codes, values)]
    return _the_one(numbered_alike or list(known), new, read)


# The outcome of a model that holds `effect`, at new rows.
# The user's graph stays as it is, and its arrays by row get the new rows' values. A period or a place that
# was not fitted takes, at each draw, the departure and the effects of a fitted one at random, with its own
# weather.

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
            is_determined(own.codes, self._fitted_period, periods[-1] + 1) for own in study.linear.effects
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
            self._rows.effects, self._own.study.linear.effects, self._by_period, strict=True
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


# The likelihood of a whole period, as of one that was not seen: with its departure and level unknown.

# Of the differences that give the derivatives, in a row's own standard errors.
_STEP = 1e-2


def _levels_within_runs(part: EffectPart) -> np.ndarray | None:
    """Each row's level of the finest fixed effect that goes by period, if no level spans two runs."""
    study = part.linearised.study
    period = study.imputation.cells.period[study.imputation.of_row]
    found = [
        effect
        for effect in study.linear.effects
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
