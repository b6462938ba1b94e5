"""Reading tables as people save them."""

import bz2
import gzip
import lzma
import re
import tempfile
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from bayes_misalign.core.arrays import label_of
from bayes_misalign.core.errors import InputError, Log, check_size, first_few, require
from bayes_misalign.core.options import check_choice, checked_keywords
from bayes_misalign.core.storage import PathLike
from bayes_misalign.data.io.delimited import decode, sheet_records, tabulate, text_records
from bayes_misalign.data.io.files import files_in, is_beside, stacked
from bayes_misalign.data.io.numbers import Missing, convert_columns
from bayes_misalign.data.io.services import read_own_layout, time_series, with_our_columns, without_title

# Files of places. GDAL picks its driver by content, and some drivers open other files or addresses.

_SIGNATURES = {".shp": b"\x00\x00\x27\x0a", ".gpkg": b"SQLite format 3\x00", ".fgb": b"fgb"}
_LINKED_CRS = rb'(?i)"crs"\s*:\s*\{[^}]*"(href|url)"'


def _for_its_own_driver(source: Path) -> str:
    """A name under which only the driver of the file's own format opens it."""
    suffix = source.suffix.lower()
    path = str(source.resolve())
    with open(source, "rb") as file:
        head = file.read(4096)
    if suffix in _SIGNATURES:
        if head.startswith(_SIGNATURES[suffix]) and b"<OGRVRT" not in head:
            return path
    elif head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{") and b"<OGRVRT" not in head:
        content = source.read_bytes()
        if re.search(_LINKED_CRS, content):
            raise InputError(f"{source} points to another file or address for its CRS. Name the CRS instead.")
        if re.search(rb'"type"\s*:\s*"Topology"', content):
            return f"TopoJSON:{path}"
        return f"ESRIJSON:{path}" if b'"esriGeometry' in head else f"GeoJSON:{path}"
    raise InputError(f"{source} is not a {suffix} file, whatever its name says.")


def read_layer(geopandas: Any, source: Path, layer: str | None) -> pd.DataFrame:
    """Read the one layer, or the one that is named."""
    name = _for_its_own_driver(source)
    layers = list(geopandas.list_layers(name)["name"])
    if layer is None and len(layers) > 1:
        raise InputError(f"{source} has the layers {first_few(layers)}. Choose one with sheet=.")
    check_choice("layer", layer or layers[0], layers)
    return geopandas.read_file(name, layer=layer)


_PACKED: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_GEOGRAPHIC = (".shp", ".gpkg", ".geojson", ".json", ".fgb")
_TABLES = (
    ".csv",
    ".tsv",
    ".txt",
    ".dat",
    ".dly",
    ".nc",
    ".xlsx",
    ".xlsm",
    ".dta",
    ".sav",
    ".parquet",
    ".pq",
    *_GEOGRAPHIC,
)
_PERIOD_IN_NAME = re.compile(r"(\D*)([12]\d{3}(?:[-/.]?\d\d){0,2})(?: 00:00:00)?(\D*)")


@checked_keywords
def read_table(
    path: PathLike | Sequence[PathLike],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    wide: Sequence[str] | None = None,
    units: Literal["metric", "standard", "tenths"] | None = None,
    missing: Missing = None,
) -> pd.DataFrame:
    """Read a CSV, Excel, Stata, SPSS, Parquet, netCDF or geographic file, or a weather service's.

    Parameters
    ----------
    path : path, folder, pattern or list of paths
        The ending tells the kind; an unknown one is read as delimited text. Several files are one table. The
        tables of GHCN-Daily, NOAA, the EPA, DWD and ECA&D are read with their codes and flags, and gain
        columns such as ``station`` and ``rain_mm``; ``attrs["notes"]`` says what units were read.
    encoding, separator, decimal : str, optional
        Detected when left out.
    sheet : str, optional
        The worksheet, the layer, or the file in an archive, where there are several.
    wide : pair of str, optional
        Such as ``("year", "rain")``: turns one column a period into one row a period, under these names.
    units : {"metric", "standard", "tenths"}, optional
        Those of a download from NOAA, which does not state them. Needed if its values fit several.
    missing : list or dict, optional
        Codes in such a download, to be dropped before its units are converted.

    Returns
    -------
    DataFrame
        Indexed by line of the file, which is what messages then call a row. Ids that a number would
        change, such as those with leading zeros, stay text.
    """
    cells = read_cells(
        path,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        sheet=sheet,
        wide=wide,
        units=units,
        missing=missing,
    )
    return _with_numbers(cells, decimal)


def _with_numbers(cells: pd.DataFrame, decimal: str | None) -> pd.DataFrame:
    if "separator" not in cells.attrs:
        return cells
    table, notes = convert_columns(cells, decimal, cells.attrs["separator"] == ",")
    table.attrs["notes"] += notes
    return table


def read_cells(path: PathLike | Sequence[PathLike], **options: Any) -> pd.DataFrame:
    """`read_table`, leaving text as it was typed until each column's role is known."""
    tables = [_read_file(source, **options) for source in files_in(path)]
    if len(tables) > 1 and not all("separator" in table.attrs for table in tables):
        # Beside numbers from another kind of file, text would stay text.
        tables = [_with_numbers(table, options.get("decimal")) for table in tables]
    return tables[0] if len(tables) == 1 else stacked(tables)


def _read_file(source: Path, *, wide: Sequence[str] | None = None, **options: Any) -> pd.DataFrame:
    log = Log()
    check_choice("decimal mark", options.get("decimal"), [None, ".", ","])
    if wide is not None and (isinstance(wide, str) or len(set(wide)) != 2):
        raise InputError(f'wide names the periods and the values, such as ("year", "rain"), not {wide!r}.')
    try:
        with tempfile.TemporaryDirectory() as folder:
            table = _read(*_unpacked(source, Path(folder), options), log, wide is not None)
    except InputError as error:
        raise InputError(str(error).replace(folder, str(source))) from None
    except Exception as error:  # Each reader has exceptions of its own for a damaged file.
        raise InputError(f"Could not read {source}: {error}") from error
    attrs = table.attrs | {"source": source.name, "warnings": log.warnings, "notes": log.notes}
    table = table if wide is None else _lengthened(table, source.name, *wide)
    table.attrs = attrs
    return table


def _unpacked(source: Path, folder: Path, options: dict[str, Any]) -> tuple[Path, dict[str, Any]]:
    suffix = source.suffix.lower()
    if suffix in _PACKED:
        with _PACKED[suffix](source) as packed:
            (folder / source.stem).write_bytes(packed.read())
        return folder / source.stem, options
    if suffix != ".zip":
        return source, options
    with zipfile.ZipFile(source) as archive:
        files = [name for name in archive.namelist() if Path(name).name[:1] not in "." and name[-1] != "/"]
        tables = [name for name in files if name.lower().endswith(_TABLES)] or files
        tables = [name for name in tables if not is_beside(Path(name).name)] or tables
        # A text file beside a table is its read-me.
        tables = [name for name in tables if not name.lower().endswith(".txt")] or tables
        if options.get("sheet") in files:
            tables = [options["sheet"]]
            options = options | {"sheet": None}
        if len(tables) != 1:
            raise InputError(
                f"{source} holds {first_few(tables) or 'no table'}. Choose one file with sheet=."
            )
        for name in files:
            if Path(name).with_suffix("") == Path(tables[0]).with_suffix(""):
                (folder / Path(name).name).write_bytes(archive.read(name))
    return folder / Path(tables[0]).name, options


def _read(source: Path, options: dict[str, Any], log: Log, wide: bool) -> pd.DataFrame:
    suffix = source.suffix.lower()
    decimal = options.get("decimal")
    if suffix in (".nc", ".nc4", ".cdf"):
        import xarray as xr

        with open(source, "rb") as file:
            classic = file.read(4) in (b"CDF\x01", b"CDF\x02")
        # On a damaged header, netCDF's own library takes gigabytes before it gives up.
        with xr.open_dataset(source, engine="scipy" if classic else None) as dataset:
            cells = sum(own.size for own in dataset.variables.values())
            check_size("A time series", "cells in a table", cells, "Take a part.")
            return time_series(dataset.load(), log)
    if suffix not in (".parquet", ".pq", ".dta", ".sav", ".zsav", *_GEOGRAPHIC):
        if suffix in (".xlsx", ".xlsm", ".xls"):
            name = source.name
            records = sheet_records(source, options.get("sheet"), decimal or ".")
            separator = ""
        else:
            text = decode(source, options.get("encoding"), log)
            if (own := read_own_layout(text, source.name, log)) is not None:
                return own.set_axis(pd.RangeIndex(1, len(own) + 1))
            text, name = without_title(text, source.name)
            records, separator = text_records(text, options.get("separator"), source)
        table = with_our_columns(
            tabulate(records, source, log, wide), name, options.get("units"), options.get("missing"), log
        )
        table.attrs.update(separator=separator, decimal=decimal)
        return table
    labels: dict[str, Any] = {}
    if suffix == ".dta":
        table, labels = _read_stata(source)
    elif suffix in (".sav", ".zsav"):
        table, details = require("pyreadstat", "spss", "An SPSS file").read_sav(str(source))
        labels = details.variable_value_labels
    elif suffix in _GEOGRAPHIC:
        table = read_layer(require("geopandas", "geo", "A file of places"), source, options.get("sheet"))
    else:
        import pyarrow.parquet

        arrow = pyarrow.parquet.read_table(source)
        if b"geo" in (arrow.schema.metadata or {}):
            table = require("geopandas", "geo", "A file of places").read_parquet(source)
        else:
            table = arrow.to_pandas(integer_object_nulls=any(_has_long_ids(c) for c in arrow.columns))
    if any(table.index.names):
        table = table.reset_index(drop=bool(set(table.index.names) & set(table.columns)))
    table.index = pd.RangeIndex(1, len(table) + 1)
    spelt = {
        name: {label_of(key): str(word) for key, word in words.items()} for name, words in labels.items()
    }
    table.attrs = {"value_labels": spelt}
    return table


def _has_long_ids(column: Any) -> bool:
    import pyarrow.compute

    integers = str(column.type).endswith("int64") and 0 < column.null_count < len(column)
    return integers and pyarrow.compute.max(pyarrow.compute.abs(column)).as_py() > 2**53


def _read_stata(source: Path) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The numbers, and each column's value labels."""
    with pd.read_stata(source, iterator=True) as reader:
        table = reader.read(convert_categoricals=False)
        sets = reader.value_labels()
        # pandas has no public word on which set of labels belongs to which column.
        names = getattr(reader, "_lbllist", table.columns)
    return table, {column: sets[name] for column, name in zip(table, names, strict=True) if name in sets}


def wide_columns(columns: Iterable[Any], value: str = "") -> dict[Any, str]:
    """The columns named after periods, as 1990, X1990 and rain_1990 are, with each one's period."""
    families: dict[str, dict[Any, str]] = {}
    for column in columns:
        if match := _PERIOD_IN_NAME.fullmatch(label_of(column)):
            families.setdefault(match[1] + match[3], {})[column] = match[2]
    named = [found for stem, found in families.items() if stem.strip("_ .").lower() == value.lower()]
    if value and not named and len(families) > 1:
        raise InputError(f"Columns by period begin with {first_few(families)}. Name one of those in wide=.")
    return named[0] if value and named else max(families.values(), key=len, default={})


def _lengthened(table: pd.DataFrame, name: str, period: str, value: str) -> pd.DataFrame:
    if not (periods := wide_columns(table.columns, value)):
        raise InputError(f"{name} has no columns named after periods, such as 1990 or rain_1990, for wide=.")
    rest = table.drop(columns=list(periods))
    if clash := [column for column in (period, value) if column in rest]:
        raise InputError(f"{name} already has a column {clash[0]!r}. Give other names in wide=.")
    parts = [rest.assign(**{period: label, value: table[column]}) for column, label in periods.items()]
    return pd.concat(parts).dropna(subset=value)
