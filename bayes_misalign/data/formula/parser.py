"""Reading a formula: from its text to terms, whose factors are checked syntax trees."""

import ast
import copy
import functools
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from bayes_misalign.core.errors import InputError
from bayes_misalign.data.formula.expressions import function_of, names_in, vet, walk

_TOKEN = re.compile(
    r"""\s*(?:`(?P<quoted>[^`]+)`|(?P<text>'[^'\\\n]*'|"[^"\\\n]*")"""
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?![\w.]))"
    r"|(?P<name>[\w.]+)|(?P<sign>%in%|\*\*|//|[<>=!]=|[-+*/^:~|&%<>=!,()\[\]{}]))"
)
_CONSTANTS = {"True": "True", "TRUE": "True", "False": "False", "FALSE": "False", "None": "None"}
_INFINITIES = ("inf", "Inf", "np.inf", "math.inf")
# As in R, ^ is a power, and & and | bind more loosely than comparisons.
_AS_PYTHON = {"^": "**", "&": "and", "|": "or", "!": "not"}
_LONGEST = 100_000
_DEEPEST = 100
_MOST_TERMS = 5_000


class Token(NamedTuple):
    kind: str
    text: str


@dataclass(frozen=True)
class Factor:
    """A column, or a function of columns; `expr` is its name in results."""

    expr: str
    tree: ast.expr = field(compare=False, repr=False)
    # Whether it stood left of a slash, where it must turn out to hold groups.
    nests: bool = field(default=False, compare=False)

    @property
    def variables(self) -> list[str]:
        """The columns that it reads."""
        return names_in(self.tree)


Term = tuple[Factor, ...]


@dataclass(frozen=True)
class FixedEffect:
    """Group effects: one level per combination of `groups`, and a trend in each of `slopes`."""

    name: str
    groups: tuple[str, ...]
    slopes: tuple[str, ...]


@dataclass(frozen=True)
class ParsedFormula:
    """``left ~ terms | effects | endogenous ~ instruments``.

    `left` has a factor for each outcome. `terms` ends with the last two, and its empty term is the intercept.
    """

    left: list[Factor]
    terms: list[Term]
    offsets: list[Factor]
    effects: list[FixedEffect]
    left_texts: list[str]
    right_text: str
    endogenous: list[Term]
    instruments: list[Term]

    def split(self) -> dict[str, str]:
        """Give each outcome a formula of its own."""
        pairs = zip(self.left, self.left_texts, strict=True)
        return {factor.expr: f"{text} ~ {self.right_text}" for factor, text in pairs}


def factors_of(terms: Iterable[Term]) -> list[Factor]:
    """List the terms' distinct factors."""
    return list(dict.fromkeys(factor for term in terms for factor in term))


def _tokens(text: str) -> list[Token]:
    tokens = []
    position = 0
    depth = 0
    text = text.strip()
    while position < len(text):
        if (match := _TOKEN.match(text, position)) is None:
            raise InputError(
                f"Could not read the formula {text!r} from {text[position:][:12]!r} on. A column name with "
                "spaces or signs goes in `backticks`."
            )
        tokens.append(Token(str(match.lastgroup), match[str(match.lastgroup)]))
        position = match.end()
        depth = depth + _nesting(tokens[-1])
        if not 0 <= depth <= _DEEPEST:
            break
    if depth:
        raise InputError(f"The brackets of the formula {text!r} do not match.")
    return tokens


def _nesting(token: Token) -> int:
    return 0 if token.kind != "sign" else (token.text in "([{") - (token.text in ")]}")


def _spell(tokens: Sequence[Token]) -> str:
    text = " ".join(f"`{token.text}`" if token.kind == "quoted" else token.text for token in tokens)
    return re.sub(r"(`[^`]*`|'[^']*'|\"[^\"]*\")| (?=[(\[\]),^:])|(?<=[(\[^:]) ", r"\1", text)


