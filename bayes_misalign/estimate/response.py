"""The slopes' columns as one field moves, from a result's description of its terms."""

import ast
import functools
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from bayes_misalign.core.errors import InputError, first_few
from bayes_misalign.core.labels import label_of
from bayes_misalign.core.options import check_choice, finite_numbers, suggestion
from bayes_misalign.data.formula.expressions import Evaluator, Restored, function_of, operands, walk
from bayes_misalign.data.formula.trees import from_data, substitute
from bayes_misalign.estimate.description import upgraded
from bayes_misalign.study.features.features import FieldLag, lags_in

Lags = Sequence[int] | Literal["all"] | None
_AS_READ = " as read"


def _modifiers(description: Mapping[str, Any], given: Mapping[str, Any]) -> np.ndarray:
    """Averaged over all rows or over those of one group, with some columns of numbers at given values."""
    modifiers = np.array(description["modifiers"])
    groups = {name: label_of(given[name]) for name in given if name in description.get("groups", ())}
    if len(groups) > 1:
        raise InputError(f"given takes one category, and has {first_few(groups)}. Use contrast for several.")
    for name, label in groups.items():
        check_choice(f"category of {name}", label, description["groups"][name])
        modifiers = np.array(description["groups"][name][label])
    for name in given.keys() & description.get("numbers", ()):
        value = finite_numbers("given", given[name])[:1]
        for slope, own in description["numbers"][name].items():
            if both := given.keys() & own["others"]:
                raise InputError(
                    f"{name} and {min(both)} share a term, so given takes one. Use contrast for both."
                )
            modifiers[int(slope)] = (
                own["rest"] * Evaluator().numbers(from_data(own["tree"]), {name: value}.get)[0]
            )
    if not np.isfinite(modifiers).all():
        raise InputError(f"The terms have no value at {dict(given)}.")
    return modifiers


def spans(description: Mapping[str, Any]) -> dict[str, list[float]]:
    """For each name that a response can be drawn in, its readings' 1%, 50% and 99% points."""
    return {name: span for field in description["fields"] for name, span in field["spans"].items()}


