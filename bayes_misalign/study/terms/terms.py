"""A formula's right-hand side: which columns are slopes on the fields, and what each of them multiplies."""

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_misalign.core.errors import IdentificationError, InputError, Log, first_few
from bayes_misalign.data.formula.design import Design, Parts
from bayes_misalign.data.formula.expressions import Evaluator
from bayes_misalign.data.formula.parser import Factor, ParsedFormula, factors_of
from bayes_misalign.data.tables.table import Table
from bayes_misalign.field.kriged.model import Field
from bayes_misalign.study.features.features import Feature, FieldLag, lags_in, rewrite, within_domain
from bayes_misalign.study.features.thresholds import as_meant
from bayes_misalign.study.terms.gauges import Gauges
from bayes_misalign.study.terms.windows import Window

_FEWEST_CROSSINGS = 20


def fields_in(parsed: ParsedFormula, fields: Sequence[Field]) -> list[Field]:
    """Those that the formula reads."""
    used = {field_lag.field for tree in field_factors(parsed, fields).values() for field_lag in lags_in(tree)}
    if not used:
        raise InputError(
            f"The field {fields[0].term} is not right of ~ in the study's formula. It goes by the name left "
            "of its own ~."
        )
    return [fields[index] for index in sorted(used)]


def field_factors(parsed: ParsedFormula, fields: Sequence[Field]) -> dict[Factor, ast.expr]:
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
    """

    design: Design
    evaluator: Evaluator
    features: list[Feature]
    feature_of: np.ndarray

    @cached_property
    def windows(self) -> list[Window | None]:
        """By feature, its window if it is one."""
        return [Window.of(feature.tree) for feature in self.features]

    @classmethod
    def fit(
        cls, parsed: ParsedFormula, trees: dict[Factor, ast.expr], table: Table, gauges: Gauges
    ) -> "Terms":
        """Knots and centres of a field's functions come from its readings; all others from the table."""
        evaluator = Evaluator()

        def at_gauges(tree: ast.expr) -> np.ndarray:
            return gauges.true(tree, Evaluator())

        trees = {
            factor: within_domain(as_meant(factor, tree, at_gauges, table.log), at_gauges)
            for factor, tree in trees.items()
        }
        parts = {factor: _fit_parts(factor, tree, gauges, evaluator) for factor, tree in trees.items()}
        design = Design(table, parsed.terms, outside=parts)
        features: dict[str, Feature] = {}
        feature_of = np.full(len(design.columns), -1)
        for index, column in enumerate(design.columns):
            if own := [(factor, part) for factor, part in column.parts if factor in trees]:
                name = ":".join(factor.expr + f"[{part}]" * bool(part) for factor, part in own)
                features.setdefault(
                    name, Feature.product(name, [(trees[factor], part) for factor, part in own])
                )
                feature_of[index] = list(features).index(name)
        for feature in features.values():
            _check_at_gauges(feature, gauges, evaluator, table.log)
        return cls(design, evaluator, list(features.values()), feature_of)


def _fit_parts(factor: Factor, tree: ast.expr, gauges: Gauges, evaluator: Evaluator) -> Parts:
    """Fit a factor's bases to the readings, and describe its columns."""

    def read(name: str) -> np.ndarray:
        return gauges.reading(FieldLag.named(name))

    tree = window.inner if (window := Window.of(tree)) else tree
    try:
        value = evaluator(tree, read)
        return Parts.of(value if isinstance(value, dict) else evaluator.numbers(tree, read))
    except InputError as error:
        # The user knows the term, and not our names for the fields.
        raise InputError(re.sub(r"\S*\(.*\d@-?\d.*?\)(?=[: .])", lambda _: factor.expr, str(error))) from None


def _check_at_gauges(feature: Feature, gauges: Gauges, evaluator: Evaluator, log: Log) -> None:
    """Refuse a function that the readings give no value or no variation, and warn of a rare threshold."""
    if feature.affine or not (present := gauges.all_read(feature.field_lags)).any():
        return
    values = gauges.true(feature.tree, evaluator)[present]
    if (bad := ~np.isfinite(values)).any():
        raise InputError(
            f"{feature.name} is not finite for {bad.sum():,} of the readings. A log needs values above zero: "
            "use log1p or sqrt."
        )
    crossings = len(values) - np.unique(values, return_counts=True)[1].max()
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