def _split(tokens: Sequence[Token], *signs: str) -> tuple[list[list[Token]], list[str]]:
    """Cut at these signs outside brackets; also give the signs that were met."""
    parts: list[list[Token]] = [[]]
    met = []
    depth = 0
    for token in tokens:
        depth += _nesting(token)
        if depth == 0 and token.kind == "sign" and token.text in signs:
            parts.append([])
            met.append(token.text)
        else:
            parts[-1].append(token)
    return parts, met


def _encloses(tokens: Sequence[Token], bracket: str) -> bool:
    """Whether the first token opens this bracket and only the last closes it."""
    depth = 0
    for index, token in enumerate(tokens):
        if (depth := depth + _nesting(token)) == 0:
            return index == len(tokens) - 1 and index > 0 and tokens[0] == ("sign", bracket)
    return False


class _Restore(ast.NodeTransformer):
    """Put the columns' names back, and turn `and`, `or` and `not` into the signs that were typed."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return ast.Name(self.names[int(node.id[1:])], ast.Load())

    def visit_keyword(self, node: ast.keyword) -> ast.keyword:
        return ast.keyword(node.arg and self.names[int(node.arg[1:])], self.visit(node.value))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return functools.reduce(lambda a, b: ast.BinOp(a, sign, b), map(self.visit, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        return ast.UnaryOp(
            ast.Invert() if isinstance(node.op, ast.Not) else node.op, self.visit(node.operand)
        )


def _expression(tokens: Sequence[Token], extra: tuple[str, ...] = ()) -> ast.expr:
    """Python's grammar reads the arithmetic, with a placeholder for every name."""
    names: list[str] = []
    words = []
    lists = 0
    for kind, text in tokens:
        lists += (kind == "sign") * ((text == "[") - (text == "]"))
        if kind == "name" and lists and text in _INFINITIES:
            words.append("9e999")
        elif kind == "name" and text in _CONSTANTS:
            words.append(_CONSTANTS[text])
        elif kind in ("name", "quoted"):
            words.append(f"_{len(names)}")
            names.append(text)
        elif kind == "number":
            words.append(
                text if text.isdecimal() and len(text) < 16 else repr(float(text)).replace("inf", "9e999")
            )
        else:
            words.append(_AS_PYTHON.get(text, text) if kind == "sign" else text)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SyntaxWarning)
            tree = _Restore(names).visit(ast.parse(" ".join(words), mode="eval")).body
    except (SyntaxError, ValueError, MemoryError) as error:
        raise InputError(
            f"Could not read {_spell(tokens)!r} in the formula. A column name with spaces goes in "
            "`backticks`."
        ) from error
    vet(tree, _spell(tokens), extra)
    return tree


def parse_expression(text: str, extra: tuple[str, ...]) -> ast.expr:
    """Read arithmetic on columns, which may also call the `extra` functions."""
    if len(text) > _LONGEST:
        raise InputError(f"An expression may have at most {_LONGEST:,} characters.")
    try:
        return _expression(_tokens(text), extra)
    except RecursionError as error:
        raise InputError("The expression is nested too deeply.") from error


def factor_of(tree: ast.expr) -> Factor:
    """Name a checked tree."""
    if isinstance(tree, ast.Name):
        return Factor(f"`{tree.id}`" if tree.id == "Intercept" else tree.id, tree)
    shown = copy.deepcopy(tree)
    for node in walk(shown):
        if isinstance(node, ast.Name) and not node.id.replace(".", "_").isidentifier():
            node.id = f"`{node.id}`"
    return Factor(ast.unparse(shown), tree)


def _factor(tokens: Sequence[Token]) -> Factor | None:
    """A name, a call, or arithmetic in braces; None for anything else."""
    if len(tokens) == 1 and tokens[0].kind in ("name", "quoted") and tokens[0] != ("name", "."):
        return factor_of(ast.Name(tokens[0].text, ast.Load()))
    if _encloses(tokens, "{"):
        return factor_of(_expression(tokens[1:-1]))
    if tokens and tokens[0].kind == "name" and _encloses(tokens[1:], "("):
        return factor_of(_expression(tokens))
    return _factor(tokens[1:-1]) if _encloses(tokens, "(") else None


