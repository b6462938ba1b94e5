"""What the slopes' terms are as functions of the fields, kept with a result so that it can draw its curve."""

import ast
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayes_misalign.core.errors import InputError
from bayes_misalign.core.options import check_choice
from bayes_misalign.data.expressions import Evaluator, function_of, operands
from bayes_misalign.data.formula import parse_formula
from bayes_misalign.study.features import Atom, atoms_in, spelt, written_out
from bayes_misalign.study.study import Study


def _parse(text: str) -> ast.expr:
    return parse_formula(f"{text} ~ 1").left[0].tree


def _factors(tree: ast.expr) -> list[tuple[ast.expr, str]]:
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Mult):
        return _factors(tree.left) + _factors(tree.right)
    return (
        [(tree.value, str(getattr(tree.slice, "value", "")))]
        if isinstance(tree, ast.Subscript)
        else [(tree, "")]
    )


def describe_terms(study: Study) -> dict[str, Any]:
    """The terms as plain text and numbers."""
    imputation, fields = study.imputation, []
    for field in study.fields:
        stations = field.stations
        own = {"term": field.term, "tree": spelt(stations.factor.tree), "mean": stations.values.mean()}
        spans = {field.term: stations.values} | {
            n: stations.table[n] for n in stations.variables if len(stations.variables) == 1
        }
        fields.append(own | {"spans": {name: np.quantile(v, [0.01, 0.5, 0.99]) for name, v in spans.items()}})
    features = [
        [
            (spelt(written_out(tree, lambda node: imputation.evaluator.fitted.get(ast.dump(node)))), part)
            for tree, part in _factors(feature.tree)
        ]
        for feature in imputation.features
    ]
    modifiers = np.average(study.modifiers, axis=0, weights=study.root_weights**2)
    return {"fields": fields, "features": features, "feature_of": study.feature_of, "modifiers": modifiers}


def spans(description: Mapping[str, Any]) -> dict[str, list[float]]:
    """For each name that a response can be drawn in, its readings' 1%, 50% and 99% points."""
    return {name: span for field in description["fields"] for name, span in field["spans"].items()}


def response_weights(
    description: Mapping[str, Any],
    name: str,
    values: np.ndarray,
    lags: Sequence[int] | None,
    given: Mapping[str, float],
) -> np.ndarray:
    """Each slope's column, (values, slopes), with one field at `values` and all else held."""
    for known in (name, *given):
        check_choice("field", known, spans(description))
    features = [[(_parse(text), part) for text, part in feature] for feature in description["features"]]

    def on_own_scale(index: int, variable: str, value: Any) -> np.ndarray | None:
        field = description["fields"][index]
        if variable == field["term"] or variable not in field["spans"]:
            return np.asarray(value, dtype=float) if variable == field["term"] else None
        return Evaluator().numbers(_parse(field["tree"]), lambda _: np.asarray(value, dtype=float))

    moving = [index for index, field in enumerate(description["fields"]) if name in field["spans"]]
    by_feature = [
        {a.lag for tree, _ in feature for a in atoms_in(tree) if a.field in moving} for feature in features
    ]
    lags = sorted({0} if {0} in by_feature else set().union(*by_feature)) if lags is None else lags

    def read(key: str) -> np.ndarray:
        atom = Atom.named(key)
        choices = [(name, values)] * (atom.lag in lags) + list(given.items())
        found = (on_own_scale(atom.field, *choice) for choice in choices)
        return (
            next((v for v in found if v is not None), description["fields"][atom.field]["mean"]) + 0 * values
        )

    def column(tree: ast.expr, part: str) -> np.ndarray:
        value = Evaluator()(operands(tree)[0] if function_of(tree) == "I" else tree, read)
        return value[part] if part else value + 0 * values

    columns = np.column_stack([math.prod(column(*factor) for factor in feature) for feature in features])
    if not np.isfinite(columns).all():
        raise InputError(
            f"The terms in {name} have no value at {values[~np.isfinite(columns).all(axis=1)][0]:g}."
        )
    return columns[:, description["feature_of"]] * description["modifiers"]
