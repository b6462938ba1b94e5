"""What the CF conventions say of a dataset's time and cells, kept on coordinates that its arrays retain.

Bounds have two dimensions, so an array that is taken out of its dataset loses them. They become the
coordinates ``<dimension>_before`` and ``<dimension>_after``: how far a cell or a step, in days, reaches.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from bayes_misalign.data.time.frequencies import month_starts

_DAY = pd.Timedelta(days=1)
_CALENDARS = {"360": "360_day", "365": "noleap", "366": "all_leap"}
_SIDES = ("before", "after")


def reach(array: Any, dim: Any) -> np.ndarray | None:
    """How far each cell or step reaches before and after its coordinate, if that was declared."""
    names = [f"{dim}_{side}" for side in _SIDES]
    return np.array([array[name].values for name in names]) if set(names) <= set(array.coords) else None


def without_reach(array: Any, dim: Any) -> Any:
    """The array, once a dimension has other labels."""
    return array.drop_vars([f"{dim}_{side}" for side in _SIDES], errors="ignore")


def with_reach(dataset: Any, dim: Any, before: Any, after: Any) -> Any:
    """Declare that."""
    sides = zip(_SIDES, (before, after), strict=True)
    return dataset.assign_coords({f"{dim}_{side}": (dim, np.asarray(own, float)) for side, own in sides})


def _real_dates(moments: np.ndarray) -> pd.DatetimeIndex:
    """A model's dates on the real calendar. A month of 30 days is stretched to the real one's length."""
    if moments.dtype.kind == "M":
        return pd.DatetimeIndex(moments)
    years, months, seconds = np.array(
        [
            (own.year, own.month - 1, 86_400 * (own.day - 1) + 3600 * own.hour + 60 * own.minute)
            for own in moments
        ]
    ).T
    first = month_starts(years, months)
    if moments[0].calendar in ("360_day", "all_leap"):
        seconds = seconds * first.days_in_month / np.array([own.daysinmonth for own in moments])
    return first + pd.to_timedelta(np.round(np.asarray(seconds)).astype(int), "s")


def _decoded(values: np.ndarray, attrs: dict[str, Any]) -> np.ndarray:
    """Numbers of days, hours or months since a date, as dates."""
    from xarray.coding.times import decode_cf_datetime

    calendar = str(attrs.get("calendar", "standard")).lower()
    if months := re.match(r"\s*(month|year)s? since (\d+)-(\d+)", attrs["units"]):
        count = np.floor(values.ravel() * (12 if months[1] == "year" else 1) + 1e-6).astype(int)
        return (
            month_starts(np.array(int(months[2])), count + int(months[3]) - 1)
            .to_numpy()
            .reshape(values.shape)
        )
    return decode_cf_datetime(values, attrs["units"], _CALENDARS.get(calendar, calendar))


def _whole_days(start: pd.DatetimeIndex, end: pd.DatetimeIndex) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """A day from 9 to 9 is the date that holds most of it. Some files give a step's last day as its end."""
    if len(start) > 1 and (start[1:] - end[:-1] == _DAY).mean() > 0.5:
        end = end + _DAY
    if (end - start).min() < 0.9 * _DAY:
        return start, end
    return (start + _DAY / 2).floor("D"), (end + _DAY / 2).floor("D")


