"""Text files and worksheets: from bytes to a table of cells."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_misalign.core.errors import DataWarning, InputError, Log, first_few
from bayes_misalign.core.options import check_choice
from bayes_misalign.data.io.numbers import is_gap, is_number, possible_marks

Record = tuple[int, list[str]]
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be", "cp1252", "cp1251", "cp932", "gb18030"]
_SNIFFED_LINES = 200
_REPEATED = ("Measurement Flag", "Quality Flag", "Source Flag", "Time of Observation")


def decode(source: Path, encoding: str | None, log: Log) -> str:
    """A file's text."""
    from charset_normalizer import from_bytes

    if encoding is not None:
        try:
            return source.read_bytes().decode(encoding)
        except (UnicodeError, LookupError) as error:
            raise InputError(f"{source} is not in {encoding} ({error}). Give its --encoding.") from error
    found = from_bytes(source.read_bytes(), threshold=100.0, cp_isolation=_ENCODINGS)
    match = min(found, key=lambda own: ("utf_8" not in own.could_be_from_charset, own), default=None)
    if match is None or str(match)[:2000].rstrip("\0").count("\0") > 3:
        raise InputError(
            f"{source} is not text. Give it its true ending (.zip, .gz, .xlsx, .parquet), or its --encoding."
        )
    if not match.encoding.startswith("utf"):
        log.warn(
            f"{source.name} is not UTF-8 and was read as {match.encoding}. Numbers are unaffected; if names "
            "look wrong, give encoding= (--encoding).",
            DataWarning,
        )
    return str(match)


def _split(text: str, separator: str) -> list[Record]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    records: list[Record] = []
    try:
        for cells in reader:
            stripped = list(map(str.strip, cells))
            if any(stripped):
                records.append((reader.line_num, stripped))
    except csv.Error as error:
        line = records[-1][0] + 1 if records else 1
        raise InputError(f"A quote opens on line {line} and is not closed ({error}).") from error
    return records


def text_records(text: str, separator: str | None, source: Path) -> tuple[list[Record], str]:
    """The rows of delimited text with their line numbers, and the separator."""
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if declared := re.match(r'"?sep=(.)"?[^\r\n]*', text):
        separator = separator or declared[1]
        text = text[declared.end() :]
    if separator is not None:
        separator = {"tab": "\t", "\\t": "\t"}.get(separator, separator)
        if len(separator) != 1:
            raise InputError(f"The separator must be one character or 'tab', not {separator!r}.")
    separator = separator or _sniff(text)
    records = _split(re.sub(r" +(?=\r|\n|$)", "", text) if separator == " " else text, separator)
    if '"' in text and records:
        _check_quotes(records, separator, source)
    return records, separator


def _check_quotes(records: list[Record], separator: str, source: Path) -> None:
    """Refuse a cell that has swallowed whole rows."""
    width = Counter(len(cells) for _, cells in records).most_common(1)[0][0]
    for last, cells in records:
        lines = "".join(cells).split("\n")
        if any(line.count(separator) >= max(width - 1, 1) for line in lines[1:]):
            raise InputError(
                f"{source}: a quote opens on line {last - len(lines) + 1} and runs over the rows below. "
                "Close or remove it."
            )


def _sniff(text: str) -> str:
    sample = "\n".join(text[:1_000_000].splitlines()[:_SNIFFED_LINES])

    def regularity(candidate: str) -> float:
        widths = Counter(len(cells) for _, cells in _split(sample, candidate))
        return max((count / widths.total() for width, count in widths.items() if width > 1), default=0.0)

    # A comma may be a decimal mark and a space part of a name, so both yield to the others.
    scores = {candidate: regularity(candidate) for candidate in "\t;|,"}
    chosen = next(
        (item for item, score in scores.items() if score >= 0.8), max(scores, key=scores.__getitem__)
    )
    return " " if scores[chosen] < 0.5 and regularity(" ") >= 0.8 else chosen


def sheet_records(source: Path, sheet: str | None, decimal: str) -> list[Record]:
    """The rows of a worksheet, as text."""
    if source.suffix.lower() == ".xls":
        raise InputError(f"{source} is in the old Excel format. Save it as .xlsx or CSV.")
    sheets = pd.read_excel(source, sheet_name=None, header=None, dtype=object, keep_default_na=False)
    filled = [name for name, cells in sheets.items() if not cells.empty]
    if sheet is None and len(filled) > 1:
        raise InputError(
            f"{source} has the sheets {first_few(filled)}. Choose one with sheet= "
            "(--outcome-sheet, --station-sheet)."
        )
    if sheet is not None:
        check_choice("sheet", sheet, sheets)

    def as_text(cell: Any) -> str:
        if not isinstance(cell, float):
            return str(cell).strip().removesuffix(" 00:00:00")
        # An exponent marks a stored 1.234, so that it is never taken for a thousand.
        return repr(cell).replace(".", decimal) + "e0" * (len(possible_marks([repr(cell)])) == 2)

    rows = sheets[sheet or filled[0]].to_numpy() if filled else []
    records = [(line, [as_text(cell) for cell in row]) for line, row in enumerate(rows, 1)]
    return [record for record in records if any(record[1])]


