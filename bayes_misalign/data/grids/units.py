"""A grid in another unit, still unread."""

from typing import Any

import numpy as np

from bayes_misalign.core.errors import InputError, Log
from bayes_misalign.data.grids.axes import map_dimensions
from bayes_misalign.data.grids.steps import Timing
from bayes_misalign.data.grids.values import Values
from bayes_misalign.data.io.codes import Codes
from bayes_misalign.data.units import Conversion, conversion

_OF_THE_OLD_UNIT = ("valid_range", "valid_min", "valid_max", "actual_range")


def converted(array: Any, unit: str, log: Log) -> Any:
    """From the array's own unit, if it states one."""
    import xarray as xr

    name = str(array.name or "value")
    source = str(array.attrs.get("units") or "").strip() or unit
    if (found := conversion(source, unit)) is None:
        raise InputError(f"The grid {name} is in {source!r}, which cannot be converted to {unit}.")
    if found == Conversion():
        return array.assign_attrs(units=unit)
    if (dims := map_dimensions(array)) is None:
        raise InputError(f"The grid {name} does not run over longitude and latitude, or x and y.")
    along = max((dim for dim in array.dims if dim not in dims), key=array.sizes.get, default=None)
    lengths: Any = 1.0
    if found.lengths:
        timing = None if along is None else Timing.of(array.transpose(along, ...), name)
        if timing is None or timing.intervals is None:
            raise InputError(f"The grid {name} is in {source}, and needs dates to become {unit}.")
        lengths = xr.DataArray(timing.days, dims=along)
    others = {dim: 0 for dim in array.dims if dim not in (*dims, along)}
    values = Values.of(array.isel(others).transpose(..., *dims), name, np.ones(1), Codes(None), log)

    def convert(stored: np.ndarray, days: Any) -> np.ndarray:
        uncoded = values.uncoded(stored.astype(float))
        return found(values.meant(uncoded, 1.0), days) if stored.size else uncoded

    lazy = array if array.chunks or isinstance(array.variable._data, np.ndarray) else array.chunk("auto")
    result = xr.apply_ufunc(convert, lazy, lengths, dask="parallelized", output_dtypes=[float]).rename(
        array.name
    )
    result.attrs = {key: own for key, own in array.attrs.items() if key not in _OF_THE_OLD_UNIT} | {
        "units": unit
    }
    result.attrs |= {"cell_methods": "time: sum"} if found.lengths == 1 else {}
    return result
