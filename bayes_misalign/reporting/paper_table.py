"""The table that papers print."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_misalign.core.errors import InputError
from bayes_misalign.core.options import check_count, checked_keywords
from bayes_misalign.core.storage import PathLike, write_atomically
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.reporting.tables import (
    distinct_names,
    gather,
    has_gauges,
    latex_text,
    markdown_table,
    markdown_text,
    relabelled,
    with_powers,
)

_TOLERATED = 0.3
_STARS = (0.1, 0.05, 0.01)
_MEASURES = {
    "r2": "R ** 2",
    "within_r2": "Within R ** 2",
    "deviance_explained": "Deviance explained",
    "dispersion": "Dispersion",
}


def _number(value: float, digits: int, latex: bool) -> str:
    if not np.isfinite(value):
        return "-" * int(value < 0) + (r"\infty" if latex else "inf")
    mantissa, _, exponent = f"{value:#.{digits}g}".partition("e")
    power = (rf" \times 10^{{{int(exponent)}}}" if latex else f"e{int(exponent)}") if exponent else ""
    return mantissa.rstrip(".") + power


def _misstated(table: pd.DataFrame, level: float) -> pd.Series:
    """Where the usual multiple of the standard error would clearly misstate the interval."""
    usual = ndtri((1 + level) / 2) * table["se"]
    sides = pd.concat([table["estimate"] - table["lower"], table["upper"] - table["estimate"]], axis=1)
    return (sides.div(usual, axis=0) - 1).abs().max(axis=1) > _TOLERATED


def _kind_of_errors(item: Estimate) -> str:
    settings = item.settings
    if item.method == "bootstrap":
        return f"from the two-step bootstrap, resampling {settings.get('resample', 'rows')}"
    if item.has_draws:
        return f"{item.kind} standard deviations"
    if settings.get("se") == "cluster":
        return f"clustered by {' and '.join(np.ravel(settings['cluster']))}"
    if settings.get("se") == "conley":
        return "Conley's"
    if settings.get("se") in ("naive", "quasi", "robust"):
        quasi = "quasi-Poisson" if item.family == "poisson" else "quasi-likelihood"
        return (
            f"{settings['se'].replace('quasi', quasi)}"
            + ", taking the imputed values as data" * has_gauges(item)
        )
    if settings.get("se", "model" if settings.get("errors") else "field") == "model":
        return f"from a model of {settings['errors']} errors"
    return "field errors, which allow for any correlation of the regression's errors"


def _footnotes(
    items: list[Estimate], names: Sequence[str], beneath: str, marked: bool, level: float
) -> list[str]:
    columns: dict[str, list[str]] = {}
    for item, name in zip(items, names, strict=True):
        columns.setdefault(_kind_of_errors(item), []).append(str(name))
    lines = [
        "Standard errors in round brackets."
        if beneath == "se"
        else f"{100 * level:g}% intervals in square brackets."
    ]
    lines += [
        f"Square brackets hold the {100 * level:g}% interval where the standard error would misstate it."
    ] * marked
    return lines + [
        f"Errors{' of ' + ', '.join(own) if len(columns) > 1 else ''}: {kind}."
        for kind, own in columns.items()
    ]


def _stars(item: Estimate, controls: bool) -> pd.Series:
    """By term, how many of the intervals at 90%, 95% and 99% leave zero out."""
    if item.settings.get("calibrated_level") is not None:
        # ABC's interval holds at one level alone.
        return pd.Series(dtype=int)
    tables = [item.summary(1 - size, controls=controls) for size in _STARS]
    return sum(((table["lower"] > 0) | (table["upper"] < 0)).astype(int) for table in tables)


def _foot(items: list[Estimate], fit: bool, label: Callable[[str], str]) -> list[list[str]]:
    """The rows under the estimates."""
    settings = [item.settings for item in items]
    diagnostics = [item.diagnostics for item in items]
    effects = [own.get("effects", []) for own in settings]
    rows = [["Outcome", *(label(item.outcome) for item in items)]]
    rows += [
        [f"{label(name)} effects", *("yes" if name in own else "no" for own in effects)]
        for name in dict.fromkeys(sum(effects, []))
    ]
    if any(own.get("weights") for own in settings):
        rows.append(["Weights", *(label(own.get("weights") or "none") for own in settings)])
    counts = {"rows": "Observations", "places": "Places", "periods": "Periods"}
    rows += [
        [name, *(f"{own[key]:,}" if key in own else "" for own in diagnostics)]
        for key, name in counts.items()
    ]
    for key, name in _MEASURES.items():
        if fit and any(key in own for own in diagnostics):
            rows.append([label(name), *(f"{own[key]:.3f}" if key in own else "" for own in diagnostics)])
    return rows


@checked_keywords
def paper_table(
    *estimates: Estimate,
    names: Sequence[str] | None = None,
    beneath: Literal["se", "interval"] = "se",
    style: Literal["markdown", "latex"] | None = None,
    controls: bool = False,
    labels: Mapping[str, str] | None = None,
    stars: bool = False,
    fit: bool = True,
    note: str | None = None,
    level: float = 0.95,
    digits: int = 3,
    path: PathLike | None = None,
) -> str:
    """Set specifications or methods in columns, with errors beneath and effects and notes at the foot.

    Parameters
    ----------
    *estimates : Estimate
    names : list of str, optional
        The columns' heads; by default the methods, or numbers where one method is used throughout.
    beneath : {"se", "interval"}
        What stands under each estimate: its standard error in round brackets, or its interval in square.
        Where the standard error would misstate a side of the interval by over 30%, the interval is
        printed.
    style : {"markdown", "latex"}, optional
        By default LaTeX, with booktabs rules, for a path that ends in ``.tex``, and else Markdown.
    controls : bool
        Also list the controls.
    labels : dict, optional
        What to print for a term, a variable, the outcome, an effect or the weights.
    stars : bool
        Mark the estimates whose 90%, 95% or 99% interval leaves out zero. ABC, which has one level, gets
        none.
    fit : bool
        Give R-squared or, for counts and binary outcomes, the share of the deviance that is explained.
    note : str, optional
        A further line at the foot.
    level : float
    digits : int
        Significant digits.
    path : path, optional
        Also write it there.

    Returns
    -------
    str
    """
    items = gather(estimates)
    digits = check_count("digits", digits)
    latex = style == "latex" or (style is None and path is not None and Path(path).suffix == ".tex")
    if names is None:
        alike = len(items) > 1 and len({item.label for item in items}) == 1
        names = [f"({k + 1})" for k in range(len(items))] if alike else distinct_names(items)
    if isinstance(names, str) or len(names) != len(items):
        raise InputError(f"names needs one head for each of the {len(items)} estimates.")
    text = latex_text if latex else str
    tables = [item.summary(level, controls=controls) for item in items]
    terms = list(
        dict.fromkeys(
            [*(term for item in items for term in item.terms), *(t for table in tables for t in table.index)]
        )
    )
    others = [
        name
        for item in items
        for name in (item.outcome, *item.settings.get("effects", []), item.settings.get("weights"))
        if name
    ]
    printed = relabelled(list(dict.fromkeys(terms + others)), labels or {})
    marks = [_stars(item, controls) if stars else pd.Series(dtype=int) for item in items]
    body = []

    def label(name: str) -> str:
        return with_powers(printed.get(name, name), latex)

    def starred(table: pd.DataFrame, term: str, count: int) -> str:
        return cell(
            table, term, "{}" + ("^{{" + "*" * count + "}}" if latex and count else "*" * count), "estimate"
        )

    def cell(table: pd.DataFrame, term: str, layout: str, *columns: str) -> str:
        if term not in table.index:
            return ""
        return (f"${layout}$" if latex else layout).format(
            *(_number(table.at[term, c], digits, latex) for c in columns)
        )

    def under(table: pd.DataFrame, term: str) -> str:
        plain = beneath == "se" and not _misstated(table, level).get(term, False)
        return cell(table, term, "({})", "se") if plain else cell(table, term, "[{}, {}]", "lower", "upper")

    for term in terms:
        body.append(
            [
                label(term),
                *(starred(table, term, own.get(term, 0)) for table, own in zip(tables, marks, strict=True)),
            ]
        )
        body.append(["", *(under(table, term) for table in tables)])
    foot = _foot(items, fit, label)
    head = ["", *(text(str(name)) for name in names)]
    marked = beneath == "se" and any(_misstated(table, level).any() for table in tables)
    notes = _footnotes(items, names, beneath, marked, level)
    notes += ["One, two and three stars: the 90%, 95% and 99% interval leaves out zero."] * stars
    notes += ["ABC has an interval at one level alone, and so no stars."] * (
        stars and any(own.empty for own in marks)
    )
    notes += [note] if note else []
    if latex:
        notes = [rf"\multicolumn{{{len(head)}}}{{l}}{{\footnotesize {text(note)}}} \\" for note in notes]
        lines = [" & ".join(row) + r" \\" for row in (head, *body, *foot)]
        parts = [
            rf"\begin{{tabular}}{{l{'c' * len(items)}}}",
            r"\toprule",
            lines[0],
            r"\midrule",
            *lines[1 : len(body) + 1],
        ]
        result = "\n".join(
            [*parts, r"\midrule", *lines[len(body) + 1 :], r"\bottomrule", *notes, r"\end{tabular}", ""]
        )
    else:
        result = (
            markdown_table(pd.DataFrame(body + foot, columns=head))
            + "\n"
            + markdown_text(" ".join(notes))
            + "\n"
        )
    if path is not None:
        write_atomically(path, result)
    return result
