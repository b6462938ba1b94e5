"""The table that papers print."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import InputError
from bayes_misalign.core.files import PathLike, write_atomically
from bayes_misalign.core.options import check_choice, check_count, checked_keywords
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.reporting.tables import distinct_names, gather, latex_text, markdown_table


def _number(value: float, digits: int, latex: bool) -> str:
    if not np.isfinite(value):
        return "-" * int(value < 0) + (r"\infty" if latex else "inf")
    mantissa, _, exponent = f"{value:#.{digits}g}".partition("e")
    power = (rf" \times 10^{{{int(exponent)}}}" if latex else f"e{int(exponent)}") if exponent else ""
    return mantissa.rstrip(".") + power


@checked_keywords
def paper_table(
    *estimates: Estimate,
    names: Sequence[str] | None = None,
    beneath: Literal["se", "interval"] = "se",
    style: Literal["markdown", "latex"] | None = None,
    controls: bool = False,
    level: float = 0.95,
    digits: int = 3,
    path: PathLike | None = None,
) -> str:
    """Set specifications or methods in columns, with errors beneath and effects and counts at the foot.

    Parameters
    ----------
    *estimates : Estimate
    names : list of str, optional
        The columns' heads; by default the methods, or numbers where one method is used throughout.
    beneath : {"se", "interval"}
        What stands under each estimate: its standard error in round brackets, or its interval in square.
    style : {"markdown", "latex"}, optional
        By default LaTeX, with booktabs rules, for a path that ends in ``.tex``, and else Markdown.
    controls : bool
        Also list the controls.
    level : float
    digits : int
        Significant digits.
    path : path, optional
        Also write it there.

    Returns
    -------
    str
    """
    items, digits = gather(estimates), check_count("digits", digits)
    check_choice("beneath", beneath, ["se", "interval"])
    check_choice("style", style, [None, "markdown", "latex"])
    latex = style == "latex" or (style is None and path is not None and Path(path).suffix == ".tex")
    if names is None:
        alike = len(items) > 1 and len({item.label for item in items}) == 1
        names = [f"({k + 1})" for k in range(len(items))] if alike else distinct_names(items)
    if isinstance(names, str) or len(names) != len(items):
        raise InputError(f"names needs one head for each of the {len(items)} estimates.")
    text, tables, body = (
        latex_text if latex else str,
        [item.summary(level, controls=controls) for item in items],
        [],
    )

    def cell(table: pd.DataFrame, term: str, layout: str, *columns: str) -> str:
        if term not in table.index:
            return ""
        return (f"${layout}$" if latex else layout).format(
            *(_number(table.at[term, c], digits, latex) for c in columns)
        )

    under = ("({})", "se") if beneath == "se" else ("[{}, {}]", "lower", "upper")
    for term in dict.fromkeys(
        [*(term for item in items for term in item.terms), *(t for table in tables for t in table.index)]
    ):
        body.append([text(term), *(cell(table, term, "{}", "estimate") for table in tables)])
        body.append(["", *(cell(table, term, *under) for table in tables)])
    effects = [item.settings.get("effects", []) for item in items]
    foot = [
        [text(f"{name} effects"), *("yes" if name in own else "no" for own in effects)]
        for name in dict.fromkeys(sum(effects, []))
    ]
    if len({item.outcome for item in items}) > 1:
        foot.insert(0, ["Outcome", *(text(item.outcome) for item in items)])
    for name, key in (("Observations", "rows"), ("Places", "places"), ("Periods", "periods")):
        foot.append(
            [name, *(f"{item.diagnostics[key]:,}" if key in item.diagnostics else "" for item in items)]
        )
    head = ["", *(text(str(name)) for name in names)]
    if latex:
        lines = [" & ".join(row) + r" \\" for row in (head, *body, *foot)]
        parts = [
            rf"\begin{{tabular}}{{l{'c' * len(items)}}}",
            r"\toprule",
            lines[0],
            r"\midrule",
            *lines[1 : len(body) + 1],
        ]
        result = "\n".join(
            [*parts, r"\midrule", *lines[len(body) + 1 :], r"\bottomrule", r"\end{tabular}", ""]
        )
    else:
        result = markdown_table(pd.DataFrame(body + foot, columns=head))
    if path is not None:
        write_atomically(path, result)
    return result
