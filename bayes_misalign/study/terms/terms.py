"""A formula's right-hand side: which columns are slopes on the fields, and what each of them multiplies."""

import ast
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_misalign.core.errors import IdentificationError, InputError, Log, first_few
from bayes_misalign.data.formula.crossbasis import CrossBasis
from bayes_misalign.data.formula.design import Design, Parts
from bayes_misalign.data.formula.expressions import Between, Evaluator, function_of, names_in, operands, walk
from bayes_misalign.data.formula.parser import Factor, ParsedFormula, factors_of
from bayes_misalign.data.formula.trees import constant, substitute, total, written_out
from bayes_misalign.data.tables.table import Table
from bayes_misalign.study.features.expectation import at_values
from bayes_misalign.study.features.features import (
    Feature,
    FieldLag,
    lagged,
    lags_in,
    rewrite,
    spans_in,
    within_domain,
)
from bayes_misalign.study.features.thresholds import as_meant
from bayes_misalign.study.rows.recipe import AnyField
from bayes_misalign.study.terms.gauges import Gauges
from bayes_misalign.study.terms.readings import Readings
from bayes_misalign.study.terms.windows import Split, Window

_FEWEST_CROSSINGS = 20


def fields_in(parsed: ParsedFormula, fields: Sequence[AnyField]) -> list[AnyField]:
    """Those that the formula reads."""
    used = {field_lag.field for tree in field_factors(parsed, fields).values() for field_lag in lags_in(tree)}
    if not used:
        raise InputError(
            f"The field {fields[0].term} is not right of ~ in the study's formula. It goes by the name left "
            "of its own ~."
        )
    return [fields[index] for index in sorted(used)]


def field_factors(parsed: ParsedFormula, fields: Sequence[AnyField]) -> dict[Factor, ast.expr]:
    """The factors that read a field, in field lags."""
    names = [field.term for field in fields]
    if len(set(names)) < len(names):
        raise InputError(f"Two fields have the same name, in {first_few(names)}. Rename a column.")
    if any(rewrite(offset, fields) is not None for offset in parsed.offsets):
        raise InputError("An offset is a known column of the outcomes, and cannot hold a field.")
    return {
        factor: tree for factor in factors_of(parsed.terms) if (tree := rewrite(factor, fields)) is not None
    }


@dataclass(frozen=True, eq=False)
class Terms:
    """The fitted encoding of the right-hand side.

    Attributes
    ----------
    design : Design
        In its matrix, a slope's column holds what its feature is multiplied by.
    features : list of Feature
    feature_of : ndarray
        By column of the design, its feature, or -1 for a control.
    factors : dict
        Those that read a field, as they were fitted.
    columns : list of (rows,)
        What a scenario's features read of the rows, as the fields -1, -2 and so on.
    """

    design: Design
    evaluator: Evaluator
    features: list[Feature]
    feature_of: np.ndarray
    factors: dict[Factor, "_Fitted"]
    columns: Sequence[np.ndarray] = ()

    @property
    def knots(self) -> dict[str, dict[str, list[float]]]:
        """By term that has a spline of a field, its knots and boundary."""
        return {factor.expr: own.knots for factor, own in self.factors.items() if own.knots}

    @cached_property
    def splits(self) -> list[Split]:
        """Each feature, as a function of its windows."""
        return [Split.of(feature.tree, self.evaluator) for feature in self.features]

    @classmethod
    def fit(
        cls, parsed: ParsedFormula, trees: dict[Factor, ast.expr], table: Table, readings: Readings
    ) -> "Terms":
        """Knots and centres of a field's functions come from its readings; all others from the table."""
        evaluator = Evaluator()
        fitted = {
            factor: _fit_factor(factor, tree, readings.of_tree(tree), evaluator, table.log)
            for factor, tree in trees.items()
        }
        terms = cls._laid_out(parsed, fitted, evaluator, table)
        for feature in terms.features:
            _check_at_gauges(feature, readings.of_tree(feature.tree), evaluator, table.log)
        return terms

    def for_rows(self, parsed: ParsedFormula, table: Table) -> "Terms":
        """The same functions of the fields, with the levels, knots and centres of another table's columns."""
        return self._laid_out(parsed, self.factors, self.evaluator, table)

    @classmethod
    def _laid_out(
        cls, parsed: ParsedFormula, fitted: dict[Factor, "_Fitted"], evaluator: Evaluator, table: Table
    ) -> "Terms":
        design = Design(table, parsed.terms, outside={factor: own.parts for factor, own in fitted.items()})
        features: dict[str, Feature] = {}
        feature_of = np.full(len(design.columns), -1)
        for index, column in enumerate(design.columns):
            if own := [(factor, part) for factor, part in column.parts if factor in fitted]:
                name = ":".join(factor.expr + f"[{part}]" * bool(part) for factor, part in own)
                trees = [(fitted[factor].trees[part], "") for factor, part in own]
                features.setdefault(name, Feature.product(name, trees))
                feature_of[index] = list(features).index(name)
        _note_lost_columns(design, table.log)
        return cls(design, evaluator, list(features.values()), feature_of, fitted)


