"""Polygon means on a daily grid that is larger than the memory used, and beside xagg."""

import tempfile
from pathlib import Path

import geopandas as gpd
import h5netcdf
import numpy as np
import shapely
import xarray as xr
from threadpoolctl import threadpool_limits
from timing import QUIET, peak_gigabytes, seconds

import bayes_misalign as bm

LON, LAT = np.arange(-124.95, -65, 0.1), np.arange(22.05, 52, 0.1)


def write_grid(path, days):
    """Tenth-of-a-degree cells over a continent: 0.72 MB a day."""
    rng = np.random.default_rng(1)
    with h5netcdf.File(path, "w") as file:
        file.dimensions = {"time": days, "lat": len(LAT), "lon": len(LON)}
        for name, values in (("time", np.arange(days)), ("lat", LAT), ("lon", LON)):
            file.create_variable(name, (name,), data=values)
        file["time"].attrs["units"] = "days since 2000-01-01"
        rain = file.create_variable("rain", ("time", "lat", "lon"), "f4")
        for start in range(0, days, 50):
            rain[start : start + 50] = rng.random((min(50, days - start), len(LAT), len(LON)), dtype="f4")


def counties(count=3_000):
    region = shapely.box(-123, 24, -67, 50)
    seeds = shapely.multipoints(np.random.default_rng(2).uniform([-123, 24], [-67, 50], (count, 2)))
    shapes = shapely.intersection(
        shapely.get_parts(shapely.voronoi_polygons(seeds, extend_to=region)), region
    )
    return gpd.GeoDataFrame({"id": np.arange(count)}, geometry=shapely.segmentize(shapes, 0.05), crs=4326)


def four_gigabytes(_):
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        write_grid(path := Path(folder) / "rain.nc", 5_600)
        shapes = counties()
        elapsed = seconds(lambda: bm.sample_grid(path, shapes, **QUIET))[0]
        return {
            "grid (GB)": path.stat().st_size / 1e9,
            "time (s)": elapsed,
            "peak memory (GB)": peak_gigabytes(),
        }


def against_xagg(_):
    """One year, since xagg holds the grid in memory, with its fastest backend."""
    import xagg

    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        write_grid(path := Path(folder) / "rain.nc", 365)
        shapes = counties()

        def theirs():
            with xagg.set_options(silent=True), xr.open_dataset(path) as grid:
                overlaps = xagg.pixel_overlaps(grid, shapes.copy())
                return xagg.aggregate(grid, overlaps, impl="numba").to_dataset()["rain"]

        ours, found = seconds(lambda: bm.sample_grid(path, shapes, **QUIET))
        peer, expected = seconds(theirs)
    gap = np.abs(found.to_numpy() - expected.transpose(..., "time").to_numpy()).max()
    return {"ours (s)": ours, "xagg (s)": peer, "largest difference": float(gap)}