def _distinct(terms: Iterable[Term]) -> list[Term]:
    kept: dict[frozenset[Factor], Term] = {}
    for term in terms:
        kept.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
        if len(kept) > _MOST_TERMS:
            raise InputError(f"The formula expands to more than {_MOST_TERMS:,} terms.")
    return list(kept.values())


def _crossed(first: list[Term], second: list[Term]) -> list[Term]:
    return _distinct(a + b for a in first for b in second)


def _as_arithmetic(tokens: Sequence[Token]) -> InputError:
    text = _spell(tokens).replace("^", "**")
    return InputError(f"In a formula, {_spell(tokens)} is not arithmetic. For that, write I({text}).")


def _sum(tokens: Sequence[Token], terms: list[Term]) -> list[Term]:
    """Add terms to `terms`, and remove those after a minus."""
    parts, signs = _split(tokens, "+", "-")
    for index, (sign, part) in enumerate(zip(["+", *signs], parts, strict=True)):
        if not part and index == 0 and signs:
            continue
        if part in ([("number", "0")], [("number", "1")]):
            terms = [()] * ((part[0].text == "1") == (sign == "+")) + [term for term in terms if term]
        elif sign == "+":
            terms = _distinct(terms + _product(part))
        else:
            gone = set(map(frozenset, _product(part)))
            if not gone & set(map(frozenset, terms)):
                raise _as_arithmetic([*parts[index - 1], Token("sign", "-"), *part])
            terms = [term for term in terms if frozenset(term) not in gone]
    return terms


def _product(tokens: Sequence[Token]) -> list[Term]:
    """Crossing and nesting, then interactions, then powers of a sum."""
    for level in (("*", "/", "%in%"), (":",)):
        (first, *parts), signs = _split(tokens, *level)
        if not signs:
            continue
        if any(len(part) == 1 and part[0].kind == "number" for part in (first, *parts)):
            raise _as_arithmetic(
                [Token("sign", "*") if token == ("sign", ":") else token for token in tokens]
            )
        terms = _product(first)
        for sign, others in zip(signs, map(_product, parts), strict=True):
            if len(others) == 1 and set(others[0]) <= set(factors_of(terms)) and len(terms) == 1:
                raise _as_arithmetic([*parts[0], Token("sign", "^"), Token("number", "2")])
            if sign in ("/", "%in%"):
                outer, inner = (terms, others) if sign == "/" else (others, terms)
                within = [tuple(Factor(f.expr, f.tree, nests=True) for f in factors_of(outer))]
                terms = _distinct(outer + _crossed(within, inner))
            else:
                terms = _distinct((terms + others) * (sign == "*") + _crossed(terms, others))
        return terms
    (base, *powers), _ = _split(tokens, "^", "**")
    if powers:
        terms = single = _product(base)
        if len(single) < 2 or len(powers) > 1 or not re.fullmatch(r"[1-9]", _spell(powers[0])):
            raise _as_arithmetic(tokens)
        for _ in range(int(powers[0][0].text) - 1):
            terms = _distinct(terms + _crossed(terms, single))
        return terms
    if factor := _factor(tokens):
        return [(factor,)]
    if not _encloses(tokens, "("):
        raise InputError(
            f"Could not read the term {_spell(tokens)!r} in the formula. Arithmetic goes inside I(...), and "
            "a column name with spaces in `backticks`."
        )
    if _split(tokens[1:-1], "|")[1]:
        raise InputError(
            f"For the random intercept {_spell(tokens)}, give the groups as cluster= (--cluster) to the "
            "posterior or the builders. For fixed effects, put them after a bar: y ~ rain | region."
        )
    return _sum(tokens[1:-1], [])