class _Fitted(NamedTuple):
    """A factor's columns, each one's tree, and the knots of any spline."""

    parts: Parts
    trees: dict[str, ast.expr]
    knots: dict[str, list[float]]


def _fit_factor(factor: Factor, tree: ast.expr, gauges: Gauges, evaluator: Evaluator, log: Log) -> _Fitted:
    def at_gauges(part: ast.expr) -> np.ndarray:
        return gauges.true(part, Evaluator())

    cross = CrossBasis.of(tree) if isinstance(tree, ast.Call) and function_of(tree) == "crossbasis" else None
    tree = cross.in_field(operands(tree)[0]) if cross else tree
    tree = within_domain(as_meant(factor, tree, at_gauges, log), at_gauges)
    tree, parts = _fit_parts(factor, tree, gauges, evaluator)
    knots = _knots_in(tree, evaluator) | ({"lag_knots": cross.lag_knots} if cross and cross.lag_knots else {})
    if knots and not re.search(r"\bknots=.*\bboundary=|\bboundary=.*\bknots=", factor.expr):
        words = (f"{name}={[float(f'{knot:.5g}') for knot in own]}" for name, own in knots.items())
        log.note(f"{factor.expr} has {', '.join(words)}.")
    if cross is None:
        return _Fitted(parts, {part: _column(tree, part) for part in parts.names}, knots)
    trees = _crossed(cross, written_out(tree, evaluator), parts.names)
    for own in trees.values():
        # Every lag's copy of the basis is then known, with its breaks.
        at_values(own, lambda _: np.zeros(1), evaluator)
    return _Fitted(Parts(list(trees)), trees, knots)


def _column(tree: ast.expr, part: str) -> ast.expr:
    return Feature.product("", [(tree, part)]).tree


def _crossed(cross: CrossBasis, first: ast.expr, parts: list[str]) -> dict[str, ast.expr]:
    """Each column of the field's basis, which `first` gives at the first lag, under each of the lag's."""
    at_lags = [lagged(first, step) for step in range(len(cross.lags))]
    trees: dict[str, ast.expr] = {}
    for (v, part), (k, weights) in itertools.product(enumerate(parts, 1), enumerate(cross.mix.T, 1)):
        products = [
            ast.BinOp(constant(weight), ast.Mult(), _column(own, part))
            for weight, own in zip(weights, at_lags, strict=True)
            if weight
        ]
        trees[f"v{v}.l{k}"] = ast.UnaryOp(ast.UAdd(), total(products))
    return trees


