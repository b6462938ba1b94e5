"""Where rows lie: coordinates, polygons, and places that are joined by a key."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from bayes_misalign.core.arrays import distinct_rows, label_of
from bayes_misalign.core.errors import DataWarning, IdentificationError, InputError, first_few
from bayes_misalign.data.table import Keys, Table, TableLike, column_names

# Coordinates: taking them from a table, checking them, and placing them in Euclidean space.

EARTH_RADIUS_KM = 6371.0088
GEOMETRY = ("geometry_x", "geometry_y")


@dataclass(frozen=True)
class Coordinates:
    """Which columns hold a table's coordinates, and of what kind they are."""

    columns: tuple[str, str]
    geographic: bool
    crs: str | None = None

    @property
    def unit(self) -> str:
        """The unit of distances and ranges."""
        return "km" if self.geographic else "coordinate units"


def geometry_of(table: Table) -> Any:
    """The kept rows' geometry, if the table has one."""
    if getattr(table.source, "active_geometry_name", None) is None:
        return None
    if table.source.crs is None:
        raise InputError(f"The geometry of {table.name} has no CRS. Set one with .set_crs().")
    return table.source.geometry.iloc[table.frame.index]


def add_coordinates(
    table: Table, lonlat: Sequence[str] | None, xy: Sequence[str] | None, like: Coordinates | None = None
) -> Coordinates:
    """Take the coordinates into `table`; `like` gives the stations' as default and as the kind to match."""
    if lonlat is not None and xy is not None:
        raise InputError("Give lonlat or xy, not both.")
    given = lonlat if lonlat is not None else xy
    if given is not None and not (
        isinstance(given, list | tuple | np.ndarray | pd.Index) and len(given) == 2
    ):
        raise InputError(f'Coordinates are two different columns, such as ("lon", "lat"), not {given!r}.')
    names = column_names("Coordinates", None if given is None else list(given))
    if not (names and all(map(table.has, names))) and geometry_of(table) is not None:
        chosen = _add_points(table)
    elif names:
        chosen = Coordinates((names[0], names[1]), lonlat is not None)
    elif like is not None and like.columns != GEOMETRY:
        chosen = Coordinates(like.columns, like.geographic)
    else:
        raise InputError(
            f'Name the coordinates of {table.name}: lonlat=("lon", "lat") for degrees (--lonlat), or '
            'xy=("x", "y") for projected ones (--xy).'
        )
    if like is not None:
        _check_same_system(table, chosen, like)
    try:
        for name in chosen.columns:
            table.add_numbers(name, codes=not chosen.geographic)
    except InputError as error:
        if any(map(table.has, chosen.columns)):
            raise
        raise InputError(f"{error} If the coordinates are in another table, give places= and on=.") from None
    return chosen


def _add_points(table: Table) -> Coordinates:
    geometry = geometry_of(table)
    present = ~(geometry.isna() | geometry.is_empty)
    if (other := present & (geometry.geom_type != "Point")).any():
        raise InputError(f"Rows {table.rows(other)} of {table.name} are not points. Use .centroid first.")
    points = geometry.where(present)
    table.frame[GEOMETRY[0]] = points.x.to_numpy()
    table.frame[GEOMETRY[1]] = points.y.to_numpy()
    return Coordinates(GEOMETRY, bool(geometry.crs.is_geographic), geometry.crs.to_string())


def _check_same_system(table: Table, own: Coordinates, stations: Coordinates) -> None:
    if own.crs and stations.crs and not table.source.crs.equals(stations.crs, ignore_axis_order=True):
        raise InputError(
            f"The stations' CRS is {stations.crs}, but that of {table.name} is {own.crs}. "
            "Bring both into one with .to_crs()."
        )
    if own.geographic != stations.geographic:
        raise InputError(
            f"One of the stations and {table.name} has lon/lat and the other x/y. Use one kind for both."
        )


