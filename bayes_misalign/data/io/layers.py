"""Files of places. GDAL picks its driver by content, and some drivers open other files or addresses."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_misalign.core.errors import InputError, first_few
from bayes_misalign.core.options import check_choice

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
