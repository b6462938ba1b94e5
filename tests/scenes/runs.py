"""Small panels, and work that runs in a child so that it can be stopped or capped."""

import os
import signal
import time
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from scipy.ndimage import gaussian_filter

import bayes_misalign as bm
from bayes_misalign.cli.main import main

FIT = ["fit", "farms.csv", "gauges.csv", "--field", "rain ~ 1", "--xy", "x", "z", "--period", "year"]


FIT += ["--method", "krige", "--formula"]


def grid_panel(periods=14, side=6, seed=0, daily=False):
    """A grid of heat, and a town in each cell; `h` is the town's own heat."""
    rng = np.random.default_rng(seed)
    shape = (periods, side, side)
    values = 20 + rng.normal(0, 2, (periods, 1, 1)) + 6 * gaussian_filter(rng.normal(size=shape), (0, 1, 1))
    times = (
        {"date": pd.date_range("2001-01-01", periods=periods)}
        if daily
        else {"year": 2000 + np.arange(periods)}
    )
    grid = xr.DataArray(
        values, times | {"lat": 50 + np.arange(side) / 4, "lon": np.arange(side) / 4}, name="heat"
    )
    rows = grid.to_dataframe("h").reset_index().assign(town=np.tile(np.arange(side**2), periods))
    rows["y"] = rows["h"] + rng.normal(size=len(rows))
    rows["deaths"] = rng.poisson(50 * np.exp(0.04 * np.maximum(rows["h"] - 20, 0)))
    return grid, rows


def gauge_panel(periods=12, count=30, seed=0):
    """Gauges of rain, and as many farms; `true` is the farm's own rain."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 100, (2 * count, 2))
    root = np.linalg.cholesky(
        np.exp(-np.hypot(*(points[:, None] - points).T) / 40) + 1e-9 * np.eye(2 * count)
    )
    rain = 20 + rng.normal(0, 1, (periods, 1)) + 3 * (root @ rng.normal(size=(2 * count, periods))).T
    table = pd.DataFrame(np.tile(points, (periods, 1)), columns=["x", "z"])
    table = table.assign(year=np.repeat(2000 + np.arange(periods), 2 * count), rain=rain.ravel())
    table["farm"] = np.tile(np.arange(2 * count), periods)
    farms = table[table["farm"] < count].rename(columns={"rain": "true"}).reset_index(drop=True)
    farms["y"] = farms["true"] + rng.normal(size=len(farms))
    farms["count"] = rng.poisson(10 * np.exp(0.1 * (farms["true"] - 20)))
    return table[table["farm"] >= count].drop(columns="farm"), farms


def field_of(gauges, formula="rain ~ 1"):
    return bm.fit_field(formula, gauges, xy=("x", "z"), period="year")


def fitted(formula, rows, field, family="gaussian", **options):
    study = bm.Study(formula, rows, field, **options)
    return bm.krige_and_regress(study, family=family), study


def total(table):
    return table["estimate"].iloc[0]


def squares(side, periods):
    """Polygons that tile ten degrees square, and daily outcomes in them."""
    edges = np.linspace(0, 10, side + 1)
    boxes = [
        shapely.box(edges[i], 40 + edges[j], edges[i + 1], 40 + edges[j + 1])
        for i in range(side)
        for j in range(side)
    ]
    places = gpd.GeoDataFrame({"id": range(side**2)}, geometry=boxes, crs=4326)
    rows = places[["id"]].merge(
        pd.DataFrame({"date": pd.date_range("2001-01-01", periods=periods)}), how="cross"
    )
    return places, rows.assign(y=np.random.default_rng(1).normal(size=len(rows)))


def over_squares(values):
    centres = (np.arange(values.shape[-1]) + 0.5) * 10 / values.shape[-1]
    axes = {"date": pd.date_range("2001-01-01", periods=len(values)), "lat": 40 + centres, "lon": centres}
    return bm.grid_field(xr.DataArray(values, axes, name="heat"), progressbar=False)


def start(work):
    """Run `work` in a child. Its exit status is 0, the command's, or that of the kind of error."""
    if pid := os.fork():
        return pid
    status = 0
    try:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        work()
    except SystemExit as stop:
        status = stop.code or 0
    except BaseException as error:
        status = 71 if isinstance(error, bm.SizeLimitError) else 72 if isinstance(error, MemoryError) else 73
    os._exit(status)


def ending(pid):
    status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    return {71: "SizeLimitError", 72: "MemoryError", 73: "another error"}.get(status, status)


def within(megabytes, work):
    """How `work` ends when it may take this much more memory."""

    def capped():
        import resource

        limit = int(Path("/proc/self/statm").read_text().split()[0]) * 4096 + megabytes * 10**6
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
        work()

    return ending(start(capped))


def signalled(work, folder, how):
    """Start `work`, and signal it once it has kept two runs in `folder`."""
    pid, began = start(work), time.time()
    while sum(path.read_text().count("\n") for path in Path(folder).glob("*.jsonl")) < 3:
        assert time.time() - began < 60
        time.sleep(0.005)
    os.kill(pid, how)
    return pid


def command(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(list(arguments))
    return stop.value.code or 0
