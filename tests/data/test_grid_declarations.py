from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scenes.sources import (
    DAYS,
    MONTHS,
    at_points,
    cell_totals,
    check,
    counted_in,
    grid,
    netcdf,
    parts_of_months,
    sampled,
    tiffs,
    with_time_bounds,
)

import bayes_misalign as bm

pytestmark = [
    pytest.mark.usefixtures("in_an_empty_folder"),
    pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning"),
]


def test_files_numbered_without_leading_zeros():
    dates, wanted = DAYS[:12], 1 + np.arange(12)
    padded = tiffs("padded", [f"day_{number:02d}.tif" for number in wanted])
    check(lambda: sampled(bm.read_grid(padded, dates="2001-01-01"), dates), wanted)
    plain = tiffs("plain", [f"day_{number}.tif" for number in wanted])
    check(lambda: sampled(bm.read_grid(plain, dates="2001-01-01"), dates), wanted)


def test_files_named_after_their_months():
    dates, wanted = MONTHS[:12], 1 + np.arange(12)
    names = [f"rain_{month[:3].lower()}.tif" for month in dates.month_name()]
    tiffs("rain", names)
    check(lambda: sampled(bm.read_grid([f"rain/{name}" for name in names], dates="2001-01"), dates), wanted)
    check(lambda: sampled(bm.read_grid("rain/*.tif", dates="2001-01"), dates), wanted)


def test_files_dated_day_first():
    dates, wanted = DAYS[25:37], 1 + np.arange(12)
    year_first = tiffs("a", [f"rain_{date:%Y%m%d}.tif" for date in dates])
    check(lambda: sampled(bm.read_grid(year_first, dates=dates), dates), wanted)
    day_first = tiffs("b", [f"rain_{date:%d-%m-%Y}.tif" for date in dates])
    check(lambda: sampled(bm.read_grid(day_first, dates=dates), dates), wanted)


def test_first_date_given_for_dated_files_with_one_absent():
    dates, wanted = DAYS[:8].delete(3), 1 + np.arange(7)
    folder = tiffs("rain", [f"rain.{date:%Y.%m.%d}.tif" for date in dates])
    check(lambda: sampled(bm.read_grid(folder), dates), wanted)
    check(lambda: sampled(bm.read_grid(folder, dates="2001-01-01"), dates[:6]), wanted[:6])


def test_months_stamped_at_the_end_of_their_bounds():
    ends = MONTHS + pd.offsets.MonthBegin()

    def march_and_april(stamps):
        data = grid(1 + np.arange(24), stamps, cell_methods="time: sum").to_dataset()
        return sampled(netcdf(with_time_bounds(data, MONTHS, ends), f"{stamps[0]:%m}.nc"), MONTHS[2:4])

    check(lambda: march_and_april(MONTHS), [3, 4])
    check(lambda: march_and_april(ends), [3, 4])


def test_days_stamped_at_the_midnight_that_ends_them():
    ends = DAYS + pd.Timedelta(days=1)
    storm = np.where(DAYS == "2001-03-31", 80, 0)

    def march_and_april(stamps):
        data = grid(storm, stamps, cell_methods="time: sum").to_dataset()
        return cell_totals(netcdf(with_time_bounds(data, DAYS, ends), f"{stamps[0]:%d}.nc"), by="month")[2:4]

    check(lambda: march_and_april(DAYS), [80, 0])
    check(lambda: march_and_april(ends), [80, 0])


def test_coordinates_at_the_corners_of_their_bounds():
    west, south = np.arange(4.0), np.arange(10.0, 13.0)

    def at_three_points(offset):
        data = xr.Dataset({"height": (("lat", "lon"), np.tile(100 * west, (3, 1)))})
        data["lon_bnds"] = ("lon", "nv"), np.column_stack([west, west + 1])
        data["lat_bnds"] = ("lat", "nv"), np.column_stack([south, south + 1])
        data["lon"] = "lon", west + offset, {"bounds": "lon_bnds"}
        data["lat"] = "lat", south + offset, {"bounds": "lat_bnds"}
        return at_points(netcdf(data, f"{offset}.nc"), [0.8, 1.8, 2.2], 11.2)

    check(lambda: at_three_points(0.5), [0, 100, 200])
    check(lambda: at_three_points(0.0), [0, 100, 200])


def test_values_outside_the_valid_range():
    cover = np.where(DAYS.day == 9, 250, 40)
    declared = netcdf(grid(cover, DAYS, "cover", missing_value=250.0), "declared.nc")
    check(lambda: cell_totals(declared, "mean(cover)"), [40])
    ranged = netcdf(grid(cover, DAYS, "cover", valid_range=[0.0, 100.0]))
    check(lambda: cell_totals(ranged, "mean(cover)"), [40])


def test_curvilinear_grid_with_numbered_rows_and_columns():
    row, column = np.mgrid[:30, :30]
    lon, lat = 5 + 0.2 * column - 0.05 * row, 8 + 0.2 * row + 0.05 * column
    places = {"lon": (("y", "x"), lon, {"units": "degrees_east"})}
    places["lat"] = ("y", "x"), lat, {"units": "degrees_north"}
    bare = xr.Dataset({"height": (("y", "x"), 100.0 * row + column)}, places)
    numbered = bare.assign_coords(x=np.arange(30), y=np.arange(30))
    for name, grid_of in (("bare.nc", bare), ("numbered.nc", numbered)):
        with pytest.raises(bm.InputError, match="curvilinear"):
            at_points(netcdf(grid_of, name), lon[10, :2], lat[10, :2])


