"""What the slopes' terms are as functions of the fields, kept with a result so that it can draw its curve."""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_misalign.core.errors import Log
from bayes_misalign.core.linalg import sum_by
from bayes_misalign.data.formula.expressions import operands
from bayes_misalign.data.formula.parser import parse_formula
from bayes_misalign.data.formula.trees import to_data, written_out
from bayes_misalign.field.kriged.model import Field
from bayes_misalign.study.features.features import Feature, held_steady, unguarded
from bayes_misalign.study.study import Study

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
    weights = study.root_weights**2
    found = {}
    for name in sorted(names & set(study.table.groups)):
        codes, labels = study.table.labels(name)
        if len(labels) <= _MOST_GROUPS:
            sums = sum_by(codes, study.modifiers * weights[:, None], len(labels))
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
        rest = np.average(design.matrix(study.table, without=reading)[:, slopes], 0, study.root_weights**2)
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
        "modifiers": np.average(study.modifiers, axis=0, weights=study.root_weights**2),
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
