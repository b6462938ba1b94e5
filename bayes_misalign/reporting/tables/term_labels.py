"""Terms as a paper would print them."""

import re
from collections.abc import Mapping, Sequence

from bayes_misalign.core.errors import InputError
from bayes_misalign.core.options import suggestion
from bayes_misalign.reporting.tables.tables import latex_text

_SUPERSCRIPTS = str.maketrans("0123456789-", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻")
_POWER = re.compile(r" \*\* (-?\d+)(?![.\d])")
_SOLE_POWER = re.compile(r"I\((\w+(?:\([^()]*\))? \*\* -?\d+)\)")
_CROSS_BASIS = re.compile(r"(crossbasis\((?:[^(),]|\([^()]*\))*), [^()]*\)")


def short_terms(terms: Sequence[str]) -> dict[str, str]:
    """Without a cross-basis's options, as long as the terms can then be told apart."""
    short = {term: _CROSS_BASIS.sub(r"\1)", term) for term in terms}
    return short if len(set(short.values())) == len(short) else {term: term for term in terms}


def _squeezed(text: str) -> str:
    return text.replace(" ", "")


def relabelled(names: Sequence[str], labels: Mapping[str, str]) -> dict[str, str]:
    """By name, its label. A label stands for a whole name, or for a variable within one."""
    whole = {_squeezed(key): label for key, label in labels.items()}
    words = {word for name in names for word in re.findall(r"[\w.]+", name)}
    for key in labels:
        if _squeezed(key) not in {*map(_squeezed, names), *words}:
            raise InputError(f"labels names {key!r}, which is not in the table. {suggestion(key, names)}")

    def label(name: str, short: str) -> str:
        plain = _SOLE_POWER.sub(r"\1", short)
        return whole.get(_squeezed(name)) or re.sub(
            r"[\w.]+", lambda word: labels.get(word[0], word[0]), plain
        )

    return {name: label(name, short) for name, short in short_terms(names).items()}


def with_powers(label: str, latex: bool) -> str:
    """With whole powers raised; for LaTeX, escaped too."""
    if not latex:
        return _POWER.sub(lambda power: power[1].translate(_SUPERSCRIPTS), label)
    parts = _POWER.split(label)
    return "".join(f"$^{{{part}}}$" if index % 2 else latex_text(part) for index, part in enumerate(parts))
