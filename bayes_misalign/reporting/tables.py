"""Comparing estimates, and exporting tables."""

import html
import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import pandas as pd

from bayes_misalign.core import arviz_compat
from bayes_misalign.core.errors import InputError
from bayes_misalign.core.options import check_choice, check_level, checked_keywords, suggestion
from bayes_misalign.core.storage import PathLike, write_atomically
from bayes_misalign.estimate.result import Estimate

_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {"[": "{[}", "]": "{]}", "*": "{*}"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}

# Emphasis, code and mathematics anywhere; and the one sign that would complete a link.
_MARKDOWN = r"[\\|*`$]|~(?=~)|(?<![^\W_])_|_(?![^\W_])|(?<=\])[(\[]|:(?=//)|(?<=www)\.|@"


def latex_text(text: str) -> str:
    """Escape a label."""
    return "".join(_LATEX.get(character, character) for character in text)


def markdown_text(text: str) -> str:
    """Escape a label."""
    return re.sub(_MARKDOWN, r"\\\g<0>", html.escape(text, quote=False))


def gather(estimates: Sequence[Any]) -> list[Estimate]:
    """Accept estimates one by one or as one list."""
    items = (
        list(estimates[0])
        if len(estimates) == 1 and isinstance(estimates[0], list | tuple)
        else list(estimates)
    )
    if not items or not all(isinstance(item, Estimate) for item in items):
        raise InputError("Pass one or more results of the estimators, such as krige_and_regress(study).")
    return items


def distinct_names(estimates: Sequence[Estimate], attribute: str = "method") -> list[str]:
    """Name estimates by method, or by label where a method repeats, and by outcome where those differ."""
    several = len({item.outcome for item in estimates}) > 1
    keys = [(getattr(item, attribute), item.outcome) for item in estimates]
    names = [
        (key[0] if keys.count(key) == 1 else item.label) + f": {item.outcome}" * several
        for key, item in zip(keys, estimates, strict=True)
    ]
    return [
        name if names.count(name) == 1 else f"{name} #{names[: i + 1].count(name)}"
        for i, name in enumerate(names)
    ]


@checked_keywords
def compare(*estimates: Estimate, level: float = 0.95, controls: bool = False) -> pd.DataFrame:
    """Set estimates side by side.

    Parameters
    ----------
    *estimates : Estimate
    level : float
    controls : bool
        Also list the controls.

    Returns
    -------
    DataFrame
        A row for each method and term, with the columns ``method``, ``term``, ``estimate``, ``se``,
        ``lower`` and ``upper``.
    """
    items = gather(estimates)
    tables = [item.summary(level, controls=controls) for item in items]
    return pd.concat(tables, keys=distinct_names(items), names=["method"]).reset_index()


def scalar_draws(estimate: Estimate, var_names: Sequence[str] | None = None) -> Any:
    """The draws as one scalar variable for each slope, control and scale; `var_names` picks others."""
    import xarray as xr

    posterior = estimate.group()
    for name in var_names or ():
        check_choice("variable", name, posterior.data_vars)
    default = [
        name
        for name, values in posterior.items()
        if name in ("beta", "beta_adjusted", "beta_aligned", "beta_model")
        or values.ndim == 2
        and name not in ("intercept", "distance")
        and not (name.startswith("log_") and name[4:] in posterior)
    ]
    scalars = {}
    for name in var_names or sorted(default, key=lambda name: name != "beta"):
        values = posterior[name]
        if values.ndim == 2:
            scalars[name] = values
            continue
        stacked = values.stack(entry=values.dims[2:])
        for index, labels in enumerate(stacked["entry"].values):
            scalars[f"{name}[{', '.join(map(str, labels))}]"] = stacked.isel(entry=index, drop=True)
    return xr.Dataset(
        {name: (("chain", "draw"), v.values) for name, v in scalars.items() if v.std() > 0},
        {d: posterior[d] for d in ("chain", "draw")},
    )