def test_rotated_pole_whose_axes_are_in_degrees_east_and_north():
    import pyproj

    pole = {"grid_mapping_name": "rotated_latitude_longitude"}
    pole |= {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    axis = np.arange(-5, 5.1, 0.5)
    unrotate = pyproj.Transformer.from_crs(pyproj.CRS.from_cf(pole), 4326, always_xy=True)
    lon, lat = unrotate.transform(*np.meshgrid(axis, axis))

    def at_one_cell(east, north):
        data = xr.Dataset({"height": (("rlat", "rlon"), lon + lat, {"grid_mapping": "pole"})})
        data["pole"] = (), 0, pole
        data["rlon"] = "rlon", axis, {"standard_name": "grid_longitude", "units": east}
        data["rlat"] = "rlat", axis, {"standard_name": "grid_latitude", "units": north}
        data = data.assign_coords(lon=(("rlat", "rlon"), lon), lat=(("rlat", "rlon"), lat))
        return at_points(netcdf(data, f"{east}.nc"), [lon[5, 7]], [lat[5, 7]])

    wanted = [lon[5, 7] + lat[5, 7]]
    check(lambda: at_one_cell("degrees", "degrees"), wanted)
    check(lambda: at_one_cell("degrees_east", "degrees_north"), wanted)


def test_degree_days_from_a_grid_in_kelvins():

    def degree_days(zero, units):
        low = netcdf(grid(zero + 12, DAYS, "tasmin", units=units), f"low{zero:.0f}.nc")
        high = netcdf(grid(zero + 24, DAYS, "tasmax", units=units), f"high{zero:.0f}.nc")
        return cell_totals({"tmin_c": low, "tmax_c": high}, "degree_days(tmin_c, tmax_c, 10, 29)")

    check(lambda: degree_days(0, "degC"), [8 * 365])
    check(lambda: degree_days(273.15, "K"), [8 * 365])


def test_dry_days_from_a_grid_in_metres():
    rain = np.where(DAYS.day <= 10, 8.0, 0.0)
    check(lambda: cell_totals({"rain_mm": grid(rain, DAYS, "tp", units="mm")}, "rain_mm < 1"), [245])
    metres = {"rain_mm": grid(rain / 1000, DAYS, "tp", units="m")}
    check(lambda: cell_totals(metres, "rain_mm < 1"), [245])


def test_monthly_means_in_millimetres_a_day():
    totals = grid(2 * MONTHS.days_in_month, MONTHS, "precip", units="mm", cell_methods="time: sum")
    check(lambda: cell_totals({"rain_mm": totals}), [730, 730])
    rates = grid(2, MONTHS, "precip", units="mm/day", cell_methods="time: mean")
    check(lambda: cell_totals({"rain_mm": rates}), [730, 730])


def test_unit_that_changes_between_a_grids_files():

    def two_years(folder, second, units):
        Path(folder).mkdir()
        netcdf(grid(2, DAYS, "precip", units="mm"), f"{folder}/2001.nc")
        netcdf(grid(second, DAYS + pd.DateOffset(years=1), "precip", units=units), f"{folder}/2002.nc")
        return sampled(bm.read_grid(folder), [2001, 2002], combine="sum")

    check(lambda: two_years("alike", 2, "mm"), [730, 730])
    check(lambda: two_years("mixed", 0.002, "m"), [730, 730])


def test_calendar_without_leap_days():
    dates = ["2004-02-27", "2004-02-28", "2004-03-01"]
    ordinary = counted_in("days since 2004-01-01", "standard", np.arange(90))
    check(lambda: sampled(ordinary, dates), [58, 59, 61])
    model = counted_in("days since 2004-01-01", "noleap", np.arange(90))
    check(lambda: sampled(model, dates), [58, 59, 60])


def test_months_of_a_calendar_of_360_days():
    path = counted_in("days since 2001-01-01", "360_day", 15 + 30 * np.arange(24))
    check(lambda: sampled(path, ["2001-02", "2001-03", "2002-12"]), [2, 3, 24])


def test_time_counted_in_months():
    path = counted_in("months since 1960-01-01", "360", 492.5 + np.arange(24))
    months = ["2001-02", "2001-03", "2002-12"]
    check(lambda: sampled(bm.read_grid(path, dates="2001-01"), months), [2, 3, 24])


def test_hours_counted_from_the_year_one():
    path = counted_in("hours since 1-1-1 00:00:0.0", "standard", 17_067_072.0 + 24 * np.arange(10))
    check(lambda: sampled(path, ["1948-01-02", "1948-01-03", "1948-01-04"]), [2, 3, 4])


def test_months_from_six_pentads_each():
    months = ["2001-01", "2001-02", "2001-03"]
    check(lambda: sampled(grid(20, parts_of_months(1, 11, 21)), months, combine="sum"), [60, 60, 60])
    pentads = grid(10, parts_of_months(1, 6, 11, 16, 21, 26))
    check(lambda: sampled(pentads, months, combine="sum"), [60, 60, 60], within=0.04)


def test_years_aggregated_from_pentads():
    pentads = grid(10, parts_of_months(1, 6, 11, 16, 21, 26))
    check(lambda: cell_totals(pentads), [720, 720], within=0.02)


def test_dekads_stamped_at_their_middles():
    months, starts = ["2001-01", "2001-02", "2001-03"], parts_of_months(1, 11, 21)
    ends = starts[1:].append(pd.DatetimeIndex(["2003-01-01"]))

    def totals(stamps):
        data = with_time_bounds(grid(20, stamps).to_dataset(), starts, ends)
        data.time.encoding["units"] = "hours since 2000-01-01"
        return sampled(netcdf(data, f"{stamps[0]:%d}.nc"), months, combine="sum")

    check(lambda: totals(starts), [60, 60, 60])
    check(lambda: totals(starts + (ends - starts) / 2), [60, 60, 60])
