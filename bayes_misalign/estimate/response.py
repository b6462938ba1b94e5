"""What the slopes' terms are as functions of the fields, kept with a result so that it can draw its curve."""

import ast
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayes_misalign.core.errors import InputError, first_few
from bayes_misalign.core.labels import label_of
from bayes_misalign.core.linalg import sum_by
from bayes_misalign.core.options import check_choice, finite_numbers
from bayes_misalign.data.formula.expressions import Evaluator, Restored, function_of, operands, walk
from bayes_misalign.data.formula.parser import parse_formula
from bayes_misalign.data.formula.trees import from_data, substitute, to_data, written_out
from bayes_misalign.field.kriged.model import Field
from bayes_misalign.study.features.features import Feature, FieldLag, lags_in, unguarded
from bayes_misalign.study.study import Study

_AS_READ = " as read"
_MOST_GROUPS = 200


def _describe_field(field: Field) -> dict[str, Any]:
    stations = field.stations
    variable = field.stations.transform.variable
    values = {field.term: stations.values} | ({variable: stations.table[variable]} if variable else {})
    return {
        "term": field.term,
        "transform": to_data(stations.transform.tree),
        "means": {name: np.mean(own) for name, own in values.items()},
        "spans": {name: np.quantile(own, [0.01, 0.5, 0.99]) for name, own in values.items()},
    }


def _modifiers_by_group(study: Study) -> dict[str, dict[str, np.ndarray]]:
    """For each column of labels that multiplies a field, the slopes' mean modifiers in each of its groups."""
    columns = (
        column
        for column, own in zip(study.encoding.design.columns, study.encoding.feature_of, strict=True)
        if own >= 0
    )
    names = {name for column in columns for factor, _ in column.parts for name in factor.variables}
    weights = study.root_weights**2
    found = {}
    for name in sorted(names & set(study.table.groups)):
        codes, labels = study.table.labels(name)
        if len(labels) <= _MOST_GROUPS:
            sums = sum_by(codes, study.modifiers * weights[:, None], len(labels))
            found[name] = dict(zip(labels, sums / np.bincount(codes, weights)[:, None], strict=True))
    return found


def _modifiers(description: Mapping[str, Any], groups: Mapping[str, Any]) -> np.ndarray:
    """Averaged over all rows, or over those of one group."""
    if len(groups) > 1:
        raise InputError(f"given takes one category, and has {first_few(groups)}. Use contrast for several.")
    for name, label in groups.items():
        check_choice(f"category of {name}", label_of(label), description["groups"][name])
        return np.array(description["groups"][name][label_of(label)])
    return np.array(description["modifiers"])


def describe_terms(study: Study) -> dict[str, Any]:
    """The terms as plain lists and numbers."""
    trees = [
        unguarded(written_out(feature.tree, study.encoding.evaluator)) for feature in study.encoding.features
    ]
    return {
        "fields": list(map(_describe_field, study.fields)),
        "trees": list(map(to_data, trees)),
        "feature_of": study.linear.feature_of,
        "modifiers": np.average(study.modifiers, axis=0, weights=study.root_weights**2),
        "groups": _modifiers_by_group(study),
    }


def _upgraded(description: Mapping[str, Any]) -> Mapping[str, Any]:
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


def _moving_lags(
    trees: Sequence[ast.expr], fields: Sequence[int], name: str, lags: Sequence[int] | None
) -> set[int]:
    by_feature = [
        {field_lag.lag for field_lag in lags_in(tree) if field_lag.field in fields} for tree in trees
    ]
    present = set().union(*by_feature)
    if lags is None:
        return {0} if {0} in by_feature else present
    if absent := sorted(set(lags) - present):
        raise InputError(
            f"The formula has no lag {first_few(absent)} of {name}, only {first_few(sorted(present))}."
        )
    return set(lags)


def response_weights(
    description: Mapping[str, Any],
    name: str,
    values: np.ndarray,
    lags: Sequence[int] | None,
    given: Mapping[str, Any],
) -> np.ndarray:
    """Each slope's column, (values, slopes), with one field at `values` and all else held."""
    categories = description.get("groups", {})
    for known in given:
        check_choice("field or category", known, [*spans(description), *categories])
    groups = {key: value for key, value in given.items() if key in categories}
    given = {
        key: float(finite_numbers("given", value)[0]) for key, value in given.items() if key not in groups
    }
    try:
        description = _upgraded(description)
        trees = list(map(from_data, description["trees"]))
        fields = description["fields"]
    except (KeyError, TypeError, IndexError, ValueError) as error:
        raise InputError(f"The saved terms of this result are damaged: {error}.") from error
    moving = [index for index, field in enumerate(fields) if name in field["spans"]]
    moved = _moving_lags(trees, moving, name, lags)
    restored = {lags_in(node)[0].field for tree in trees for node in walk(tree) if isinstance(node, Restored)}

    @functools.cache
    def setting(field_lag: FieldLag) -> tuple[Any, Any]:
        field = fields[field_lag.field]
        # A field that is not named stays at its mean, on the scale on which the formula reads it.
        means = list(field["means"].items())
        choices = [
            *[(name, values)] * (field_lag.lag in moved),
            *given.items(),
            means[-(field_lag.field in restored)],
        ]
        return next(_on_both_scales(field, key, value) for key, value in choices if key in field["spans"])

    def as_read(node: ast.expr) -> ast.expr | None:
        if isinstance(node, Restored) and setting(field_lag := lags_in(node)[0])[1] is not None:
            return ast.Name(field_lag.name + _AS_READ, ast.Load())
        return None

    def read(key: str) -> np.ndarray:
        return np.broadcast_to(
            setting(FieldLag.named(key.removesuffix(_AS_READ)))[key.endswith(_AS_READ)], len(values)
        )

    columns = np.column_stack([Evaluator().numbers(substitute(tree, as_read), read) for tree in trees])
    if (bad := ~np.isfinite(columns).all(axis=1)).any():
        raise InputError(f"The terms in {name} have no value at {values[bad][0]:g}.")
    return columns[:, description["feature_of"]] * _modifiers(description, groups)
