import tracemalloc

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401
import shapely
import xarray as xr
from exactextract import exact_extract
from hypothesis import given, strategies as st

import bayes_misalign as bm
from bayes_misalign.data.grids import grid as slabs

LONLAT = {"lonlat": ("lon", "lat")}
DAYS = pd.date_range("2000-01-01", "2000-03-31")
LON, LAT = np.arange(-4.75, 5, 0.5), np.arange(40.25, 48, 0.5)
GRID = xr.DataArray(
    np.random.default_rng(0).uniform(0, 30, (len(DAYS), len(LAT), len(LON))).round(1),
    {"time": DAYS, "lat": LAT, "lon": LON},
    name="rain",
)
STILL = GRID.isel(time=0, drop=True)


def sites(seed=0, count=40):
    rng = np.random.default_rng(seed)
    where = {"lon": rng.uniform(-4.9, 4.9, count), "lat": rng.uniform(40.1, 47.9, count)}
    return pd.DataFrame(where | {"date": rng.choice(DAYS, count)}, index=np.arange(count)[::-1])


def nearest(grid, table):
    wanted = {"lon": "lon", "lat": "lat"} | ({"time": "date"} if "time" in grid.dims else {})
    return grid.sel(
        {dim: xr.DataArray(table[name].to_numpy()) for dim, name in wanted.items()}, method="nearest"
    )


def polygons(seed=0):
    rng = np.random.default_rng(seed)
    discs = shapely.buffer(shapely.points(rng.uniform([-3, 42], [3, 46], (8, 2))), rng.uniform(0.1, 1.5, 8))
    discs[0] = shapely.difference(shapely.box(-2, 42, 2.1, 45.3), shapely.box(-1, 43, 0.2, 44))
    discs[1] = shapely.multipolygons([shapely.box(-4, 41, -3.3, 42), shapely.box(3, 46, 4.2, 47.1)])
    return gpd.GeoDataFrame({"id": np.arange(8)}, geometry=discs, crs=4326)


def as_raster(array):
    return array.rename(lon="x", lat="y").sortby("y", ascending=False).rio.write_crs(4326)