def _on_both_scales(field: Mapping[str, Any], name: str, value: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """A value on the field's own scale and, if it was given in the field's variable, as that."""
    value = np.asarray(value, dtype=float)
    if name == field["term"]:
        return value, None
    transform = from_data(field["transform"])
    if any(function_of(node) in ("scale", "center") and len(operands(node)) < 3 for node in walk(transform)):
        raise InputError(
            f"This saved result lacks the centre of {field['term']}. Ask in {field['term']} itself."
        )
    return Evaluator().numbers(transform, lambda _: value), value


def _run_of(lags: Sequence[int]) -> str:
    in_a_row = len(lags) > 2 and lags[-1] - lags[0] == len(lags) - 1
    return f"{lags[0]} to {lags[-1]}" if in_a_row else ", ".join(map(str, lags))


class Response:
    """The terms as functions of the field called `name`, with all else held or `given`.

    Attributes
    ----------
    span : list of float
        The readings' 1%, 50% and 99% points.
    lags : list of int
        All at which the formula reads it.
    """

    def __init__(self, description: Mapping[str, Any], name: str, given: Mapping[str, Any]) -> None:
        if not isinstance(name, str) or name not in spans(description):
            raise InputError(f"There is no field {name!r}. {suggestion(name, spans(description))}")
        columns = [*description.get("groups", ()), *description.get("numbers", ())]
        for known in given:
            check_choice("field or column", known, [*spans(description), *columns])
        try:
            description = upgraded(description)
            self._trees = list(map(from_data, description["trees"]))
            self._fields = description["fields"]
        except (KeyError, TypeError, IndexError, ValueError) as error:
            raise InputError(f"The saved terms of this result are damaged: {error}.") from error
        self.name = name
        self.span = spans(description)[name]
        self._given = {
            key: float(finite_numbers("given", value)[0])
            for key, value in given.items()
            if key not in columns
        }
        self._modifiers = _modifiers(description, given)
        self._feature_of = description["feature_of"]
        moving = [index for index, field in enumerate(self._fields) if name in field["spans"]]
        self._by_feature = [{own.lag for own in lags_in(tree) if own.field in moving} for tree in self._trees]
        self.lags = sorted(set().union(*self._by_feature))

    @property
    def exposures(self) -> dict[str, list[float]] | None:
        """The ``edges`` and ``shares`` of a histogram of the field at the outcomes, if the result has one."""
        return next(
            (
                own["exposures"].get(self.name)
                for own in self._fields
                if self.name in own.get("exposures", ())
            ),
            None,
        )

    def moving(self, lags: Lags) -> list[int]:
        """The lags that are meant."""
        if isinstance(lags, str):
            check_choice("lags", lags, ["all"])
            return self.lags
        if lags is None:
            return [0] if {0} in self._by_feature else self.lags
        asked = sorted(set(finite_numbers("lags", lags).astype(int).tolist()))
        if absent := [lag for lag in asked if lag not in self.lags]:
            raise InputError(
                f"The formula has no lag {first_few(absent)} of {self.name}, only {first_few(self.lags)}."
            )
        return asked

    def in_words(self, moving: Sequence[int]) -> str | None:
        """Which lags move; None for a formula that has no others than the current period."""
        if self.lags == [0]:
            return None
        own = f"lag{'s' * (len(moving) > 1)} {_run_of(moving)}"
        return own if list(moving) == self.lags else f"{own} only, of {_run_of(self.lags)}"

    def _features(self, by_lag: Mapping[int, np.ndarray]) -> np.ndarray:
        values = next(iter(by_lag.values()))
        restored = {
            lags_in(node)[0].field
            for tree in self._trees
            for node in walk(tree)
            if isinstance(node, Restored)
        }

        @functools.cache
        def setting(field_lag: FieldLag) -> tuple[Any, Any]:
            field = self._fields[field_lag.field]
            # A field that is not named stays at its mean, on the scale on which the formula reads it.
            means = list(field["means"].items())
            moved = [(self.name, by_lag[field_lag.lag])] if field_lag.lag in by_lag else []
            choices = [*moved, *self._given.items(), means[-(field_lag.field in restored)]]
            return next(_on_both_scales(field, key, value) for key, value in choices if key in field["spans"])

        def as_read(node: ast.expr) -> ast.expr | None:
            if isinstance(node, Restored) and setting(field_lag := lags_in(node)[0])[1] is not None:
                return ast.Name(field_lag.name + _AS_READ, ast.Load())
            return None

        def read(key: str) -> np.ndarray:
            own = setting(FieldLag.named(key.removesuffix(_AS_READ)))[key.endswith(_AS_READ)]
            return np.broadcast_to(own, len(values))

        evaluator = Evaluator()
        return np.column_stack([evaluator.numbers(substitute(tree, as_read), read) for tree in self._trees])

    def where_defined(self, values: np.ndarray) -> np.ndarray:
        """Those at which every term has a value, as a log has none at a Kriged value under zero."""
        return values[np.isfinite(self._features(dict.fromkeys(self.lags, values))).all(axis=1)]

    def columns(self, by_lag: Mapping[int, np.ndarray]) -> np.ndarray:
        """Each slope's column, (values, slopes), with the field at these values at some lags."""
        values = next(iter(by_lag.values()))
        columns = self._features(by_lag)
        if (bad := ~np.isfinite(columns).all(axis=1)).any():
            raise InputError(f"The terms in {self.name} have no value at {values[bad][0]:g}.")
        return columns[:, self._feature_of] * self._modifiers

    def reference(self, given: float | None) -> float:
        """The value that is given, or else the readings' median."""
        return float(finite_numbers("reference", self.span[1] if given is None else given)[0])

    def changes(self, values: np.ndarray, reference: float, lags: Sequence[int]) -> np.ndarray:
        """The columns at some values, less those at the reference, as these lags move together."""
        columns = self.columns(dict.fromkeys(lags, np.append(values, reference)))
        return columns[:-1] - columns[-1]