def _knots_in(tree: ast.expr, evaluator: Evaluator) -> dict[str, list[float]]:
    """Those of the first spline."""
    for node in walk(tree):
        if function_of(node) in ("ns", "bs", "cr") and (basis := evaluator.fitted.get(ast.dump(node))):
            ends = [basis.breaks[0], basis.breaks[-1]]
            return {"knots": list(map(float, basis.options["knots"])), "boundary": list(map(float, ends))}
    return {}


def _note_lost_columns(design: Design, log: Log) -> None:
    used = {pair for column in design.columns for pair in column.parts}
    for factor, parts in design.parts.items():
        if function_of(factor.tree) == "cr" and parts.reference and (factor, parts.reference) not in used:
            count = len(parts.names)
            log.note(
                f"{factor.expr} has {count - 1} columns: as in mgcv, its {count} span a constant, which the "
                f"intercept or the effects already hold. ns(df={count}) has {count} besides that."
            )


def _with_knots(tree: ast.expr, gauges: Gauges, evaluator: Evaluator) -> ast.expr:
    """A basis within a span is fitted to the readings that spans reach, and one around it to the sums."""
    for node in walk(tree):
        if isinstance(node, Between):
            field = lags_in(node)[0].field
            reached = gauges.values[field][gauges.positions[field][gauges.timeline.blocks_of(field)]].ravel()
            evaluator(node.inner, dict.fromkeys(names_in(node), reached).__getitem__)
    split = Split.taking(tree := written_out(tree, evaluator), lambda own: own.span is not None)
    if isinstance(split.outer, ast.Name):
        return tree
    read = gauges.reader(split, evaluator)
    outer = Evaluator()
    outer(split.outer, lambda name: read(FieldLag.named(name)))
    spans = {name.name: Between(own.inner, *own.span[1:]) for name, own in split.windows.items() if own.span}
    return substitute(written_out(split.outer, outer), lambda node: spans.get(getattr(node, "id", "")))


def _fit_parts(
    factor: Factor, tree: ast.expr, gauges: Gauges, evaluator: Evaluator
) -> tuple[ast.expr, Parts]:
    """Fit a factor's bases to the readings. Gives its tree, with any knots over spans, and its columns."""
    try:
        if spans_in(tree):
            tree = _with_knots(tree, gauges, evaluator)
        read = gauges.reading if not spans_in(tree) else lambda own: gauges.values[own.field][:1000]
        shown = window.inner if (window := Window.of(tree)) else tree
        value = evaluator(shown, lambda name: read(FieldLag.named(name)))
        parts = Parts.of(
            value
            if isinstance(value, dict)
            else evaluator.numbers(shown, lambda name: read(FieldLag.named(name)))
        )
        return tree, parts
    except InputError as error:
        # The user knows the term, and not our names for the fields.
        raise InputError(re.sub(r"\S*\(.*\d@-?\d.*?\)(?=[: .])", lambda _: factor.expr, str(error))) from None


def _check_at_gauges(feature: Feature, gauges: Gauges, evaluator: Evaluator, log: Log) -> None:
    """Refuse a function that the readings give no value or no variation, and warn of a rare threshold."""
    if feature.affine or not (present := gauges.all_read(feature)).any():
        return
    values = gauges.true(feature.tree, evaluator)[present]
    if (bad := ~np.isfinite(values)).any():
        raise InputError(
            f"{feature.name} is not finite for {bad.sum():,} of the readings. A log needs values above zero: "
            "use log1p or sqrt."
        )
    # A value that nearly all readings share is their median.
    crossings = int((values != np.partition(values, len(values) // 2)[len(values) // 2]).sum())
    if crossings == 0:
        raise IdentificationError(
            f"{feature.name} is the same for every reading, so its slope is not identified. Move its "
            "threshold or edges to within the readings."
        )
    if crossings < min(max(_FEWEST_CROSSINGS, 0.005 * len(values)), 0.1 * len(values)):
        log.warn(
            f"Only {crossings} of {len(values):,} readings cross the threshold of {feature.name}, so its "
            "slope is weakly identified and rests on the field's normal tails. Move the threshold, or merge "
            "bins."
        )
