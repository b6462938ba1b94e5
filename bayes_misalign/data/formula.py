"""Formulas: splitting them, finding their variables, and evaluating them on a table."""

import ast
import re
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from bayes_misalign.core.errors import InputError
from bayes_misalign.core.options import suggestion
from bayes_misalign.data.tables import Table

_ELEMENTWISE = ["log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "arcsinh", "square"]
_ELEMENTWISE += ["minimum", "maximum", "where"]
_CONTEXT = {name: getattr(np, name) for name in _ELEMENTWISE} | {"logit": lambda p: np.log(p / (1 - p))}
_FUNCTIONS = {*_CONTEXT, *(f"np.{name}" for name in _ELEMENTWISE)}
_FUNCTIONS |= {"C", "I", "center", "scale", "poly", "bs", "cr", "contr.treatment", "Treatment"}
_SYNTAX = (
    ast.Expression,
    ast.BinOp,
    ast.UnaryOp,
    ast.Compare,
    ast.Constant,
    ast.List,
    ast.Tuple,
    ast.keyword,
)
_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop, ast.expr_context)


@dataclass(frozen=True)
class FixedEffect:
    """Group effects: one level per combination of `groups`, and a trend in each of `slopes`."""

    name: str
    groups: tuple[str, ...]
    slopes: tuple[str, ...]


@dataclass(frozen=True)
class ParsedFormula:
    """``left ~ terms | effects``; `left` has one factor for each outcome."""

    left: list[Factor]
    terms: list[Term]
    effects: list[FixedEffect]
    right_text: str
    text: str

    def split(self) -> dict[str, str]:
        """Give each outcome a formula of its own."""
        left, rest = _split(self.text, "~")
        singles = [f"{part} ~ {rest}" for part in _split(left, "+")]
        return {parse_formula(single).left[0].expr: single for single in singles}


def _split(text: str, separators: str) -> list[str]:
    """Split at separators outside brackets and quotes."""
    parts, depth, quote = [""], 0, ""
    for character in text:
        if quote:
            quote = "" if character == quote else quote
        elif character in "`'\"":
            quote = character
        elif character in "([{)]}":
            depth += 1 if character in "([{" else -1
        elif depth == 0 and character in separators:
            parts.append("")
            continue
        parts[-1] += character
    return [part.strip() for part in parts]


def parse_formula(text: str) -> ParsedFormula:
    """Parse a formula and vet the code in it."""
    sides = _split(text, "~") if isinstance(text, str) else []
    if len(sides) != 2 or not all(sides):
        raise InputError(f'A formula has two sides, such as "height ~ rain" or "rain ~ 1"; got {text!r}.')
    right, *bars = _split(sides[1], "|")
    if len(bars) > 1 or not right or not all(bars):
        raise InputError(f"The formula {text!r} may have one bar, with terms before it and effects after.")
    try:
        left, terms = list(Formula(f"0 + {sides[0]}")), list(Formula(right))
    except (FormulaicError, SyntaxError, ValueError, TypeError) as error:
        raise InputError(
            f"Could not read the formula {text!r}: {str(error).splitlines()[0]} "
            "A column name with spaces goes in `backticks`."
        ) from error
    if not left or any(len(term.factors) > 1 for term in left) or len(_split(sides[0], "-*/^")) > 1:
        raise InputError(f"Put arithmetic left of ~ inside I(...), such as I({sides[0]}).")
    parsed = ParsedFormula(
        [term.factors[0] for term in left],
        terms,
        [_parse_effect(part) for bar in bars for part in _split(bar, "+")],
        right,
        text,
    )
    for factor in (*parsed.left, *factors_of(terms)):
        variables_of(factor)
    return parsed


def _parse_effect(text: str) -> FixedEffect:
    groups, slopes = (
        (match[1], _split(match[2], ",")) if (match := re.fullmatch(r"(.+)\[(.+)\]", text)) else (text, [])
    )
    names = [re.sub(r"^C\((.+)\)$", r"\1", name) for name in _split(groups, "^:")]
    if not all(re.fullmatch(r"`[^`]+`|[\w.]+", name) for name in (*names, *slopes)):
        raise InputError(
            f"Could not read the fixed effect {text!r}. Write a column, an interaction such as "
            "district^season, or a trend by group such as district[year]."
        )
    return FixedEffect(text, tuple(n.strip("`") for n in names), tuple(n.strip("`") for n in slopes))


