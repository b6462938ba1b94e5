"""A long table a piece at a time, so that it is never held whole."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from bayes_misalign.core.errors import InputError
from bayes_misalign.data.io.files import files_in, names_files
from bayes_misalign.data.io.reading import read_cells
from bayes_misalign.data.io.services import is_service_header
from bayes_misalign.data.tables.table import TableLike

_BYTES = 16_000_000
_ROWS = 500_000


def _plain_header(path: Path, wanted: Sequence[str]) -> list[str] | None:
    """The columns of a file that is plain CSV in UTF-8 from its first line on; None for any other."""
    if not path.name.lower().endswith((".csv", ".csv.gz", ".csv.bz2")):
        return None
    try:
        with pa.input_stream(str(path)) as stream:
            head = stream.read(4096).decode("utf-8-sig", "replace")
    except OSError:
        return None
    lines = head.splitlines()[:2]
    names = [name.strip('"') for name in lines[0].split(",")] if lines else []
    # A second row without a digit holds units.
    regular = len(lines) == 2 and any(map(str.isdigit, lines[1])) and len(set(names)) == len(names)
    return names if regular and set(wanted) <= set(names) and not is_service_header(names) else None


def _frame(batch: Any, numbers: Sequence[str], path: Path, first_row: int) -> pd.DataFrame:
    columns = {}
    for name, column in zip(batch.schema.names, batch.columns, strict=True):
        if pa.types.is_string(column.type):
            try:
                column = column.cast(pa.float64()) if name in numbers else column.dictionary_encode()
            except pa.ArrowInvalid:
                # Codes and words are left to the table's own reading.
                column = column.dictionary_encode()
        columns[name] = column.to_pandas()
    frame = pd.DataFrame(columns).set_axis(pd.RangeIndex(first_row, first_row + len(batch)))
    frame.attrs = {"source": path.name}
    return frame


def _skip_if_blank(row: Any) -> str:
    return "error" if row.text.strip() else "skip"


def _of_file(
    path: Path, labels: Sequence[str], numbers: Sequence[str], optional: Sequence[str], **options: Any
) -> Iterator[pd.DataFrame]:
    if path.suffix.lower() in (".parquet", ".pq") and {*labels, *numbers} <= set(
        names := pa.parquet.read_schema(path).names
    ):
        used = [name for name in names if name in (*labels, *numbers, *optional)]
        pieces = pa.parquet.ParquetFile(path).iter_batches(_ROWS, columns=used)
        row = 1
    elif names := _plain_header(path, [*labels, *numbers]):
        used = [name for name in names if name in (*labels, *numbers, *optional)]
        text = pa.csv.ConvertOptions(
            column_types=dict.fromkeys(used, pa.string()),
            include_columns=used,
            strings_can_be_null=True,
            null_values=[""],
        )
        pieces = pa.csv.open_csv(
            str(path),
            pa.csv.ReadOptions(block_size=_BYTES),
            pa.csv.ParseOptions(invalid_row_handler=_skip_if_blank),
            text,
        )
        row = 2
    else:
        yield read_cells(path, **options)
        return
    for batch in pieces:
        if len(batch):
            yield _frame(batch, [*numbers, *optional], path, row)
        row += len(batch)


def batches(
    source: TableLike, labels: Sequence[str], numbers: Sequence[str], optional: Sequence[str], **options: Any
) -> Iterator[TableLike]:
    """Pieces of a table, file, folder, pattern or list, with at least the named columns if it has them."""
    if not names_files(source):
        yield source
        return
    for path in files_in(source):
        try:
            yield from _of_file(path, labels, numbers, optional, **options)
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"Could not read {path}: {error}") from error