def _with_steps(dataset: Any, dim: Any, bounds: Any) -> Any:
    """Real dates, each within the interval that its step covers."""
    attrs = dataset[dim].attrs
    moments = dataset[dim].values
    edges = None if bounds is None else bounds.values
    if moments.dtype.kind in "iuf":
        try:
            moments = _decoded(moments, attrs)
            edges = edges if edges is None or edges.dtype.kind not in "iuf" else _decoded(edges, attrs)
        except (ValueError, OverflowError, ImportError):
            # The steps are then bands without dates, which the user can give.
            return dataset.drop_vars(dim)
    stamps = _real_dates(moments)
    stretched = getattr(moments[0], "calendar", None) in ("360_day", "all_leap")
    if edges is None and stretched and len(moments) > 1 and np.diff(moments).min().days == 1:
        days = np.array([own.replace(hour=0, minute=0, second=0) for own in moments])
        edges = np.column_stack([days, days + _DAY.to_pytimedelta()])
    elif edges is None and stretched:
        stamps = stamps.to_period("M").to_timestamp() if stamps.to_period("M").is_unique else stamps
    kept = {key: value for key, value in attrs.items() if key not in ("units", "calendar", "bounds")}
    if edges is None or edges.dtype.kind not in "MO" or pd.isna(edges).any():
        return dataset.assign_coords({dim: (dim, stamps, kept)})
    start, end = (_real_dates(own) for own in np.sort(edges, axis=1).T)
    start, end = (start, end) if stretched else _whole_days(start, end)
    if (end > start).all() and start.is_unique:
        aligned = (end - start).max() <= 31 * _DAY or start.is_quarter_start.all()
        inside = ((stamps >= start) & (stamps < end)).all()
        stamps = start if aligned else stamps if inside else start + (end - start) / 2
        dataset = with_reach(dataset, dim, (stamps - start) / _DAY, (end - stamps) / _DAY)
    return dataset.assign_coords({dim: (dim, stamps, kept)})


def _on_its_own_clock(times: Any) -> Any:
    """Times whose units name a zone, as local ones: a day or a month there is not UTC's. Else None."""
    units = str(times.attrs.get("units") or times.encoding.get("units"))
    if not (zone := re.fullmatch(r"(.* since .*\d:\d\d(?:\.\d+)?) ?([+-])(\d\d?):?(\d\d)?", units.strip())):
        return None
    if times.dtype.kind != "M":
        return type(times)(times.dims, times.values, times.attrs | {"units": zone[1]})
    minutes = int(f"{zone[2]}1") * (60 * int(zone[3]) + int(zone[4] or 0))
    return type(times)(times.dims, times.values + np.timedelta64(minutes, "m"), times.attrs)


def _is_time(coordinate: Any) -> bool:
    counted = " since " in str(coordinate.attrs.get("units", "")) and coordinate.dtype.kind in "iuf"
    return coordinate.dtype.kind == "M" or counted or hasattr(coordinate.to_index(), "calendar")


def interpreted(dataset: Any) -> Any:
    """The dataset with real dates, its bounds as reaches, and any maps of degrees as coordinates."""
    import cf_xarray  # noqa: F401

    bounds = {name: dataset[found[0]] for name, found in dataset.cf.bounds.items() if name in dataset.indexes}
    bounds = {
        dim: own.transpose(dim, ...)
        for dim, own in bounds.items()
        if own.ndim == 2 and own.size == 2 * dataset.sizes[dim]
    }
    dataset = dataset.drop_vars([own.name for own in bounds.values()])
    dataset = dataset.assign_coords(
        {
            name: local
            for name, own in dataset.variables.items()
            if (local := _on_its_own_clock(own)) is not None
        }
    )
    bounds = {
        dim: own if (local := _on_its_own_clock(own.variable)) is None else local
        for dim, own in bounds.items()
    }
    for dim in [dim for dim in dataset.dims if dim in dataset.indexes and dataset.sizes[dim]]:
        plain = dataset[dim].dtype.kind == "M" and dim not in bounds
        if not plain and _is_time(dataset[dim]):
            dataset = _with_steps(dataset, dim, bounds.get(dim))
        elif dim in bounds and dataset[dim].dtype.kind in "iuf":
            before, after = np.sort(bounds[dim].values - dataset[dim].values[:, None], axis=1).T
            if (after > before).all() and (after - before).max() < 180 + 1e9 * (
                "degree" not in str(dataset[dim].attrs)
            ):
                dataset = with_reach(dataset, dim, -before, after)
    return dataset.set_coords([name for name in maps_of_degrees(dataset) if name in dataset.data_vars])


def maps_of_degrees(data: Any) -> list[Any]:
    """The variables that give each cell's longitude or latitude, as a curvilinear grid's do."""
    import cf_xarray  # noqa: F401

    declared = [name for key in ("longitude", "latitude") for name in data.cf.coordinates.get(key, ())]
    variables = getattr(data, "variables", data.coords)
    named = [
        name
        for name in variables
        if re.fullmatch("(?i)(x|nav_)?(lon|long|longitude|lat|latitude)", str(name))
    ]
    return [name for name in dict.fromkeys([*declared, *named]) if data[name].ndim > 1]
