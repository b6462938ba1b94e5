"""Turning text cells into numbers, without guessing where a separator is ambiguous."""

import pandas as pd

MISSING_WORDS = {"", "na", "n/a", "nan", "null", "#n/a", "<na>", ".", "-", "--", "—", "–"}
_EXPONENT = r"(?:[eE][+-]?\d+)?"
_GAPS = "[ '’\u00a0\u202f]"


def _pattern(decimal: str) -> str:
    point, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d{{0,2}}(?:{_GAPS}\d{{3}})+)"
    return rf"[+-]?(?:(?:{whole}(?:{point}\d*)?|{point}\d+){_EXPONENT}|(?i:inf|infinity))"


def _fits(cells: pd.Series) -> dict[str, pd.Series]:
    return {decimal: cells.str.fullmatch(_pattern(decimal)) for decimal in ".,"}


def is_number(cells: pd.Series) -> pd.Series:
    """Which text cells are numbers under either decimal mark."""
    fits = _fits(cells.str.replace("−", "-"))
    return fits["."] | fits[","]


def convert_columns(table: pd.DataFrame, decimal: str | None) -> tuple[pd.DataFrame, dict[str, str]]:
    """Convert each column of stripped text that is wholly numeric.

    Returns the table and, by column, why an apparently numeric column stayed text. A cell such as
    1,234 is read by its column's other cells, or else by the file's other columns.
    """
    table = table.copy()
    candidates, problems, file_marks = {}, {}, set()
    for name in table:
        blank = table[name].str.lower().isin(MISSING_WORDS)
        cells = table[name][~blank].str.replace("−", "-")
        # Labels such as "NA" are real where the column is otherwise words, but far more often missing.
        table[name] = table[name].mask(blank)
        distinct = pd.Series(cells.unique(), dtype=cells.dtype)
        fits = _fits(distinct)
        is_id = distinct.str.fullmatch(r"0\d+|\d{16,}").any()
        if is_id or not (fits["."] | fits[","]).all():
            continue
        marks = [mark for mark in decimal or ".," if fits[mark].all()]
        if not marks:
            mark = decimal or max(".,", key=lambda item: fits[item].sum())
            odd = distinct[~fits[mark]].iloc[0]
            problems[name] = f"has {odd!r}, though its decimal mark is {mark!r}. Use one mark throughout"
            continue
        if len(marks) == 1:
            file_marks.add(marks[0])
        candidates[name] = (cells, marks)

    for name, (cells, marks) in candidates.items():
        mark = marks[0]
        if len(marks) == 2 and (separated := cells[cells.str.contains("[.,]")]).size:
            if len(file_marks) == 1:
                (mark,) = file_marks
            elif file_marks or separated.str.contains(",").any():
                problems[name] = (
                    f"has {separated.iloc[0]!r}, which may be a decimal or a thousands separator. "
                    'Give decimal="." or "," (--decimal)'
                )
                continue
        plain = cells.str.replace(_GAPS, "", regex=True).str.replace("," if mark == "." else ".", "")
        plain = plain.str.replace(",", ".")
        whole = len(plain) == len(table) and plain.str.fullmatch(r"[+-]?\d+").all()
        # Python's float() rounds correctly, so a table written and read back is the same.
        values = [int(cell) for cell in plain] if whole else [float(cell) for cell in plain]
        column = pd.Series(values, index=plain.index, dtype="int64" if whole else float)
        table[name] = column.reindex(table.index)
    return table, problems
