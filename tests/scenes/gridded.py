"""A small world whose heat is known in every cell."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy.ndimage import gaussian_filter

CELLS = 500_000 + 1_000 * np.arange(0.5, 16)
CRS = 32633


def smooth_maps(rng, count, width=2.0, side=16):
    """Standard normal maps, correlated over about `width` cells."""
    margin = int(4 * width) + 1
    maps = gaussian_filter(rng.normal(size=(count, side + 2 * margin, side + 2 * margin)), (0, width, width))
    return maps[:, margin:-margin, margin:-margin] * 2 * np.sqrt(np.pi) * width


def heat_grid(days=40, seed=0):
    rng = np.random.default_rng(seed)
    values = 20 + 3 * rng.normal(size=(days, 1, 1)) + 2 * smooth_maps(rng, days)
    coords = {"time": pd.date_range("2001-06-01", periods=days), "y": CELLS, "x": CELLS}
    return xr.DataArray(values, coords, name="heat")


def visits(grid, places=30, seed=1):
    """Every place on every day, with its cell's heat in the column `true`."""
    rng = np.random.default_rng(seed)
    sites = pd.DataFrame(rng.uniform(CELLS[0] - 400, CELLS[-1] + 400, (places, 2)), columns=["x", "y"])
    table = sites.assign(place=range(places)).merge(pd.DataFrame({"date": grid["time"]}), how="cross")
    wanted = {
        dim: xr.DataArray(table[name].to_numpy()) for dim, name in (("x", "x"), ("y", "y"), ("time", "date"))
    }
    return table.assign(true=grid.sel(wanted, method="nearest").values, noise=rng.normal(size=len(table)))


def districts(count=12, seed=2):
    rng = np.random.default_rng(seed)
    centres = shapely.points(rng.uniform(CELLS[3], CELLS[-4], (count, 2)))
    return gpd.GeoDataFrame(
        {"place": range(count)}, geometry=shapely.buffer(centres, rng.uniform(300, 2500, count)), crs=CRS
    )


def covered(shape):
    """The area of each cell that a shape covers, (north, east), by plain geometry."""
    east, north = np.meshgrid(CELLS, CELLS)
    return shapely.area(
        shapely.intersection(shapely.box(east - 500, north - 500, east + 500, north + 500), shape)
    )