@checked_keywords
def mcmc_summary(
    estimate: Estimate,
    *,
    level: float = 0.95,
    kind: Literal["eti", "hdi"] = "eti",
    var_names: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Summarise draws through ArviZ, with the same columns on every version.

    Parameters
    ----------
    estimate : Estimate
    level : float
    kind : {"eti", "hdi"}
        Equal-tailed, as in `Estimate.summary`, or highest-density.
    var_names : list of str, optional
        By default the slopes and the scalar parameters.

    Returns
    -------
    DataFrame
        Mean, sd, the bounds named like ``eti95_lower``, bulk and tail ESS, R-hat and MCSE.
    """
    table = arviz_compat.summary(scalar_draws(estimate, var_names), check_level(level), kind)
    return table.rename(columns={side: f"{kind}{100 * level:g}_{side}" for side in ("lower", "upper")})


def flat_table(table: pd.DataFrame | Estimate) -> pd.DataFrame:
    """Move any labels in the index into columns."""
    table = table.summary() if isinstance(table, Estimate) else table
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"Pass a DataFrame or an Estimate, not a {type(table).__name__}.")
    table = table.assign(lags=table.attrs["lags"]) if "lags" in table.attrs else table
    labelled = any(table.index.names) or not pd.api.types.is_integer_dtype(table.index)
    return table.reset_index() if labelled else table


def text_cells(table: pd.DataFrame, number: str, escape: Any) -> list[list[str]]:
    """The header and the rows as text."""

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return "" if value != value else number.format(value)
        return escape(" ".join(str(value).split()))

    return [list(map(cell, row)) for row in (table.columns, *table.itertuples(index=False))]


def _deliver(text: str, path: PathLike | None) -> str:
    if path is not None:
        write_atomically(path, text)
    return text


def markdown_table(table: pd.DataFrame, number: str = "{:.4g}") -> str:
    """Lay out a flat table with aligned columns."""
    rows = text_cells(table, number, markdown_text)
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    right = [pd.api.types.is_numeric_dtype(dtype) for dtype in table.dtypes]
    rows.insert(1, ["-" * (width - r) + ":" * r for width, r in zip(widths, right, strict=True)])
    lines = (
        " | ".join(c.rjust(w) if r else c.ljust(w) for c, w, r in zip(row, widths, right, strict=True))
        for row in rows
    )
    return "".join(f"| {line} |\n" for line in lines)


@checked_keywords
def to_markdown(table: pd.DataFrame | Estimate, path: PathLike | None = None, *, digits: int = 4) -> str:
    """Export a table, such as `compare` returns, to Markdown.

    Parameters
    ----------
    table : DataFrame or Estimate
    path : path, optional
        Also write it there.
    digits : int
        Significant digits.

    Returns
    -------
    str
    """
    return _deliver(markdown_table(flat_table(table), f"{{:.{digits}g}}"), path)


@checked_keywords
def to_latex(table: pd.DataFrame | Estimate, path: PathLike | None = None, *, digits: int = 4) -> str:
    """Export a table to a LaTeX tabular with booktabs rules.

    Parameters
    ----------
    table, path, digits
        As in `to_markdown`.

    Returns
    -------
    str
    """
    flat = flat_table(table)
    rows = text_cells(flat, f"${{:.{digits}g}}$", latex_text)
    lines = [
        re.sub(r"(?<=\d)e\+?(-?)0*(\d+)\$", r" \\times 10^{\1\2}$", " & ".join(row)) + r" \\" for row in rows
    ]
    lines = [line.replace("inf$", r"\infty$") for line in lines]
    alignment = "".join("r" if pd.api.types.is_numeric_dtype(dtype) else "l" for dtype in flat.dtypes)
    body = [
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\toprule",
        lines[0],
        r"\midrule",
        *lines[1:],
        r"\bottomrule",
    ]
    return _deliver("\n".join([*body, r"\end{tabular}", ""]), path)


@checked_keywords
def to_csv(table: pd.DataFrame | Estimate, path: PathLike | None = None) -> str:
    """Export a table to CSV at full precision.

    A label that a spreadsheet would run as a formula gets a leading apostrophe, and so stays text.

    Parameters
    ----------
    table, path
        As in `to_markdown`.

    Returns
    -------
    str
    """

    def defuse(value: Any) -> Any:
        return (
            f"'{value}"
            if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
            else value
        )

    return _deliver(
        flat_table(table).map(defuse).rename(columns=defuse).to_csv(index=False, lineterminator="\n"), path
    )


def has_gauges(item: Estimate) -> bool:
    """Whether any of its fields was Kriged."""
    return not all(own.get("exact") for own in item.settings.get("fields", {"": {}}).values())


# Terms as a paper would print them.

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