def factors_of(terms: Iterable[Term]) -> list[Factor]:
    """List the terms' factors."""
    return [factor for term in terms for factor in term.factors]


def variables_of(factor: Factor) -> list[str]:
    """List the columns that a factor reads.

    Formulaic runs factors as Python and saved files hold formulas, so only arithmetic and known
    functions pass.
    """
    if factor.eval_method != Factor.EvalMethod.PYTHON:
        return [factor.expr] if factor.eval_method == Factor.EvalMethod.LOOKUP else []
    quoted = {f"_quoted_{i}": name for i, name in enumerate(re.findall(r"`([^`]*)`", factor.expr))}
    aliases = iter(quoted)
    found: list[str] = []

    def visit(node: ast.AST) -> None:
        children: Iterable[ast.AST] = ast.iter_child_nodes(node)
        if isinstance(node, ast.Call):
            if (function := ast.unparse(node.func)) not in _FUNCTIONS:
                raise InputError(
                    f"Unknown function {function!r} in {factor.expr!r}. "
                    f"{suggestion(function, sorted(_FUNCTIONS))} Or compute the column beforehand."
                )
            children = [*node.args, *node.keywords]
        elif isinstance(node, ast.Name):
            found.append(quoted.get(node.id, node.id))
        elif not isinstance(node, _SYNTAX + _OPERATORS):
            raise InputError(
                f"{factor.expr!r} may hold only columns, arithmetic and known functions. A column name "
                "with dots or spaces goes in `backticks`."
            )
        for child in children:
            visit(child)

    try:
        visit(ast.parse(re.sub(r"`[^`]*`", lambda _: next(aliases), factor.expr), mode="eval"))
    except SyntaxError as error:
        raise InputError(f"Could not read {factor.expr!r} in the formula: {error.msg}.") from error
    return found


def add_variables(table: Table, factors: Sequence[Factor], skip: Collection[str] = ()) -> None:
    """Take the columns that right-hand factors read, other than `skip`, into the table."""
    # Categories come last, so that a column that is also used as a number is checked as one.
    for factor in sorted(factors, key=lambda item: item.expr.startswith("C(")):
        for name in variables_of(factor):
            if name not in skip:
                table.add_labels(name) if factor.expr.startswith("C(") else table.add_variable(name)


def model_matrix(table: Table, terms: Any, given: Mapping[str, Any] | None = None) -> Any:
    """Evaluate terms, or an earlier matrix's spec. `given` supplies some factors' or columns' values."""
    given = given or {}
    if isinstance(terms, list):
        terms = Formula(
            [
                Term([Factor(f.expr, eval_method="lookup") if f.expr in given else f for f in term.factors])
                for term in terms
            ]
        )
    frame = table.frame.assign(**given)
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.filterwarnings("error", module="formulaic", message="Data has categories")
            matrix = terms.get_model_matrix(frame, context=_CONTEXT, na_action="ignore")
    except (FormulaicError, ValueError, TypeError, UserWarning) as error:
        raise InputError(f"Could not evaluate the formula on {table.name}: {error}") from error
    bad = ~np.isfinite(np.asarray(matrix, dtype=float))
    if bad.any():
        column = int(bad.any(axis=0).argmax())
        name = matrix.columns[column]
        cause = (
            "a log needs values above zero. Use log1p or sqrt, or remove those rows"
            if "log" in name
            else "correct or remove those rows"
        )
        raise InputError(
            f"{name} is not finite in rows {table.rows(bad[:, column])} of {table.name}: {cause}."
        )
    return matrix


def response(table: Table, factor: Factor) -> np.ndarray:
    """Evaluate a left-hand side, which must be one column of numbers."""
    matrix: pd.DataFrame = model_matrix(table, [Term([factor])])
    if matrix.shape[1] != 1:
        raise InputError(f"{factor.expr} must be one column of numbers in {table.name}.")
    return np.asarray(matrix, dtype=float)[:, 0]