def checked_positions(table: Table, coordinates: Coordinates) -> np.ndarray:
    """Return the kept rows' coordinates, with longitudes in [-180, 180)."""
    raw = table.frame[list(coordinates.columns)].to_numpy(dtype=float, copy=True)
    first, second = coordinates.columns
    if coordinates.geographic:
        if (outside := ~_could_be_degrees(raw)).any():
            if _could_be_degrees(raw[:, ::-1]).all():
                cause = "Longitude and latitude look swapped: longitude comes first."
            elif outside.mean() < 0.5:
                cause = "Correct them or, if that is a code for unknown, declare it in missing= (--missing)."
            else:
                cause = "They look projected: give them as xy= (--xy)."
            raise InputError(
                f"Columns {first!r} and {second!r} of {table.name} are not degrees in rows "
                f"{table.rows(outside)} ({raw[outside][0, 0]:g}, {raw[outside][0, 1]:g}). {cause}"
            )
        # Rounding, to a tenth of a millimetre, lets 255.1 and -104.9 be the same place.
        raw[:, 0] = (raw[:, 0] + 180) % 360 - 180
        raw = raw.round(9)
        if _look_like_minutes(table.frame[list(coordinates.columns)].to_numpy()[:100_000]):
            table.log.warn(
                f"No fraction in columns {first!r} and {second!r} of {table.name} reaches .60, as if 31.45 "
                "meant 31 degrees 45 minutes. If so, convert them to decimal degrees.",
                DataWarning,
            )
    elif coordinates.crs is None and _look_like_degrees(raw, coordinates.columns):
        table.log.warn(
            f"Columns {first!r} and {second!r} of {table.name} look like degrees but were given as x/y, "
            "which distorts distances. If they are degrees, use lonlat= (--lonlat).",
            DataWarning,
        )
    if (origin := is_remote_origin(raw)).any():
        table.log.warn(
            f"Rows {table.rows(origin)} of {table.name} lie at (0, 0), far from the rest. Surveys mark "
            "unknown places so. They were kept; if their place is unknown, remove them.",
            DataWarning,
        )
    return raw


def _look_like_minutes(raw: np.ndarray) -> bool:
    """Forty distinct fractions of true degrees would all stay under 0.6 once in a billion."""
    wide = np.abs(raw[:, np.ptp(raw, axis=0) > 1])
    fractions = (np.unique(wide) % 1).round(6)
    return bool(len(fractions) >= 40 and len(np.unique(fractions)) >= 15 and fractions.max() < 0.6)


def _could_be_degrees(raw: np.ndarray) -> np.ndarray:
    return (raw[:, 0] >= -180) & (raw[:, 0] <= 360) & (np.abs(raw[:, 1]) <= 90)


def _look_like_degrees(raw: np.ndarray, columns: Sequence[str]) -> bool:
    if not (_could_be_degrees(raw).all() or _could_be_degrees(raw[:, ::-1]).all()):
        return False
    if any(
        re.search(r"(?i)(?<![a-z])(lon|long|lng|lat|longitude|latitude)(?![a-z])", name) for name in columns
    ):
        return True
    # Made-up planar coordinates start near the origin; a region of the globe rarely does.
    away = np.abs(raw).min(axis=0) > 0.5 * np.ptp(raw, axis=0)
    return bool(len(raw) >= 10 and away.any() and (raw % 1 != 0).any())


def is_remote_origin(raw: np.ndarray) -> np.ndarray:
    """Mark the rows at (0, 0) when that is far from all the others."""
    at_origin = (raw[:, 0] == 0) & (raw[:, 1] == 0)
    if not at_origin.any():
        return at_origin
    rest = raw[~at_origin]
    return at_origin & (len(rest) > 2 and np.hypot(*rest.T).min() > np.hypot(*rest.std(axis=0)))


def _on_sphere(raw: np.ndarray) -> np.ndarray:
    lon, lat = np.radians(raw).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


@dataclass(frozen=True)
class Frame:
    """A Euclidean frame around the stations whose first two axes point east and north.

    Degrees become points of a sphere in km, so distances are chords and every family stays valid.
    """

    origin: np.ndarray
    axes: np.ndarray | None

    @classmethod
    def around(cls, raw: np.ndarray, geographic: bool) -> "Frame":
        """Centre a frame on these positions."""
        if not geographic:
            return cls(np.median(raw, axis=0), None)
        x, y, z = np.median(_on_sphere(raw), axis=0)
        lon = np.arctan2(y, x)
        lat = np.arctan2(z, np.hypot(x, y))
        up = _on_sphere(np.degrees([[lon, lat]]))[0]
        east = np.array([-np.sin(lon), np.cos(lon), 0.0])
        return cls(up, np.array([east, np.cross(up, east), up]))

    def unwrapped(self, raw: np.ndarray) -> np.ndarray:
        """Coordinates with longitudes in one piece around the frame's centre, even across 180."""
        if self.axes is None:
            return raw
        centre = np.degrees(np.arctan2(self.origin[1], self.origin[0]))
        return np.column_stack([raw[:, 0] - 360 * np.round((raw[:, 0] - centre) / 360), raw[:, 1]])

    def points(self, raw: np.ndarray) -> np.ndarray:
        """Place coordinates in the frame."""
        if self.axes is None:
            return raw - self.origin
        offsets = EARTH_RADIUS_KM * (_on_sphere(raw) - self.origin)
        # Not a matrix product, whose rounding could part two copies of one place.
        return (offsets[:, None, :] * self.axes).sum(axis=2)


