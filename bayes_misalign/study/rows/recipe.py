"""What a study was asked to be, apart from its rows."""

import ast
from dataclasses import dataclass

from bayes_misalign.data.formula.expressions import Between
from bayes_misalign.data.formula.parser import Factor, ParsedFormula
from bayes_misalign.data.formula.trees import substitute
from bayes_misalign.data.grids.grid import Grid
from bayes_misalign.data.tables.table import Columns
from bayes_misalign.field.exact.model import GridField
from bayes_misalign.field.exact.table import TableField
from bayes_misalign.field.kriged.model import Field
from bayes_misalign.study.features.features import FieldLag, Span, lags_in, spans_in
from bayes_misalign.study.rows.sources import Source
from bayes_misalign.study.rows.support import Placing

AnyField = Field | GridField | TableField


@dataclass(frozen=True, eq=False)
class Recipe:
    """The formula, the fields, and the options that say how to read rows.

    Attributes
    ----------
    trees : dict
        The factors that read a field, in field lags.
    grids : dict
        All that the study and its fields were given.
    sources : list of dict
        By field, the variables that are looked up by place and period.
    """

    formula: str
    parsed: ParsedFormula
    fields: list[AnyField]
    trees: dict[Factor, ast.expr]
    placing: Placing
    period: Columns | None
    frequency: str | None
    weights: str | None
    grids: dict[str, Grid]
    sources: list[dict[str, Source]]

    @property
    def field_lags(self) -> list[FieldLag]:
        """All that the formula reads of the fields, other than between dates."""
        outside = (
            substitute(tree, lambda node: ast.Constant(0) if isinstance(node, Between) else None)
            for tree in self.trees.values()
        )
        return list(dict.fromkeys(field_lag for tree in outside for field_lag in lags_in(tree)))

    @property
    def spans(self) -> list[Span]:
        """The formula's calls of `between`."""
        return list(dict.fromkeys(span for tree in self.trees.values() for span in spans_in(tree)))
