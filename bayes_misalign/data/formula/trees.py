"""Copying syntax trees with changes, and keeping them as plain data."""

import ast
import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bayes_misalign.data.formula.expressions import (
    FUNCTIONS,
    OPERATORS,
    Evaluator,
    Restored,
    function_of,
    operands,
)

_SIGNS = {sign.__name__: sign for sign in OPERATORS}


def substitute(tree: ast.expr, replace: Callable[[ast.expr], ast.expr | None]) -> ast.expr:
    """Copy a tree from the top down, putting in whatever `replace` returns for a node."""
    if (replaced := replace(tree)) is not None:
        return replaced
    other = copy.copy(tree)
    for name, value in ast.iter_fields(tree):
        if name not in ("func", "keywords") and isinstance(value, ast.expr):
            setattr(other, name, substitute(value, replace))
        elif name in ("args", "comparators", "elts"):
            setattr(other, name, [substitute(item, replace) for item in value])
    return other


def filled(template: str, **values: ast.expr) -> ast.expr:
    """One of our own expressions, with trees in place of its names."""
    tree = ast.parse(template, mode="eval").body
    return substitute(tree, lambda node: values[node.id] if isinstance(node, ast.Name) else None)


def constant(value: Any) -> ast.expr:
    """A number, a word or a list of them as a tree."""
    if isinstance(value, list | tuple):
        return ast.List(list(map(constant, value)), ast.Load())
    return ast.Constant(value.item() if isinstance(value, np.generic) else value)


def total(parts: Sequence[ast.expr]) -> ast.expr:
    """A sum, as a shallow tree."""
    half = len(parts) // 2
    return parts[0] if half == 0 else ast.BinOp(total(parts[:half]), ast.Add(), total(parts[half:]))


def written_out(tree: ast.expr, evaluator: Evaluator) -> ast.expr:
    """The same tree with each basis's knots and centres as options, so that it needs no data."""

    def replace(node: ast.expr) -> ast.expr | None:
        if not isinstance(node, ast.Call) or (basis := evaluator.fitted.get(ast.dump(node))) is None:
            return None
        options = [ast.keyword(name, constant(value)) for name, value in basis.options.items()]
        return ast.Call(node.func, [written_out(node.args[0], evaluator)], options)

    return substitute(tree, replace)


def to_data(node: ast.expr) -> list[Any]:
    """A tree as nested lists, [kind, detail, *operands], which JSON keeps."""
    detail: Any = None
    if isinstance(node, ast.Name | ast.Constant):
        detail = node.id if isinstance(node, ast.Name) else node.value
    elif isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare):
        detail = [type(sign).__name__ for sign in (node.ops if isinstance(node, ast.Compare) else [node.op])]
    elif isinstance(node, ast.Call):
        detail = [function_of(node), *(keyword.arg for keyword in node.keywords)]
    return [type(node).__name__, detail, *map(to_data, operands(node))]


def from_data(data: list[Any]) -> ast.expr:
    """Undo `to_data`. The data may come from a file, so only what an `Evaluator` knows is built."""
    kind, detail, *rest = data
    parts = list(map(from_data, rest))
    if kind in ("Name", "Constant"):
        return ast.Name(str(detail), ast.Load()) if kind == "Name" else ast.Constant(detail)
    if kind == "Call" and detail[0] in FUNCTIONS:
        split = len(parts) - len(detail) + 1
        keywords = [ast.keyword(name, part) for name, part in zip(detail[1:], parts[split:], strict=True)]
        return ast.Call(ast.Name(detail[0], ast.Load()), parts[:split], keywords)
    if kind in ("BinOp", "UnaryOp", "Compare"):
        signs = [_SIGNS[name]() for name in detail]
        if kind == "Compare":
            return ast.Compare(parts[0], signs, parts[1:])
        return ast.BinOp(parts[0], signs[0], parts[1]) if kind == "BinOp" else ast.UnaryOp(signs[0], parts[0])
    if kind == "Subscript":
        return ast.Subscript(parts[0], parts[1], ast.Load())
    if kind == "Restored":
        return Restored.of(parts[0], parts[1], np.zeros((2, 0)))
    if kind in ("List", "Tuple"):
        return ast.List(parts, ast.Load())
    raise ValueError(f"a term holds {kind!r}")