def diameter(points: np.ndarray) -> float:
    """Return the largest distance between points, found by hopping to the farthest one."""
    far = points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmax()]
    for _ in range(3):
        distances = np.linalg.norm(points - far, axis=1)
        far = points[distances.argmax()]
    return float(distances.max())


def _core(points: np.ndarray) -> tuple[np.ndarray, float]:
    """Which points lie in the main cloud, and its radius."""
    distances = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    radius = float(np.quantile(distances, 0.9))
    return distances <= 3 * radius, radius


def warn_of_strays(
    table: Table, raw: np.ndarray, of_row: np.ndarray, stations: np.ndarray, frame: Frame
) -> None:
    """Name the rows that lie farther from the stations' main cloud than that cloud is wide."""
    points = frame.points(stations)
    inside, radius = _core(points)
    gaps = KDTree(points[inside]).query(frame.points(raw))[0]
    if len(points) >= 10 and (far := (gaps > 4 * radius) & ~is_remote_origin(raw)).any():
        table.log.warn(
            f"Rows {table.rows(far[of_row])} of {table.name} lie "
            f"{gaps[far].min():,.0f}{' km' * (frame.axes is not None)} or more from the main body of "
            f"stations, at ({raw[far][0, 0]:g}, {raw[far][0, 1]:g}) and so on. Check their signs and digits; "
            "they were kept.",
            DataWarning,
        )


def check_overlap(
    table: Table, raw: np.ndarray, stations: np.ndarray, frame: Frame, required: bool = True
) -> None:
    """Refuse places that lie far from the stations, naming the slip that would explain it.

    Unless overlap is `required`, far places are only warned of.
    """
    points = frame.points(stations)
    tree = KDTree(points)
    radius = _core(points)[1]
    sample = raw[:: max(1, len(raw) // 2000)]

    def gap(positions: np.ndarray) -> float:
        return float(np.median(tree.query(frame.points(positions))[0]))

    if (found := gap(sample)) <= radius:
        if required and frame.axes is None and 300 * diameter(sample) < radius:
            table.log.warn(
                f"The places in {table.name} span a tiny part of the stations' region. Check that both "
                "tables use one unit, metres or km.",
                DataWarning,
            )
        return
    first, second = ("longitude", "latitude") if frame.axes is not None else ("x", "y")
    slips = {
        f"{first} and {second} are swapped": sample[:, ::-1],
        f"the {first} has lost its sign": sample * [-1, 1],
        f"the {second} has lost its sign": sample * [1, -1],
        "both coordinates have lost their signs": -sample,
    }
    if frame.axes is None:
        slips |= {"the coordinates are in km, not metres,": sample * 1e3}
        slips |= {"the coordinates are in metres, not km,": sample / 1e3}
    cause = min(slips, key=lambda name: gap(slips[name]))
    where = f"The places in {table.name} are a median {found:,.0f} {'km ' * (frame.axes is not None)}"
    error: InputError
    if gap(slips[cause]) < min(radius, found / 3):
        error = InputError(f"{where}from the nearest station. Most likely {cause} in one of the two tables.")
    elif found > 3 * radius and required:
        error = IdentificationError(
            f"{where}from the nearest station, beyond the field's reach, so the slope is not identified. "
            "Check that both tables use one coordinate system."
        )
    else:
        return
    if required:
        raise error
    table.log.warn(str(error), DataWarning)


# Polygons that lie across the edge of the map.


def in_one_piece(shapes: Any) -> Any:
    """Join up the rings whose longitudes jump where they wrap, at 180 or at 0."""
    import shapely

    parts, owner = shapely.get_parts(shapes, return_index=True)
    bounds = shapely.bounds(parts)
    if not (wide := np.flatnonzero(bounds[:, 2] - bounds[:, 0] > 180)).size:
        return shapes

    def unwrapped(corners: np.ndarray) -> np.ndarray:
        jumps = np.abs(np.diff(corners[:, 0]))
        # An edge of a whole turn runs along a pole.
        wraps = (jumps > 180).any() and jumps.max() < 360 - 1e-9
        return np.column_stack([np.unwrap(corners[:, 0], period=360), corners[:, 1]]) if wraps else corners

    parts[wide] = [shapely.transform(part, unwrapped) for part in parts[wide]]
    joined = np.array(shapes, dtype=object)
    for index in np.unique(owner[wide]):
        joined[index] = shapely.multipolygons(parts[owner == index])
    return joined


# Joining a table to another that holds its places.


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
