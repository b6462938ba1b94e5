"""Arithmetic inside a formula. We walk its syntax tree ourselves, so no text ever runs as Python."""

import ast
import copy
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from bayes_misalign.core.errors import InputError
from bayes_misalign.core.options import suggestion
from bayes_misalign.data.formula.bases import BASES, Basis

_FROM_NUMPY = ["log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "arcsinh", "square"]
_ELEMENTWISE: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in _FROM_NUMPY},
    "minimum": (np.minimum, 2),
    "maximum": (np.maximum, 2),
    "where": (np.where, 3),
    "logit": (logit, 1),
    "I": (lambda value: value, 1),
}
CONTRASTS = ("Treatment", "contr.treatment")
SHIFTS = ("lag", "window")
FUNCTIONS = (*_ELEMENTWISE, *BASES, "C", *CONTRASTS, *SHIFTS, "between", "crossbasis", "offset")
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Invert: np.logical_not,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_CONTAINERS = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Constant, ast.Name, ast.Call)


class Restored(ast.expr):
    """A field's value turned back into its variable. A reading comes back exactly as it was read.

    `pairs` holds the field's values at the readings, rising, and the readings themselves.
    """

    _fields = ("inverse", "value")
    inverse: ast.expr
    value: ast.expr
    pairs: np.ndarray

    @classmethod
    def of(cls, inverse: ast.expr, value: ast.expr, pairs: np.ndarray) -> "Restored":
        """Wrap the `inverse` of a field's `value`."""
        node = cls()
        node.inverse = inverse
        node.value = value
        node.pairs = pairs
        return node

    def exactly(self, inverse: np.ndarray, value: np.ndarray) -> np.ndarray:
        """The computed `inverse`, or the reading where `value` is that of one."""
        values, readings = self.pairs
        if not len(values):
            return inverse
        at = np.minimum(np.searchsorted(values, value), len(values) - 1)
        return np.where(values[at] == value, readings[at], inverse)


class Between(ast.expr):
    """A function of one field, averaged or summed between two dates. Evaluated, it is held steady."""

    _fields = ("inner", "first", "last", "total")
    inner: ast.expr
    first: str
    last: str
    total: bool

    def __init__(self, *parts: Any) -> None:
        vars(self).update(zip(self._fields, parts, strict=False))


def function_of(node: ast.AST) -> str | None:
    """The name of the function that a node calls, without any ``np.``."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func.id.removeprefix("np.")
    return None


def operands(node: ast.AST) -> list[ast.expr]:
    """A node's children that hold values."""
    if isinstance(node, ast.Call):
        return [*node.args, *(keyword.value for keyword in node.keywords)]
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


def walk(node: ast.expr) -> Iterator[ast.expr]:
    """A node and all its operands, from the left."""
    yield node
    for child in operands(node):
        yield from walk(child)


def names_in(node: ast.expr) -> list[str]:
    """The columns that an expression reads."""
    return list(dict.fromkeys(item.id for item in walk(node) if isinstance(item, ast.Name)))


def vet(node: ast.expr, text: str, extra: tuple[str, ...] = ()) -> None:
    """Refuse a tree with anything that `Evaluator` has no rule for, other than the `extra` functions."""
    for item in walk(node):
        if isinstance(item, ast.Call) and function_of(item) not in FUNCTIONS + extra:
            name = function_of(item) or "(...)"
            raise InputError(
                f"Unknown function {name!r} in {text!r}. {suggestion(name, sorted(FUNCTIONS + extra))} "
                "Or compute the column beforehand."
            )
        signs = [item.op] if isinstance(item, ast.BinOp | ast.UnaryOp) else getattr(item, "ops", [])
        if (
            not isinstance(item, _CONTAINERS)
            or any(type(sign) not in OPERATORS for sign in signs)
            or any(keyword.arg is None for keyword in getattr(item, "keywords", []))
            or not isinstance(item.value if isinstance(item, ast.Constant) else 0, int | float | str | None)
        ):
            raise InputError(f"{text!r} may hold only columns, numbers, arithmetic and known functions.")


def literal(node: ast.expr) -> Any:
    """The value of an option: a number, a word, or a list of them."""
    if isinstance(node, ast.List | ast.Tuple):
        return [literal(item) for item in node.elts]
    if isinstance(node, ast.Constant):
        return node.value
    if names := names_in(node):
        raise InputError(f"An option inside a formula must be written out, and cannot read {names[0]!r}.")
    value = float(Evaluator().numbers(node, lambda name: None))
    return int(value) if value.is_integer() else value


