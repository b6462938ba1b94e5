"""Joining a table to another that holds its places."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import DataWarning, InputError, first_few
from bayes_misalign.core.labels import distinct_rows, label_of
from bayes_misalign.data.geo.coordinates import Coordinates, add_coordinates
from bayes_misalign.data.tables.table import Keys, Table, TableLike, column_names


def _warn_of_shared_column(
    table: Table, places: Table, key_of_row: np.ndarray, key_of_place: np.ndarray
) -> None:
    """Name a column of both tables that would tell apart the places which a key lumps together."""
    if len(np.unique(key_of_place)) == len(key_of_place):
        return
    geometry = getattr(places.source, "active_geometry_name", None)
    for name in (name for name in places.source.columns if name != geometry and table.has(name)):
        theirs = places.source[name].iloc[places.frame.index].astype(str).map(label_of)
        pairs = set(zip(key_of_place, theirs, strict=True))
        if len(pairs) == len(set(key_of_place)) or theirs.nunique() > len(theirs) / 2:
            continue
        ours = table.source[table.spelling(name)].iloc[table.frame.index].astype(str)
        wanted = {(key, label_of(value)) for key, value in set(zip(key_of_row, ours, strict=True))}
        if len(wanted & pairs) >= 0.9 * len(wanted):
            table.log.warn(
                f"Some keys have several places in {places.name}, which are averaged, though both tables "
                f"have a column {name!r} that tells them apart. If they are different places, add it to on= "
                "(--on).",
                DataWarning,
            )


def join_places(table: Table, places: TableLike, on: Keys | None) -> tuple[np.ndarray, np.ndarray] | None:
    """Let `table` read columns from `places`, and leave in those only the keys that it uses.

    Returns the key of each row of the table's source, and that of each kept row of the places.
    """
    if places is None and on is None:
        return None
    if places is None or on is None:
        raise InputError(
            "places and on go together: a table of places, and the column that both tables share."
        )
    keys = dict(on) if isinstance(on, Mapping) else {name: name for name in column_names("on", on)}
    other = Table(places, "places", table.log, table.missing)
    for own, theirs in keys.items():
        table.add_labels(own)
        other.add_labels(theirs)
    table.drop_missing()
    other.keep(other.groups.notna().all(axis=1).to_numpy())
    codes, labels = table.labels(list(keys), "/".join)
    their_codes, known = other.labels([*keys.values()], "/".join)
    key_of_place = pd.Index(labels).get_indexer(known)[their_codes]
    if absent := sorted(set(labels) - set(known)):
        padded = {label.lstrip("0") for label in known} & {label.lstrip("0") for label in absent}
        raise InputError(
            f"{first_few(keys)} {first_few(map(repr, absent))} of {table.name} (rows "
            f"{table.rows(np.isin(np.array(labels)[codes], absent))}) have no place in {other.name}. "
            + (
                "One table has lost its leading zeros: read the column as text."
                if padded
                else "Add or remove them."
            )
        )
    other.keep(key_of_place >= 0)
    key_of_place = key_of_place[key_of_place >= 0]
    key_of_row = np.zeros(len(table.source), dtype=int)
    key_of_row[table.frame.index] = codes
    _warn_of_shared_column(table, other, codes, key_of_place)
    table.places = other
    table.place_rows = other.frame.index.to_numpy()[np.unique(key_of_place, return_index=True)[1]][key_of_row]
    return key_of_row, key_of_place


def add_station_places(
    table: Table, places: TableLike, on: Keys | None, lonlat: Sequence[str] | None, xy: Sequence[str] | None
) -> Coordinates:
    """Take the stations' coordinates, from their own table or from one with a single place for each."""
    if (keys := join_places(table, places, on)) is None or (other := table.places) is None:
        return add_coordinates(table, lonlat, xy)
    coordinates = add_coordinates(other, lonlat, xy)
    raw = other.frame[list(coordinates.columns)].to_numpy()
    # A gauge without coordinates gets missing ones, and is then dropped and counted with all such rows.
    placed = np.isfinite(raw).all(axis=1)
    other.keep(placed)
    raw = raw[placed]
    keys = (keys[0], keys[1][placed])
    first = distinct_rows(np.column_stack([keys[1], raw]))[0]
    if (moved := np.bincount(keys[1][first])[keys[1]] > 1).any():
        raise InputError(
            f"Rows {other.rows(moved)} of {other.name} give one station several places. Keep one row for "
            "each, or join on more columns."
        )
    for name, column in zip(coordinates.columns, raw[first].T, strict=True):
        table.frame[name] = pd.Series(column, keys[1][first]).reindex(keys[0][table.frame.index]).to_numpy()
    return coordinates
