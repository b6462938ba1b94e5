"""Polygons that lie across the edge of the map."""

from typing import Any

import numpy as np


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
