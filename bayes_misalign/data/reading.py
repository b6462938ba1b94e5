"""Reading tables as people save them."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_misalign.core.errors import DataWarning, InputError, Log, first_few
from bayes_misalign.core.files import PathLike
from bayes_misalign.core.options import check_choice, checked_keywords
from bayes_misalign.data.numbers import convert_columns, is_number

Record = tuple[int, list[str]]
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb18030", "mac_roman"]
_SNIFFED_LINES = 200


@checked_keywords
def read_table(
    path: PathLike,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, Excel, Stata or Parquet file.

    Parameters
    ----------
    path : path
        ``.xlsx``, ``.dta`` and ``.parquet`` are read as such; anything else as delimited text.
    encoding, separator, decimal : str, optional
        Detected when left out.
    sheet : str, optional
        The worksheet, for a workbook that has several.

    Returns
    -------
    DataFrame
        Indexed by line of the file, which is what messages then call a row. Ids with leading
        zeros stay text.
    """
    source = Path(path).expanduser()
    check_choice("decimal mark", decimal, [None, ".", ","])
    if not source.is_file():
        raise InputError(f"{source} is a folder, not a table." if source.is_dir() else f"No file {source}.")
    log, suffix = Log(), source.suffix.lower()
    problems: dict[str, str] = {}
    try:
        if suffix in (".parquet", ".pq", ".dta"):
            table = pd.read_stata(source) if suffix == ".dta" else pd.read_parquet(source)
            if any(table.index.names):
                table = table.reset_index(drop=bool(set(table.index.names) & set(table.columns)))
            table.index = pd.RangeIndex(1, len(table) + 1)
        else:
            if suffix in (".xlsx", ".xlsm", ".xls"):
                records = _sheet_records(source, sheet, decimal or ".")
            else:
                records = _text_records(_decode(source, encoding, log), separator, source)
            table, problems = convert_columns(_tabulate(records, source, log), decimal)
    except InputError:
        raise
    except Exception as error:  # Each reader has exceptions of its own for a damaged file.
        raise InputError(f"Could not read {source}: {error}") from error
    table.attrs.update(source=source.name, problems=problems, warnings=log.warnings, notes=log.notes)
    return table


def _decode(source: Path, encoding: str | None, log: Log) -> str:
    raw = source.read_bytes()
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:2000].count(0) > len(raw[:2000]) / 4:
        encoding = "utf-16-be" if raw[:2000:2].count(0) > raw[1:2000:2].count(0) else "utf-16-le"
    if encoding is None and raw.startswith((b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0", b"PAR1")):
        raise InputError(f"{source} is not text. Unpack it, or give it its true ending (.xlsx, .parquet).")
    try:
        return raw.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise InputError(f"{source} is not in {encoding} ({error}). Give its --encoding.") from error

    from charset_normalizer import from_bytes

    # Accents among plain letters fit many code pages equally, and the Western one is the likeliest.
    western = not re.search(rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{3}", raw)
    match = None if western else from_bytes(raw, cp_isolation=_CODE_PAGES).best()
    guess = match.encoding if match else "cp1252" if western else "latin-1"
    log.warn(
        f"{source.name} is not UTF-8 and was read as {guess}. Numbers are unaffected; if names look "
        "wrong, give encoding= (--encoding).",
        DataWarning,
    )
    return raw.decode(guess)


def _split(text: str, separator: str) -> list[Record]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    records = []
    for cells in reader:
        stripped = [cell.strip() for cell in cells]
        if any(stripped):
            records.append((reader.line_num, stripped))
    return records


def _text_records(text: str, separator: str | None, source: Path) -> list[Record]:
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if declared := re.match(r'"?sep=(.)"?[^\r\n]*', text):
        separator, text = separator or declared[1], text[declared.end() :]
    if separator is not None:
        separator = {"tab": "\t", "\\t": "\t"}.get(separator, separator)
        if len(separator) != 1:
            raise InputError(f"The separator must be one character or 'tab', not {separator!r}.")
        return _split(text, separator)

    sample = "\n".join(text[:1_000_000].splitlines()[:_SNIFFED_LINES])

    def regularity(candidate: str) -> float:
        widths = Counter(len(cells) for _, cells in _split(sample, candidate))
        return max((count / widths.total() for width, count in widths.items() if width > 1), default=0.0)

    # A comma may be a decimal mark and a space part of a name, so both yield to the others.
    scores = {candidate: regularity(candidate) for candidate in "\t;|,"}
    chosen = next(
        (item for item, score in scores.items() if score >= 0.8), max(scores, key=scores.__getitem__)
    )
    if scores[chosen] < 0.5 and regularity(" ") >= 0.8:
        return _split(re.sub(r" +(?=\r|\n|$)", "", text), " ")
    return _split(text, chosen)


def _sheet_records(source: Path, sheet: str | None, decimal: str) -> list[Record]:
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
        # The exponent marks a stored number, so that 1.234 is never taken for a thousand.
        return f"{cell:.17e}".replace(".", decimal) if isinstance(cell, float) else str(cell).strip()

    rows = sheets[sheet or filled[0]].to_numpy() if filled else []
    records = [(line, [as_text(cell) for cell in row]) for line, row in enumerate(rows, 1)]
    return [record for record in records if any(record[1])]


def _filled(cells: Sequence[str]) -> int:
    return sum(map(bool, cells))


def _find_header(records: list[Record], source: Path) -> int:
    """Take the last full row of words above the first full row with a number in it."""
    head = [cells for _, cells in records[:_SNIFFED_LINES]]
    typical = Counter(map(_filled, reversed(head))).most_common(1)[0][0]
    full = [i for i, cells in enumerate(head) if _filled(cells) >= max(typical - 1, min(typical, 2))]
    words: list[int] = []
    for index in full:
        numeric = is_number(pd.Series(head[index], dtype=str))
        if not numeric.any() or (not words and numeric.mean() < 0.5 and _filled(head[index]) >= typical):
            words.append(index)
        elif words:
            # Of equally full rows the first is the header, and any below it hold units.
            return max(words, key=lambda i: (_filled(head[i]), not head[i][0].startswith("#"), -i))
    if not words:
        raise InputError(f"{source} has no header row. Add a first line that names the columns.")
    return words[0]


def _tabulate(records: list[Record], source: Path, log: Log) -> pd.DataFrame:
    if not records:
        raise InputError(f"{source} is empty.")
    start = _find_header(records, source)
    header, body = records[start][1], records[start + 1 :]
    if start:
        log.note(f"{source.name}: skipped {start} title line(s) above the header.")
    while len(header) > 2 and body and _filled(body[-1][1]) == 1 and re.search(r"[^\W\d]", body[-1][1][0]):
        log.note(f"{source.name}: skipped the footer on line {body.pop()[0]}.")
    body = [record for record in body if record[1] != header]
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
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{source} has more than one column named {first_few(repeated)}. Rename them.")
    rows = [cells if len(cells) == width else (cells + [""] * width)[:width] for _, cells in body]
    return pd.DataFrame(rows, columns=names, index=[line for line, _ in body], dtype=str)