def _filled(cells: Sequence[str]) -> int:
    return sum(map(bool, cells))


def _find_header(records: list[Record], source: Path, wide: bool) -> int:
    """The first line that names each column which most lines fill, and no others. A comment is no header."""
    head = [cells for _, cells in records[:_SNIFFED_LINES]]
    below = head[len(head) // 2 :]
    filled = Counter(at for cells in below for at, cell in enumerate(cells) if cell)
    # The first column may be an index without a name.
    used = [at for at, count in filled.items() if at and 2 * count > len(below)]
    full = [i for i, cells in enumerate(head) if all(at < len(cells) and cells[at] for at in used)] or [0]
    words = list(itertools.takewhile(lambda i: not any(map(is_number, head[i])), full[1:]))
    width = max(map(len, below))
    start = next(
        (i for i in [full[0], *words] if head[i][0][:1] != "#" and _filled(head[i]) <= width), full[0]
    )
    numbers = [
        cell for cell in head[start] if is_number(cell) and not re.fullmatch(r"[12]\d{3}(\d\d){0,2}", cell)
    ]
    if not wide and 2 * len(numbers) >= _filled(head[start]):
        raise InputError(
            f"{source} has no header row that names all its columns: line {records[start][0]} is the first "
            "that fills them. Add a first line of names."
        )
    return start


def _holds_units(body: list[Record]) -> bool:
    """Whether the first row has words above numbers, and no number, date, trace or recurring cell."""
    first, *rest = (cells for _, cells in body[:_SNIFFED_LINES])
    columns = [[cells[at] for cells in rest if at < len(cells)] for at in range(len(first))]
    words = [(cell, column) for cell, column in zip(first, columns, strict=True) if not is_gap(cell)]
    if any(re.match(r"[-+.]?\d|T$", cell) or cell in column for cell, column in words):
        return False
    return any(2 * sum(map(is_number, column)) > len(column) for _, column in words) and len(first) > 1


def _gaps_marked(column: pd.Series) -> pd.Series:
    """Empty the cells that stand for a gap. Among two-letter codes, NA is one more."""
    distinct = column.unique()
    others = [cell for cell in distinct if not is_gap(cell)]
    names = not any(map(is_number, others[:20]))
    gaps = [cell for cell in distinct if is_gap(cell, names)]
    if others and all(re.fullmatch("[A-Z]{2}", cell) for cell in others):
        gaps = [cell for cell in gaps if cell != "NA"]
    return column.mask(column.isin(gaps))


def tabulate(records: list[Record], source: Path, log: Log, wide: bool) -> pd.DataFrame:
    """Find the header and the rows among titles, units and footers; every cell stays text."""
    if not records:
        raise InputError(f"{source} is empty.")
    start = _find_header(records, source, wide)
    header = records[start][1]
    body = records[start + 1 :]
    if start:
        log.note(f"{source.name}: skipped {start} title line(s) above the header.")
    while len(header) > 2 and body and _filled(body[-1][1]) == 1 and re.search(r"[^\W\d]", body[-1][1][0]):
        log.note(f"{source.name}: skipped the footer on line {body.pop()[0]}.")
    body = [record for record in body if record[1] != header]
    while body and _holds_units(body):
        log.note(f"{source.name}: skipped the row of units on line {body.pop(0)[0]}.")
    if not body:
        raise InputError(f"{source} has a header and no rows.")

    width = len(header)
    if long := [line for line, cells in body if any(cells[width:])]:
        raise InputError(
            f"{source}: lines {first_few(long)} have more cells than the header's {width}. Quote cells "
            "that contain the separator, or give the --separator."
        )
    named = max(index for index, name in enumerate(header) if name) + 1
    if short := [line for line, cells in body if len(cells) < named]:
        log.warn(
            f"{source.name}: lines {first_few(short)} have fewer cells than the header. The last "
            "columns were taken as missing there; check that no cell slipped and the file is whole.",
            DataWarning,
        )
    names = [name or f"unnamed_{index + 1}" for index, name in enumerate(header)]
    # NOAA's older downloads follow every element with flags of the same names.
    names = [
        f"{name}.{at}" if name in names[:at] and name in _REPEATED else name for at, name in enumerate(names)
    ]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{source} has more than one column named {first_few(repeated)}. Rename them.")
    rows = [cells if len(cells) == width else (cells + [""] * width)[:width] for _, cells in body]
    return pd.DataFrame(rows, columns=names, index=[line for line, _ in body], dtype=str).apply(_gaps_marked)
