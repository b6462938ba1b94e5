import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scenes.downloads import (
    LONLAT,
    at_centre,
    dekads,
    flat_grid,
    projected_file,
    refusal,
    station_series,
    summed,
    two_mappings,
    with_zone,
)

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


def test_degree_days_from_gauges_in_kelvins(tmp_path):
    """Thresholds in Celsius on gauges that are declared in kelvins are refused, as they are on a grid."""
    days = pd.date_range("2001-01-01", "2001-12-31")
    low = 283.15 + np.sin(np.arange(365))
    path = station_series(tmp_path / "s.nc", days, tasmin=(low, "K"), tasmax=(low + 10, "K"))
    assert "kelvin" in refusal(lambda: summed(path, "degree_days(tasmin, tasmax, 10, 29)"))


def test_sum_of_a_rate_at_gauges(tmp_path):
    """A rate of rain at gauges is summed to millimetres, as it is on a grid."""
    days = pd.date_range("2001-01-01", "2001-12-31")
    rate = np.full(365, 2 / 86_400)
    assert summed(flat_grid(rate, days, "pr", units="kg m-2 s-1"), "pr") == pytest.approx([730])
    assert summed(station_series(tmp_path / "s.nc", days, pr=(rate, "kg m-2 s-1")), "pr") == pytest.approx(
        [730]
    )


def test_degree_days_from_monthly_means():
    """Degree days need days: monthly means are refused, and not each counted as one day."""
    months = pd.date_range("2001-01-01", periods=24, freq="MS")
    grids = {
        name: flat_grid(np.full(24, value), months, name, units="degC", cell_methods="time: mean")
        for name, value in (("tmin_c", 20), ("tmax_c", 30))
    }
    assert "each day's minimum" in refusal(lambda: summed(grids, "degree_days(tmin_c, tmax_c, 10)"))


def test_millimetres_a_dekad():
    """A dekad's total in mm/dekad is its total, whether it has 8, 10 or 11 days."""
    grid = flat_grid(np.full(36, 10), dekads(2001), "precip", units="mm/dekad")
    assert summed(grid, "precip", by="month")[:3] == pytest.approx([30, 30, 30])


def test_false_easting_in_kilometres(tmp_path):
    """A false easting is in the unit of the projection's coordinates."""
    mapping = {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": [46.0, 49.0]}
    mapping |= {"longitude_of_central_meridian": 13.0, "latitude_of_projection_origin": 47.5}
    centre = pd.DataFrame({"lon": [13.0], "lat": [47.5]})
    assert bm.sample_grid(projected_file(tmp_path / "a.nc", 0.0, **mapping), centre, **LONLAT).item() == 0
    assert bm.sample_grid(projected_file(tmp_path / "b.nc", 400.0, **mapping), centre, **LONLAT).item() == 0


def test_months_in_a_zone_east_of_greenwich(tmp_path):
    """A month stamped at its first local midnight is that month, though in UTC it is still the one before."""
    months = pd.date_range("2001-01-01", periods=24, freq="MS")
    assert at_centre(with_zone(tmp_path / "a.nc", months, "+00:00"), ["2001-03", "2001-04"]) == [2, 3]
    assert at_centre(with_zone(tmp_path / "b.nc", months, "+10:00"), ["2001-03", "2001-04"]) == [2, 3]


def test_grid_with_two_mappings(tmp_path):
    """Of two grid mappings, that which the variable gives for x and y places its cells."""
    dataset, site = two_mappings(27700, 3e5, 2e5, "plane: x y datum: lat lon")
    dataset.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    assert bm.sample_grid(tmp_path / "a.nc", site, **LONLAT).item() == 400


def test_terrain_below_the_sea():
    """A grid called terrain is no rain, so a cell below the sea keeps its height."""
    heights = np.where(np.arange(9).reshape(3, 3) == 4, -4.0, 10.0)
    grid = xr.DataArray(heights, {"lat": [10.0, 11, 12], "lon": [20.0, 21, 22]}, attrs={"units": "m"})
    site = pd.DataFrame({"lon": [21.0], "lat": [11.0]})
    assert bm.sample_grid(grid.rename("height"), site, **LONLAT).item() == -4
    assert bm.sample_grid(grid.rename("terrain"), site, **LONLAT).item() == -4
