"""A result's terms as functions of the fields, and the curves that follow."""

import ast
import functools
import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes_misalign.core.arrays import chunks, label_of, sum_by
from bayes_misalign.core.errors import InputError, Log, first_few, warn
from bayes_misalign.core.options import check_choice, finite_numbers, suggestion
from bayes_misalign.data.formula.expressions import (
    Evaluator,
    Restored,
    from_data,
    function_of,
    operands,
    substitute,
    to_data,
    walk,
    written_out,
)
from bayes_misalign.data.formula.parser import parse_formula
from bayes_misalign.estimate.intervals import Slopes, tails
from bayes_misalign.field.kriged import Field
from bayes_misalign.study.features import Feature, FieldLag, held_steady, lags_in, unguarded
from bayes_misalign.study.study import Study

# What the slopes' terms are as functions of the fields, kept with a result so that it can draw its curve.

_MOST_GROUPS = 200
_BARS = 40


def _histogram(values: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
    known = np.isfinite(values)
    shares, edges = np.histogram(values[known], _BARS, weights=weights[known] / weights.sum())
    return {"edges": edges, "shares": shares}


def _describe_field(study: Study, index: int) -> dict[str, Any]:
    field = study.fields[index]
    transform = field.domain.transform
    imputation = study.imputation
    readings = {field.term: study.readings.values(index)}
    exposures = {field.term: imputation.exposures(index)}
    if isinstance(field, Field) and transform.variable not in (None, field.term):
        variable = str(transform.variable)
        readings[variable] = np.interp(readings[field.term], *transform.pairs)
        exposures[variable] = np.interp(exposures[field.term], *transform.pairs)
    return {
        "term": field.term,
        "transform": to_data(transform.tree),
        "means": {name: np.mean(own) for name, own in readings.items()},
        "spans": {name: np.quantile(own, [0.01, 0.5, 0.99]) for name, own in readings.items()},
        "exposures": {
            name: _histogram(own, imputation.cells.average.data) for name, own in exposures.items()
        },
    }


def _modifiers_by_group(study: Study) -> dict[str, dict[str, np.ndarray]]:
    """For each column of labels that multiplies a field, the slopes' mean modifiers in each of its groups."""
    columns = (
        column
        for column, own in zip(study.encoding.design.columns, study.encoding.feature_of, strict=True)
        if own >= 0
    )
    names = {name for column in columns for factor, _ in column.parts for name in factor.variables}
    weights = study.linear.root_weights**2
    found = {}
    for name in sorted(names & set(study.table.groups)):
        codes, labels = study.table.labels(name)
        if len(labels) <= _MOST_GROUPS:
            sums = sum_by(codes, study.linear.modifiers * weights[:, None], len(labels))
            found[name] = dict(zip(labels, sums / np.bincount(codes, weights)[:, None], strict=True))
    return found


def _modifiers_by_number(study: Study) -> dict[str, dict[str, Any]]:
    """By column of numbers that multiplies a field, and by slope: its part, and the other factors' mean."""
    design = study.encoding.design
    slopes = np.flatnonzero(study.encoding.feature_of >= 0)
    parts = [[pair for pair in design.columns[j].parts if pair[0] in design.factors] for j in slopes]
    factors = {factor for own in parts for factor, _ in own}
    found = {}
    for name in sorted({name for factor in factors for name in factor.variables} - set(study.table.groups)):
        reading = {factor for factor in factors if name in factor.variables}
        if any(len(factor.variables) > 1 or design.parts[factor].categorical for factor in reading):
            continue
        rest = np.average(
            design.matrix(study.table, without=reading)[:, slopes], 0, study.linear.root_weights**2
        )
        found[name] = {
            str(j): {
                "tree": to_data(written_out(Feature.product("", trees).tree, design.evaluator)),
                "rest": rest[j],
                "others": [other for factor, _ in own if factor not in reading for other in factor.variables],
            }
            for j, own in enumerate(parts)
            if (trees := [(factor.tree, part) for factor, part in own if factor in reading])
        }
    return found


def written_trees(study: Study) -> list[ast.expr]:
    """The features' trees, with their knots and centres."""
    return [written_out(feature.tree, study.encoding.evaluator) for feature in study.encoding.features]


def _describe(study: Study, log: Log) -> dict[str, Any]:
    spans = study.rows.timeline.spans.items()
    sizes = {span: float(own.weights.sum(axis=1)[study.rows.kind].mean()) for span, own in spans}
    return {
        "fields": [_describe_field(study, index) for index in range(len(study.fields))],
        "trees": [to_data(held_steady(unguarded(tree), sizes)) for tree in written_trees(study)],
        "feature_of": study.linear.feature_of,
        "modifiers": np.average(study.linear.modifiers, axis=0, weights=study.linear.root_weights**2),
        "groups": _modifiers_by_group(study),
        "numbers": _modifiers_by_number(study),
    }


def describe_terms(study: Study) -> dict[str, Any]:
    """The terms as plain lists and numbers."""
    return study.cache.result(_describe, study, log=Log())


def upgraded(description: Mapping[str, Any]) -> Mapping[str, Any]:
    """Format 2 kept trees as text, and each field's mean on its own scale alone."""
    if "trees" in description:
        return description

    def parse(text: str) -> ast.expr:
        return operands(parse_formula(f"{text} ~ 1").left[0].tree)[0]

    features = (
        Feature.product("", [(parse(text), part) for text, part in own]) for own in description["features"]
    )
    fields = [
        field | {"transform": to_data(parse(field["tree"])), "means": {field["term"]: field["mean"]}}
        for field in description["fields"]
    ]
    return {**description, "fields": fields, "trees": [to_data(feature.tree) for feature in features]}


# The slopes' columns as one field moves, from a result's description of its terms.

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


# Tables that read a response: on a ratio's scale, by lag, and at its turning point.

Scale = Literal["link", "ratio"]
_RATIOS = {"poisson": "rate ratio", "negative_binomial": "rate ratio"}
_RATIOS |= dict.fromkeys(["bernoulli", "binomial", "ordered"], "odds ratio")
_STEPS = 2_001


def ratio_name(family: str, outcome: str) -> str | None:
    """What the exponential of a change is, if it is a ratio of anything."""
    logged = re.fullmatch(r"(?:np\.)?log\(([^()]*(?:\([^()]*\)[^()]*)*)\)", outcome)
    return _RATIOS.get(family) or (f"ratio of {logged[1]}" if logged else None)


def on_scale(table: pd.DataFrame, scale: str, family: str, outcome: str) -> pd.DataFrame:
    """Changes as they are, or as ratios, whose ``se`` is by the delta method."""
    check_choice("scale", scale, ["link", "ratio"])
    if scale == "link":
        return table
    if ratio_name(family, outcome) is None:
        raise InputError(
            f'scale="ratio" needs counts, a binary outcome or a logged one, and this is {outcome}.'
        )
    ratios = {name: np.exp(table[name]) for name in ("estimate", "lower", "upper")}
    return table.assign(**ratios, se=ratios["estimate"] * table["se"])


def naming_lags(table: pd.DataFrame, words: str | None) -> pd.DataFrame:
    """With the lags over its columns when it is printed, and in ``attrs["lags"]``."""
    if words is not None:
        table.columns = table.columns.rename(words)
        table.attrs["lags"] = words
    return table


def changes_by_lag(
    response: Response, at: np.ndarray, reference: float, cumulative: bool
) -> tuple[np.ndarray, pd.Index]:
    """The slopes' columns as each lag moves, or all up to it, while the others stay at the reference."""
    index = pd.MultiIndex.from_product([at, response.lags], names=[response.name, "lag"])
    value, lag = (index.get_level_values(k).to_numpy() for k in range(2))
    moves = np.less_equal if cumulative else np.equal
    columns = response.columns(
        {own: np.append(np.where(moves(own, lag), value, reference), reference) for own in response.lags}
    )
    return columns[:-1] - columns[-1], index if len(at) > 1 else index.droplevel(0)


def _deeper_turn(curve: np.ndarray) -> str:
    """The extreme that lies farther beyond both ends."""
    ends = curve[[0, -1]]
    return "lowest" if ends.min() - curve.min() >= curve.max() - ends.max() else "highest"


def turning_point(
    response: Response,
    slopes: Slopes,
    lags: Sequence[int],
    kind: str,
    within: Sequence[float] | None,
    level: float,
    seed: int,
) -> pd.DataFrame:
    """Where the curve is lowest or highest, and where it is so under each draw of the slopes."""
    ends = finite_numbers("within", response.span[::2] if within is None else within)
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise InputError(f"within is a lower and a higher value, not {within!r}.")
    values = np.linspace(ends[0], ends[1], _STEPS)
    columns = response.changes(values, values[0], lags)
    kind = _deeper_turn(columns @ slopes.estimate) if kind == "auto" else kind
    columns = columns if kind == "lowest" else -columns
    draws = slopes.sample(seed)
    found = np.concatenate([(draws[some] @ columns.T).argmin(axis=1) for some in chunks(len(draws), _STEPS)])
    best = int((columns @ slopes.estimate).argmin())
    if best in (0, _STEPS - 1):
        warn(
            f"The response to {response.name} is {kind} at an end of {ends[0]:.4g} to {ends[1]:.4g}, so that "
            "is no turning point."
        )
    lower, upper = np.quantile(values[found], tails(level))
    row = {"estimate": values[best], "se": values[found].std(), "lower": lower, "upper": upper}
    row["at_an_end"] = np.isin(found, [0, _STEPS - 1]).mean()
    return pd.DataFrame(row, pd.Index([kind], name=response.name))