def _effect(tokens: Sequence[Token]) -> FixedEffect:
    start = tokens.index(Token("sign", "[")) if ("sign", "[") in tokens else len(tokens)
    slopes = _split(tokens[start + 1 : -1], ",")[0] if _encloses(tokens[start:], "[") else []
    groups = _split(tokens[:start] if slopes else tokens, "^", ":")[0]
    groups = [part[2:-1] if part[:2] == [("name", "C"), ("sign", "(")] else part for part in groups]
    if not all(len(part) == 1 and part[0].kind in ("name", "quoted") for part in (*groups, *slopes)):
        raise InputError(
            f"Could not read the fixed effect {_spell(tokens)!r}. Write a column, an interaction such as "
            "district^season, or a trend by group such as district[year]."
        )
    return FixedEffect(_spell(tokens), *(tuple(part[0].text for part in parts) for parts in (groups, slopes)))


def parse_formula(text: str) -> ParsedFormula:
    """Parse a formula, or say how to spell what it seems to mean."""
    if isinstance(text, str) and len(text) > _LONGEST:
        raise InputError(f"A formula may have at most {_LONGEST:,} characters.")
    sides = _split(_tokens(text), "~")[0] if isinstance(text, str) else []
    if len(sides) not in (2, 3) or not all(sides):
        raise InputError(f'A formula has two sides, such as "height ~ rain" or "rain ~ 1"; got {text!r}.')
    right, *bars = _split(sides[1], "|")[0]
    if len(sides) == 3 and not (bars and bars[-1] and not _split(sides[2], "|")[1]):
        raise InputError(f'Instruments come last, as in "y ~ 1 | region | income ~ rain"; got {text!r}.')
    stage = [bars.pop(), sides[2]] if len(sides) == 3 else [[], []]
    if len(bars) > 1 or not right or not all(bars):
        raise InputError(f"The formula {text!r} may have one bar, with terms before it and effects after.")
    try:
        outcomes = _split(sides[0], "+")[0]
        left = [factor for part in outcomes if (factor := _factor(part))]
        terms = sorted(_sum(right, [()]), key=len)
        endogenous, instruments = (
            sorted(filter(None, _sum(own, [])), key=len) if own else [] for own in stage
        )
    except RecursionError as error:
        raise InputError("The formula is nested too deeply.") from error
    if len(left) < len(outcomes):
        inner = _spell(sides[0][1:-1] if _encloses(sides[0], "(") else sides[0])
        raise InputError(
            f"Put arithmetic left of ~ inside I(...), such as I({inner}), and a name with spaces in "
            "`backticks`."
        )
    together = terms + endogenous + instruments
    if len(sides) == 3 and not (endogenous and instruments and len(_distinct(together)) == len(together)):
        raise InputError(
            f"In {text!r}, each term must be one of a control, an instrumented variable and an instrument, "
            "and there must be one of each of the last two. Controls are their own instruments."
        )
    offsets = [term for term in terms if any(function_of(factor.tree) == "offset" for factor in term)]
    if any(len(term) > 1 or len(list(ast.iter_child_nodes(term[0].tree))) != 2 for term in offsets):
        raise InputError("offset(...) takes one expression, and stands alone among the terms.")
    ends = [match.end() for match in _TOKEN.finditer(text.strip())]
    return ParsedFormula(
        left,
        [term for term in together if term not in offsets],
        [Factor(term[0].expr, list(walk(term[0].tree))[1]) for term in offsets],
        [_effect(part) for bar in bars for part in _split(bar, "+")[0]],
        _outcome_texts(text.strip(), ends, outcomes),
        text.strip()[ends[len(sides[0])] :].strip(),
        endogenous,
        instruments,
    )


def _outcome_texts(text: str, ends: list[int], outcomes: list[list[Token]]) -> list[str]:
    """Each outcome as it was typed."""
    texts = []
    first = 0
    for part in outcomes:
        texts.append(text[ends[first - 1] if first else 0 : ends[first + len(part) - 1]].strip())
        first += len(part) + 1
    return texts