LAYOUTS = {
    "as it is": lambda grid: grid,
    "0 to 360": lambda grid: grid.assign_coords(lon=grid["lon"] % 360).sortby("lon"),
    "falling latitudes": lambda grid: grid.sortby("lat", ascending=False),
    "other order and names": lambda grid: grid.transpose("lon", "time", "lat").rename(lon="longitude"),
    "stamped at noon": lambda grid: grid.assign_coords(time=grid["time"] + pd.Timedelta(hours=12)),
    "one level": lambda grid: grid.expand_dims(height=[2]),
    "on Dask": lambda grid: grid.chunk(time=7, lat=5),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@given(seed=st.integers(0, 100))
def test_a_row_gets_its_own_cell_however_the_grid_is_laid_out(layout, seed):
    table = sites(seed)
    found = bm.sample_grid(LAYOUTS[layout](GRID), table, period="date", **LONLAT)
    assert found.index.equals(table.index)
    np.testing.assert_allclose(found, nearest(GRID, table))


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("kind", ["netcdf3", "packed", "zarr", "tiff", "a file a month", "a file a day"])
def test_files_give_the_same_values(kind, tmp_path):
    path, options, table = tmp_path / "grid.nc", {}, sites()
    if kind == "netcdf3":
        GRID.to_netcdf(path, engine="scipy")
    elif kind == "packed":
        packing = {"dtype": "int16", "scale_factor": 0.1, "add_offset": 10.0, "_FillValue": -32000}
        xr.merge([GRID, -GRID.rename("other")]).to_netcdf(path, engine="h5netcdf", encoding={"rain": packing})
        options = {"variable": "rain"}
        with pytest.raises(bm.InputError, match="rain, other"):
            bm.read_grid(path)
    elif kind == "zarr":
        GRID.to_zarr(path := tmp_path / "grid.zarr")
    elif kind == "tiff":
        as_raster(GRID).rio.to_raster(path := tmp_path / "grid.tif")
        options = {"dates": "2000-01-01"}
        with pytest.raises(bm.InputError, match="91 bands without dates"):
            bm.sample_grid(path, table, period="date", **LONLAT)
    elif kind == "a file a month":
        for month, part in GRID.groupby("time.month"):
            part.to_netcdf(tmp_path / f"{9 - month}.nc", engine="h5netcdf")
        path = tmp_path / "*.nc"
    else:
        for day in GRID[:3]:
            as_raster(day.drop_vars("time")).rio.to_raster(
                tmp_path / f"v2.{day['time'].dt.strftime('%Y.%m.%d').item()}.tif"
            )
        path, table = tmp_path, table.assign(date=np.resize(DAYS[:3], len(table)))
    found = bm.sample_grid(bm.read_grid(path, **options), table, period="date", **LONLAT)
    np.testing.assert_allclose(found, nearest(GRID, table), atol=1e-5)


def test_a_projected_grid_is_read_at_degrees():
    x, y = np.arange(-2e5, 1.3e6, 2e4), np.arange(4.3e6, 5.5e6, 2e4)
    grid = xr.DataArray(x + y[:, None] / 1e3, {"y": y, "x": x}).rio.write_crs(32630)
    table = sites()
    moved = gpd.GeoSeries.from_xy(table["lon"], table["lat"], crs=4326).to_crs(32630)
    expected = grid.sel(
        x=xr.DataArray(moved.x.to_numpy()), y=xr.DataArray(moved.y.to_numpy()), method="nearest"
    )
    np.testing.assert_allclose(bm.sample_grid(grid, table, **LONLAT), expected)


@pytest.mark.parametrize("empty", [np.nan, -9999.0])
def test_a_gauge_on_the_coast_takes_the_nearest_cell_with_a_value(empty):
    coast = STILL.where(STILL["lon"] > 0, empty)
    table = pd.DataFrame({"lon": [-0.1, 0.3, -3.0], "lat": 44.3}, index=["coast", "land", "sea"])
    with pytest.warns(bm.DataWarning, match=r"no value for 1 rows.*sea"):
        found = bm.sample_grid(coast, table, **LONLAT)
    np.testing.assert_allclose(found, [*[STILL.sel(lon=0.25, lat=44.25)] * 2, np.nan])
    assert "coast" in found.attrs["notes"][0]


def test_a_site_outside_the_grid_is_named():
    table = pd.DataFrame({"lon": [0.0, 20.0], "lat": 44.3}, index=["here", "Belgrade"])
    with pytest.raises(bm.InputError, match="Rows Belgrade .* outside the grid"):
        bm.sample_grid(STILL, table, **LONLAT)


def test_another_frequency_is_combined_or_shared():
    table = sites().assign(month=lambda t: t["date"].dt.strftime("%Y-%m"))
    starts = table.assign(date=pd.to_datetime(table["month"]))
    for combine in ("mean", "sum"):
        monthly = getattr(GRID.resample(time="MS"), combine)()
        found = bm.sample_grid(GRID, table, period="month", combine=combine, **LONLAT)
        np.testing.assert_allclose(found, nearest(monthly, starts))
    np.testing.assert_allclose(
        bm.sample_grid(monthly, table, period="date", **LONLAT), nearest(monthly, starts)
    )
    with pytest.warns(bm.DataWarning, match="lacks all or much of 2000-03"):
        found = bm.sample_grid(GRID[:70], table, period="month", **LONLAT)
    assert found.isna().equals(table["month"] == "2000-03")


@pytest.mark.parametrize("layout", ["as it is", "0 to 360", "falling latitudes"])
def test_polygon_means_are_those_of_exactextract(layout):
    shapes, holed = polygons(), STILL.where(STILL > 2)
    area = np.cos(np.radians(STILL["lat"])) + 0 * STILL
    expected = exact_extract(
        as_raster(holed), shapes, "weighted_mean", weights=as_raster(area), output="pandas"
    )
    np.testing.assert_allclose(bm.sample_grid(LAYOUTS[layout](holed), shapes), expected.iloc[:, 0], rtol=1e-6)


@pytest.mark.parametrize("size", [0.1, 1.0])
def test_a_raster_weighs_the_cells_as_in_exactextract(size):
    lon, lat = np.arange(-5 + size / 2, 5, size), np.arange(40 + size / 2, 48, size)
    people = xr.DataArray(
        np.random.default_rng(1).exponential(size=(len(lat), len(lon))), {"lat": lat, "lon": lon}
    )
    shapes = polygons()
    # A cell's people are spread evenly over the ground, of which a degree holds less towards the pole.
    spread = (
        people
        if size < 0.5
        else people.sel(lat=LAT, lon=LON, method="nearest").assign_coords(lat=LAT, lon=LON)
    )
    if size > 0.5:
        spread = spread * np.cos(np.radians(LAT))[:, None] / np.cos(np.radians(np.floor(LAT) + 0.5))[:, None]
    expected = exact_extract(
        as_raster(STILL), shapes, "weighted_mean", weights=as_raster(spread), output="pandas"
    )
    np.testing.assert_allclose(
        bm.sample_grid(STILL, shapes, place_weights=people), expected.iloc[:, 0], rtol=1e-5
    )


def test_rows_are_joined_to_polygons_and_a_grid_without_a_period_gives_them_all():
    shapes = polygons()
    every = bm.sample_grid(GRID, shapes.to_crs(3857))
    assert every.columns.equals(DAYS)
    rows = pd.DataFrame({"id": [3, 1, 3], "date": DAYS[[5, 0, 90]]})
    found = bm.sample_grid(GRID, rows, period="date", places=shapes, on="id")
    np.testing.assert_allclose(found, every.to_numpy()[[3, 1, 3], [5, 0, 90]], rtol=1e-5)


def test_a_grid_is_never_read_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(slabs, "SLAB_VALUES", 100_000)
    coords = {"time": DAYS, "lat": np.linspace(40, 48, 200), "lon": np.linspace(-5, 5, 300)}
    grid = xr.DataArray(np.random.default_rng(0).random((91, 200, 300)), coords, name="rain")
    grid.to_netcdf(tmp_path / "big.nc", engine="h5netcdf")
    tracemalloc.start()
    found = bm.sample_grid(tmp_path / "big.nc", sites(), period="date", progressbar=False, **LONLAT)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < grid.nbytes / 5
    in_parallel = bm.sample_grid(
        tmp_path / "big.nc", sites(), period="date", cores=2, progressbar=False, **LONLAT
    )
    assert in_parallel.equals(found)
    np.testing.assert_allclose(found, nearest(grid, sites()))


def test_aggregating_a_grid_equals_aggregating_its_cells_as_gauges():
    days = xr.merge([GRID.rename("tmin"), (GRID + 8).where(GRID != 7).rename("tmax")]).isel(
        lat=[0, 1], lon=[0, 1, 2]
    )
    terms = {"edd": "degree_days(tmin, tmax, 29)", "warm": "mean(tmax)", "days": "bins(tmax, [20, 30])"}
    table = (
        days.to_dataframe()
        .reset_index()
        .assign(station=lambda t: t["lon"].astype(str) + t["lat"].astype(str))
    )
    for options, time in (({"by": "month"}, "time"), ({"season": ("01-10", "02-20")}, "year")):
        expected = bm.aggregate(table, terms, date="time", fill=False, screen="off", **options)
        found = bm.aggregate(days, terms, **options)
        assert list(found.data_vars) == ["edd", "warm", "days_20_30", "days_30_up"]
        assert found["edd"].dims == (time, "lat", "lon")
        period = ["year", "month"] if time == "time" else "year"
        for name in found.data_vars:
            np.testing.assert_allclose(
                bm.sample_grid(found[name], expected, period=period, **LONLAT), expected[name]
            )


def test_valparaisos_grids_give_the_published_values(real_data):
    folder = real_data / "valparaiso"
    table = pd.read_csv(folder / "daily.csv.gz").merge(pd.read_csv(folder / "places.csv"))
    for column, name in (("chirps_mm", "CHIRPS5km.tif"), ("persiann_mm", "PERSIANNcdr5km.tif")):
        grid = bm.read_grid(folder / name, dates=pd.date_range("1983-01-01", periods=243))
        np.testing.assert_allclose(
            bm.sample_grid(grid, table, period="date", **LONLAT), table[column], atol=6e-4
        )
    heights = bm.sample_grid(folder / "ValparaisoDEM5km.tif", table, **LONLAT)
    np.testing.assert_allclose(heights, table["dem_m"], atol=0.051)