@dataclass
class Evaluator:
    """Evaluates trees. A basis keeps the knots and centres of the first values that it is given."""

    fitted: dict[str, Basis] = field(default_factory=dict)

    def numbers(self, node: ast.expr, read: Callable[[str], Any]) -> np.ndarray:
        """One array of floats; true and false count as one and zero."""
        value = self(node, read)
        if not isinstance(value, np.ndarray) or value.dtype.kind != "f":
            raise InputError(f"{ast.unparse(node)} is used as a number, but is not one column of numbers.")
        return value

    def __call__(self, node: ast.expr, read: Callable[[str], Any]) -> Any:
        """An array of floats or of labels, or a basis's columns by name; `read` gives a column."""
        with np.errstate(all="ignore"):
            value = self._value(node, read)
        if isinstance(value, dict | pd.Categorical):
            return value
        value = np.asarray(value)
        return value.astype(float, copy=False) if value.dtype.kind in "biuf" else value

    def _value(self, node: ast.expr, read: Callable[[str], Any]) -> Any:
        if isinstance(node, ast.Name):
            return read(node.id)
        if isinstance(node, ast.Constant) and node.value is not None:
            return node.value
        if isinstance(node, ast.BinOp | ast.UnaryOp):
            return OPERATORS[type(node.op)](*(self.numbers(item, read) for item in operands(node)))
        if isinstance(node, ast.Compare):
            sides = operands(node)
            pairs = zip(node.ops, sides[:-1], sides[1:], strict=True)
            return functools.reduce(np.logical_and, (self._compare(*pair, read) for pair in pairs))
        if isinstance(node, Restored):
            return node.exactly(self.numbers(node.inverse, read), self.numbers(node.value, read))
        if isinstance(node, ast.Subscript):
            # No formula may hold one; a study picks a basis's columns so.
            return self(node.value, read)[literal(node.slice)]
        name = function_of(node)
        if isinstance(node, ast.Call) and name in _ELEMENTWISE:
            function, count = _ELEMENTWISE[name]
            if len(node.args) != count or node.keywords:
                raise InputError(f"{name} takes {count} value(s) and no options; got {ast.unparse(node)}.")
            if name == "I":
                return self(node.args[0], read)
            values = [(self if name == "where" else self.numbers)(item, read) for item in node.args[1:]]
            if len({np.asarray(value).dtype.kind == "f" for value in values}) > 1:
                raise InputError(f"{ast.unparse(node)} mixes numbers and labels.")
            return function(self.numbers(node.args[0], read), *values)
        if isinstance(node, Between):
            return self(node.inner, read)
        if isinstance(node, ast.Call) and name in BASES and node.args:
            argument = self.numbers(node.args[0], read)
            return self.basis(node, argument).function(argument)
        where = " It applies to a field, in a study's formula." if name in (*SHIFTS, "between") else ""
        where = " It is a term by itself, of a field." if name == "crossbasis" else where
        raise InputError(f"{ast.unparse(node)} cannot stand there in a formula.{where}")

    def _compare(self, sign: ast.cmpop, left: ast.expr, right: ast.expr, read: Callable[[str], Any]) -> Any:
        sides = [np.asarray(self(item, read)) for item in (left, right)]
        if any(side.dtype.kind != "f" for side in sides):
            if not isinstance(sign, ast.Eq | ast.NotEq):
                raise InputError(f"{ast.unparse(left)} holds labels, which only == and != can compare.")
            sides = [np.char.mod("%.15g", s) if s.dtype.kind == "f" else s.astype(str) for s in sides]
        return OPERATORS[type(sign)](*sides)

    def basis(self, node: ast.Call, values: np.ndarray) -> Basis:
        """The basis that a call names, fitted to `values` unless it was fitted before."""
        if (key := ast.dump(node)) not in self.fitted:
            options = {str(keyword.arg): literal(keyword.value) for keyword in node.keywords}
            arguments = [literal(item) for item in node.args[1:]]
            finite = values[np.isfinite(values)]
            try:
                self.fitted[key] = BASES[str(function_of(node))](finite, *arguments, **options)
            except (ValueError, TypeError, IndexError, OverflowError) as error:
                reason = str(error).removeprefix("_")
                raise InputError(f"Could not build {ast.unparse(node)}: {reason}") from error
        return self.fitted[key]


# Copying syntax trees with changes, and keeping them as plain data.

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
