"""The functions of the fields that a formula asks for, written in terms of each field's own scale and lag."""

import ast
import functools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_misalign.core.errors import InputError, first_few
from bayes_misalign.data.formula.design import MOST_LAGS, CrossBasis
from bayes_misalign.data.formula.expressions import (
    SHIFTS,
    Between,
    Restored,
    filled,
    function_of,
    literal,
    names_in,
    operands,
    substitute,
    total,
    walk,
)
from bayes_misalign.data.formula.parser import Factor
from bayes_misalign.field.domain import SpatialField
from bayes_misalign.field.exact import ExactField, GridField

_MOST_NODES = 20_000
_FARTHEST_LAG = 10**6


class FieldLag(NamedTuple):
    """A field, by position, on its own scale and `lag` periods back."""

    field: int
    lag: int

    @property
    def name(self) -> str:
        """Its name in a syntax tree."""
        return f"{self.field}@{self.lag}"

    @classmethod
    def named(cls, name: str) -> "FieldLag":
        """Undo `name`."""
        return cls(*map(int, name.split("@")))


class Span(NamedTuple):
    """What `between` asks of a field: the columns of its dates, and whether it is a sum."""

    field: int
    first: str
    last: str
    total: bool

    @classmethod
    def of(cls, node: Between) -> "Span":
        """From its node in a rewritten tree."""
        return cls(lags_in(node)[0].field, node.first, node.last, node.total)


def spans_in(tree: ast.expr) -> list[Span]:
    """Those that a rewritten tree has."""
    return [Span.of(node) for node in walk(tree) if isinstance(node, Between)]


def held_steady(tree: ast.expr, sizes: Mapping[Span, float]) -> ast.expr:
    """A tree for a field that stays as it is through each span, whose weights add up to these `sizes`."""

    def replace(node: ast.expr) -> ast.expr | None:
        if not isinstance(own := as_between(node), Between):
            return None
        return ast.BinOp(ast.Constant(sizes[Span.of(own)]), ast.Mult(), own.inner)

    return substitute(tree, replace)


def as_between(node: ast.expr) -> ast.expr:
    """One column of the sum of a basis is the sum of that column."""
    if not (isinstance(node, ast.Subscript) and isinstance(own := node.value, Between)):
        return node
    return Between(ast.Subscript(own.inner, node.slice, ast.Load()), own.first, own.last, own.total)


def lags_in(tree: ast.expr) -> list[FieldLag]:
    """The field lags that a rewritten tree reads, without a scenario's columns (negative fields)."""
    return [own for own in map(FieldLag.named, names_in(tree)) if own.field >= 0]


def lagged(tree: ast.expr, by: int) -> ast.expr:
    """The same function, so many periods further back."""

    def moved(node: ast.expr) -> ast.expr | None:
        if not isinstance(node, ast.Name):
            return None
        field, lag = FieldLag.named(node.id)
        return ast.Name(FieldLag(field, lag + by * (field >= 0)).name, ast.Load())

    return substitute(tree, moved)


def is_affine(tree: ast.expr) -> bool:
    """Whether a tree is a constant plus multiples of what it reads, so that its mean needs no variance."""
    parts = operands(tree)
    if not (varying := [part for part in parts if names_in(part)]):
        return True
    sign = getattr(tree, "op", None)
    adds = isinstance(sign, ast.Add | ast.Sub | ast.USub | ast.UAdd)
    keeps = adds or isinstance(tree, Restored | Between) or function_of(tree) in ("I", "center", "scale")
    scales = (isinstance(sign, ast.Mult) and len(varying) == 1) or (
        isinstance(sign, ast.Div) and varying == parts[:1]
    )
    return (keeps or scales) and all(map(is_affine, varying))


