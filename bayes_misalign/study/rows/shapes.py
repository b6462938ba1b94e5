"""Polygons and displaced sites as weighted points."""

from typing import Any

import numpy as np
from scipy.special import roots_legendre

from bayes_misalign.data.geo.coordinates import EARTH_RADIUS_KM
from bayes_misalign.data.geo.polygons import in_one_piece

KM_PER_DEGREE = EARTH_RADIUS_KM * np.pi / 180
_FEWEST_CUTS = 3
_MOST_CUTS = 16
_ANGLES = 8


def _cut(
    parts: np.ndarray, owner: np.ndarray, spacing: float, geographic: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The pieces, and the part of each."""
    import shapely

    bounds = shapely.bounds(parts)
    sides = bounds[:, 2:] - bounds[:, :2]
    wanted = np.ceil(3 * np.sqrt(sides.prod(axis=1)) * (0.85 * KM_PER_DEGREE if geographic else 1) / spacing)
    share = shapely.area(parts) / np.bincount(owner, shapely.area(parts))[owner]
    cuts = np.clip(wanted, np.where(share > 0.02, _FEWEST_CUTS, 1), _MOST_CUTS).astype(int)
    part = np.repeat(np.arange(len(parts)), cuts**2)
    cell = np.column_stack(np.divmod(np.arange(len(part)) - np.searchsorted(part, part), cuts[part]))
    size = sides[part] / cuts[part, None]
    corner = bounds[part, :2] + cell * size
    return shapely.intersection(parts[part], shapely.box(*corner.T, *(corner + size).T)), part


def polygon_points(
    shapes: Any, spacing: float | None, geographic: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Cut each part along a grid a third of the stations' spacing wide, or finer, if there are stations.

    Returns each piece's centroid, its area, the position of its shape, and the piece itself.
    """
    import shapely

    shapes = in_one_piece(shapes) if geographic else shapes
    parts, owner = shapely.get_parts(shapely.make_valid(shapes, method="structure"), return_index=True)
    real = shapely.area(parts) > 0
    parts = parts[real]
    owner = owner[real]
    pieces, part = (
        (parts, np.arange(len(parts))) if spacing is None else _cut(parts, owner, spacing, geographic)
    )
    real = shapely.area(pieces) > 0
    raw = shapely.get_coordinates(shapely.centroid(pieces[real]))
    area = shapely.area(pieces[real])
    return raw, area * (np.cos(np.radians(raw[:, 1])) if geographic else 1), owner[part[real]], pieces[real]


def displaced_points(
    raw: np.ndarray, radius: np.ndarray, geographic: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where a site may truly be, if it was moved in a uniform direction by a uniform distance up to `radius`.

    Returns the points, their weights, and the position of the site of each.
    """
    nodes, weights = roots_legendre(3)
    angles = 2 * np.pi * (np.arange(_ANGLES) + np.arange(3)[:, None] / 3) / _ANGLES
    steps = ((nodes[:, None, None] + 1) / 2 * np.stack([np.cos(angles), np.sin(angles)], axis=2)).reshape(
        -1, 2
    )
    owner = np.repeat(np.arange(len(raw)), np.where(radius > 0, len(steps), 1))
    which = np.arange(len(owner)) - np.searchsorted(owner, owner)
    moves = radius[owner, None] * steps[which]
    if geographic:
        moves /= KM_PER_DEGREE * np.column_stack([np.cos(np.radians(raw[owner, 1])), np.ones(len(owner))])
    shares = np.where(radius[owner] > 0, np.repeat(weights / 2 / _ANGLES, _ANGLES)[which], 1.0)
    return raw[owner] + moves, shares, owner
