"""Thresholds and bins on a field, rewritten as they were plainly meant."""

import ast
from collections.abc import Callable

import numpy as np

from bayes_misalign.core.errors import InputError, Log, first_few
from bayes_misalign.data.formula.expressions import Restored, function_of, literal, names_in, operands
from bayes_misalign.data.formula.parser import Factor
from bayes_misalign.data.formula.trees import substitute
from bayes_misalign.study.features.features import is_affine

AtGauges = Callable[[ast.expr], np.ndarray]


def _readings(tree: ast.expr, at_gauges: AtGauges) -> np.ndarray:
    values = at_gauges(tree)
    return values[np.isfinite(values)]


def _comparison(factor: Factor, node: ast.Compare, at_gauges: AtGauges) -> ast.expr | None:
    (sign,) = node.ops
    left, right = operands(node)
    if names_in(left) and names_in(right) and is_affine(left) and is_affine(right):
        # One normal variable against zero has an exact probability.
        return ast.Compare(ast.BinOp(left, ast.Sub(), right), [sign], [ast.Constant(0.0)])
    field, value = (left, right) if names_in(left) else (right, left)
    if (
        not isinstance(sign, ast.Eq | ast.NotEq)
        or names_in(value)
        or not isinstance(field, ast.Name | Restored)
    ):
        return None
    readings = _readings(field, at_gauges)
    equal = isinstance(sign, ast.Eq)
    if literal(value) == readings.min():
        return ast.Compare(field, [ast.LtE() if equal else ast.Gt()], [value])
    if literal(value) == readings.max():
        return ast.Compare(field, [ast.GtE() if equal else ast.Lt()], [value])
    raise InputError(
        f"{factor.expr} asks for exact equality, which has no chance between gauges. Use <= or >=."
    )


def _bins(factor: Factor, node: ast.Call, at_gauges: AtGauges, log: Log) -> ast.expr | None:
    value, listed = operands(node)
    edges = np.ravel(literal(listed))
    readings = _readings(value, at_gauges)
    if edges.dtype.kind not in "iuf" or not readings.size or not (np.diff(edges) > 0).all():
        return None
    inner = edges[(edges > readings.min()) & (edges <= readings.max())]
    if not inner.size:
        raise InputError(
            f"No edge of {factor.expr} lies within the readings, {readings.min():.4g} to "
            f"{readings.max():.4g}."
        )
    if edges[-1] > readings.max():
        outer = first_few(f"{edge:g}" for edge in np.setdiff1d(edges, inner))
        log.note(
            f"In {factor.expr}, {outer} only bound the readings. The reference is the bin below {inner[0]:g}."
        )
        return ast.Call(
            node.func, [value, ast.List([ast.Constant(float(edge)) for edge in inner], ast.Load())], []
        )
    if edges[0] <= readings.min():
        log.note(
            f"No reading lies below {edges[0]:g}, so the reference of {factor.expr} is the bin {edges[-1]:g} "
            "up."
        )
    return None


def as_meant(factor: Factor, tree: ast.expr, at_gauges: AtGauges, log: Log) -> ast.expr:
    """Read equality with the least reading as "at most", and leave out edges that only bound the readings."""

    def replace(node: ast.expr) -> ast.expr | None:
        if not names_in(node):
            return node
        if isinstance(node, ast.Compare) and len(node.ops) == 1:
            return _comparison(factor, node, at_gauges)
        if isinstance(node, ast.Call) and function_of(node) == "bins" and len(operands(node)) == 2:
            return _bins(factor, node, at_gauges, log)
        return None

    return substitute(tree, replace)
