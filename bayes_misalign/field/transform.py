"""A field's transform: from its readings to the scale on which it is Gaussian, and back."""

import ast
from dataclasses import dataclass

import numpy as np

from bayes_misalign.data.formula.design import response
from bayes_misalign.data.formula.expressions import (
    Evaluator,
    Restored,
    function_of,
    literal,
    names_in,
    operands,
)
from bayes_misalign.data.formula.parser import Factor
from bayes_misalign.data.formula.trees import filled, written_out
from bayes_misalign.data.tables.table import Table

_INVERSES = {
    "I": "x",
    "log": "exp(x)",
    "log2": "2 ** x",
    "log10": "10 ** x",
    "log1p": "exp(x) - 1",
    "exp": "log(x)",
    "sqrt": "maximum(x, 0) ** 2",
    "logit": "1 / (1 + exp(-x))",
    "arcsinh": "(exp(x) - exp(-x)) / 2",
}
# By operator, with the variable on the left and then on the right.
_UNDO = {
    ast.Add: ("x - c", "x - c"),
    ast.Sub: ("x + c", "c - x"),
    ast.Mult: ("x / c", "x / c"),
    ast.Div: ("x * c", "c / x"),
    ast.Pow: ("maximum(x, 0) ** (1 / c)", "log(x) / log(c)"),
}


def _inverse(tree: ast.expr, value: ast.expr) -> ast.expr | None:
    """The variable in terms of `value`, which is `tree`, if it occurs once under known functions."""
    if isinstance(tree, ast.Name):
        return value
    parts = operands(tree)
    varying = [part for part in parts if names_in(part)]
    if len(varying) != 1:
        return None
    if isinstance(tree, ast.BinOp) and type(tree.op) in _UNDO:
        side = parts.index(varying[0])
        return _inverse(varying[0], filled(_UNDO[type(tree.op)][side], x=value, c=parts[1 - side]))
    if function_of(tree) in ("center", "scale"):
        centre, unit = (ast.Constant(literal(part)) for part in parts[1:])
        return _inverse(varying[0], filled("x * unit + centre", x=value, unit=unit, centre=centre))
    negated = isinstance(getattr(tree, "op", None), ast.USub)
    template = "-x" if negated else _INVERSES.get(str(function_of(tree)))
    return None if template is None else _inverse(varying[0], filled(template, x=value))


@dataclass(frozen=True, eq=False)
class Transform:
    """The left side of a field's formula, fitted once.

    Attributes
    ----------
    tree : ast.expr
        With any centre and scale written out.
    variable : str or None
        The one column that it reads, if there is only one.
    pairs : (2, distinct readings)
        The field's values in rising order, and that column's.
    """

    tree: ast.expr
    variable: str | None
    pairs: np.ndarray

    @classmethod
    def fit(cls, factor: Factor, table: Table) -> tuple["Transform", np.ndarray]:
        """The transform, and its values at the table's rows."""
        evaluator = Evaluator()
        values = response(table, factor, evaluator)
        variable = factor.variables[0] if len(factor.variables) == 1 else None
        distinct, first = np.unique(values, return_index=True)
        readings = distinct if variable is None else table.frame[variable].to_numpy()[first]
        return cls(written_out(factor.tree, evaluator), variable, np.array([distinct, readings])), values

    def __call__(self, readings: np.ndarray) -> np.ndarray:
        """From values of the variable to the field's scale."""
        return Evaluator().numbers(self.tree, lambda _: readings)

    def undone(self, value: ast.expr) -> ast.expr | None:
        """The variable in terms of the field's `value`; None if it cannot be had."""
        inverse = _inverse(self.tree, value)
        return inverse if inverse is None or inverse is value else Restored.of(inverse, value, self.pairs)