@dataclass(frozen=True, eq=False)
class Feature:
    """One function of the fields' true values. A slope multiplies its expectation by a column of the rows."""

    name: str
    tree: ast.expr

    @functools.cached_property
    def field_lags(self) -> list[FieldLag]:
        """What it reads."""
        return lags_in(self.tree)

    @functools.cached_property
    def affine(self) -> bool:
        """Whether it is linear in what it reads."""
        return is_affine(self.tree)

    @property
    def plain(self) -> bool:
        """Whether it is a field as it is: on its own scale, and in the row's own period."""
        return isinstance(self.tree, ast.Name) and not self.field_lags[0].lag

    @classmethod
    def product(cls, name: str, parts: Sequence[tuple[ast.expr, str]]) -> "Feature":
        """Multiply trees, taking the named column of any that has several."""
        trees = [
            ast.Subscript(tree, ast.Constant(part), ast.Load()) if part else tree for tree, part in parts
        ]
        return cls(name, functools.reduce(lambda a, b: ast.BinOp(a, ast.Mult(), b), trees))


def _key(tree: ast.expr) -> str:
    return ast.dump(tree).replace("id='np.", "id='")


def _lags(call: ast.Call) -> range:
    """The lags that lag(x, k) or window(x, first, last) averages over."""
    numbers = [literal(item) for item in operands(call)[1:]]
    if function_of(call) == "lag" and len(numbers) <= 1:
        numbers = (numbers or [1]) * 2
    elif function_of(call) == "lag":
        numbers = []
    whole = len(numbers) == 2 and all(type(n) is int and abs(n) <= _FARTHEST_LAG for n in numbers)
    if not call.args or not whole or not 0 <= numbers[1] - numbers[0] < MOST_LAGS:
        raise InputError(
            f"Could not read {ast.unparse(call)}. Write lag(rain, 1) for the period before, or "
            f"window(rain, 0, 2) for the mean over lags 0 to 2, with at most {MOST_LAGS} lags."
        )
    return range(numbers[0], numbers[1] + 1)


def _expanded_size(node: ast.expr) -> int:
    """How many nodes a tree has once its windows are written out."""
    if isinstance(node, ast.Call) and function_of(node) in SHIFTS:
        return len(_lags(node)) * (1 + _expanded_size(node.args[0]))
    return 1 + sum(map(_expanded_size, operands(node)))


def rewrite(factor: Factor, fields: Sequence[SpatialField], known: Sequence[str] = ()) -> ast.expr | None:
    """Express a factor in field lags, and in `known` columns; None if it reads no field."""
    own = {_key(field.domain.factor.tree): index for index, field in enumerate(fields)}
    variables = {
        f.domain.variables[0]: i for i, f in reversed(list(enumerate(fields))) if len(f.domain.variables) == 1
    }
    columns: list[str] = []

    def replace(node: ast.expr, lag: int = 0) -> ast.expr | None:
        index = own.get(_key(node), variables.get(node.id) if isinstance(node, ast.Name) else None)
        if index is not None:
            field = fields[index]
            field_lag = ast.Name(FieldLag(index, lag).name, ast.Load())
            if lag and field.domain.period is None:
                raise InputError(f"{factor.expr} needs periods, but {field.term} was fitted without period=.")
            if (
                found := field_lag if _key(node) in own else field.domain.transform.undone(field_lag)
            ) is None:
                raise InputError(
                    f"The formula has {factor.expr}, which cannot be had from the field {field.term}."
                )
            return found
        if isinstance(node, ast.Name) and node.id in known:
            return ast.Name(FieldLag(~known.index(node.id), 0).name, ast.Load())
        if isinstance(node, ast.Name):
            columns.append(node.id)
        if isinstance(node, ast.Call) and function_of(node) in SHIFTS:
            parts = [substitute(node.args[0], functools.partial(replace, lag=lag + k)) for k in _lags(node)]
            return _mean(parts)
        if isinstance(node, ast.Call) and function_of(node) == "between":
            return _between(node, functools.partial(replace, lag=lag), fields)
        if isinstance(node, ast.Call) and function_of(node) == "crossbasis":
            if node is not factor.tree or len(node.args) != 1:
                raise InputError(
                    f"In {factor.expr}, crossbasis must be a term by itself, as in crossbasis(heat, lags=3)."
                )
            parts = [
                substitute(node.args[0], functools.partial(replace, lag=k)) for k in CrossBasis.of(node).lags
            ]
            return ast.Call(node.func, parts, node.keywords)
        return None

    if not any(_key(node) in own or getattr(node, "id", None) in variables for node in walk(factor.tree)):
        return None
    if _expanded_size(factor.tree) > _MOST_NODES:
        raise InputError(f"The windows within {factor.expr} multiply to too many lags. Write one window.")
    tree = substitute(factor.tree, replace)
    if columns:
        raise InputError(
            f"{factor.expr} mixes a field with the column {first_few(dict.fromkeys(columns))}. To multiply "
            f"by a column, write it outside, as in rain:{columns[0]}; otherwise transform the readings at "
            "the stations."
        )
    if any(function_of(node) == "C" for node in walk(tree)):
        raise InputError(f"A field has no categories for {factor.expr}. Cut it with bins(rain, [300, 500]).")
    return tree


