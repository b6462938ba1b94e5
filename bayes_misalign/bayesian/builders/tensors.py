"""A formula's functions of the fields, on tensors."""

import ast
import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from bayes_misalign.bayesian.pymc_compat import pt
from bayes_misalign.data.formula.bases import Basis
from bayes_misalign.data.formula.expressions import (
    Evaluator,
    Restored,
    function_of,
    literal,
    names_in,
    operands,
)
from bayes_misalign.study.features.features import FieldLag

_SIGNS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: lambda a: a,
    ast.BitAnd: operator.mul,
    ast.BitOr: pt.maximum,
    ast.Invert: lambda a: 1 - a,
}
_TESTS = {ast.Lt: pt.lt, ast.LtE: pt.le, ast.Gt: pt.gt, ast.GtE: pt.ge, ast.Eq: pt.eq, ast.NotEq: pt.neq}


def _piecewise(x: Any, basis: Basis, part: Any, degree: int) -> Any:
    """One column of a basis that is a polynomial between its breaks and beyond them, read off its values."""
    breaks = np.array(basis.breaks, dtype=float)
    reach = np.ptp(breaks) or 1.0
    edges = np.r_[breaks[0] - reach, breaks, breaks[-1] + reach]
    nodes = (np.arange(degree + 1) + 0.5) / (degree + 1)
    values = basis.function(edges[:-1] + np.diff(edges) * nodes[:, None])[part]
    piece = pt.ge(x[:, None], breaks).sum(axis=1)
    position = (x - pt.as_tensor(edges)[piece]) / pt.as_tensor(np.diff(edges))[piece]
    coefficients = np.linalg.solve(np.vander(nodes), values)
    return functools.reduce(lambda total, row: total * position + pt.as_tensor(row)[piece], coefficients, 0.0)


def on_tensors(tree: ast.expr, read: Callable[[FieldLag], Any], evaluator: Evaluator) -> Any:
    """Evaluate a feature's tree at true values."""
    if not names_in(tree):
        return pt.as_tensor(np.float64(literal(tree)))
    if isinstance(tree, ast.Name):
        return read(FieldLag.named(tree.id))
    if isinstance(tree, Restored):
        return on_tensors(tree.inverse, read, evaluator)
    part = literal(tree.slice) if isinstance(tree, ast.Subscript) else None
    node = tree.value if isinstance(tree, ast.Subscript) else tree
    name = function_of(getattr(tree, "value", tree))
    if (basis := evaluator.fitted.get(ast.dump(node))) is not None:
        x = on_tensors(operands(node)[0], read, evaluator)
        options = basis.options
        if name in ("center", "scale"):
            return (x - options["center"]) / options["scale"]
        if name != "poly":
            return _piecewise(x, basis, part, 0 if name == "bins" else options.get("degree", 3))
        column = list(basis.function(np.zeros(1))).index(part)
        centre, unit, weights = options["coefs"]
        return functools.reduce(
            lambda total, row: total * (x - centre) / unit + row[column], weights[::-1], 0.0
        )
    values = [on_tensors(item, read, evaluator) for item in operands(tree)]
    if isinstance(tree, ast.BinOp | ast.UnaryOp):
        return _SIGNS[type(tree.op)](*values)
    if isinstance(tree, ast.Compare):
        tests = (
            _TESTS[type(sign)](*pair) for sign, pair in zip(tree.ops, itertools.pairwise(values), strict=True)
        )
        return functools.reduce(operator.mul, tests, pt.as_tensor(np.float64(1)))
    return (
        values[0]
        if name == "I"
        else pt.log(values[0] / (1 - values[0]))
        if name == "logit"
        else getattr(pt, str(name))(*values)
    )