def _between(
    call: ast.Call, replace: Callable[[ast.expr], ast.expr | None], fields: Sequence[SpatialField]
) -> Between:
    options = {keyword.arg: literal(keyword.value) for keyword in call.keywords}
    dates = [own.id for own in call.args[1:] if isinstance(own, ast.Name)]
    inner = substitute(call.args[0], replace) if len(call.args) == len(dates) + 1 == 3 else call
    read = [
        own for name in names_in(inner) if re.fullmatch(r"\d+@-?\d+", name) and (own := FieldLag.named(name))
    ]
    plain = inner is not call and len(read) == 1 and not read[0].lag and not spans_in(inner)
    if (
        not plain
        or options not in ({}, {"total": True}, {"total": False})
        or not fields[read[0].field].domain.period
    ):
        raise InputError(
            f"Could not read {ast.unparse(call)}. It takes a function of one field that has periods, without "
            "lags, and two columns of dates, as in between(rain, born, weaned) or, for a sum, with "
            "total=True."
        )
    return Between(inner, *dates, bool(options.get("total")))


def _mean(parts: Sequence[ast.expr]) -> ast.expr:
    return parts[0] if len(parts) == 1 else ast.BinOp(total(parts), ast.Div(), ast.Constant(len(parts)))


def _guard(function: str, value: ast.expr, limit: float) -> ast.expr:
    node = filled(f"{function}(x, limit)", x=value, limit=ast.Constant(limit))
    vars(node)["guards"] = True
    return node


def within_domain(tree: ast.expr, evaluate: Callable[[ast.expr], np.ndarray]) -> ast.expr:
    """Keep a log, a root or a divisor away from where it has no value, which a normal law always reaches."""

    def risky(node: ast.expr) -> ast.expr | None:
        sign = getattr(node, "op", None)
        if isinstance(sign, ast.Div):
            return operands(node)[1]
        if isinstance(sign, ast.Pow) and not names_in(operands(node)[1]):
            power = float(evaluate(operands(node)[1]))
            return operands(node)[0] if power < 0 or power % 1 else None
        named = function_of(node) in ("log", "log2", "log10", "log1p", "sqrt", "logit")
        return operands(node)[0] if named and operands(node) else None

    def replace(node: ast.expr) -> ast.expr | None:
        if (argument := risky(node)) is None or not names_in(argument):
            return None
        safe = within_domain(argument, evaluate)
        seen = evaluate(safe)
        seen = seen[np.isfinite(seen)]
        edge = -1.0 if function_of(node) == "log1p" else 0.0
        # Halfway from the edge to the nearest reading, so that no reading is touched.
        if seen.size and seen.min() >= edge:
            safe = _guard("maximum", safe, float(seen.min() + edge) / 2)
        if seen.size and function_of(node) == "logit":
            safe = _guard("minimum", safe, float(seen.max() + 1) / 2)
        return substitute(
            node,
            lambda item: (
                safe if item is argument else None if item is node else within_domain(item, evaluate)
            ),
        )

    return substitute(tree, replace)


def unguarded(tree: ast.expr) -> ast.expr:
    """Undo `within_domain`."""
    return substitute(tree, lambda node: unguarded(operands(node)[0]) if hasattr(node, "guards") else None)


def exact(fields: Sequence[SpatialField]) -> dict[int, ExactField]:
    """By position, the fields that are not Kriged."""
    return {index: field for index, field in enumerate(fields) if isinstance(field, ExactField)}


def gridded(fields: Sequence[SpatialField]) -> dict[int, GridField]:
    """Those of them that are grids."""
    return {index: field for index, field in enumerate(fields) if isinstance(field, GridField)}
