import zipfile

import numpy as np
import pandas as pd
import pytest
from scenes.downloads import (
    at_centre,
    cds_file,
    refusal,
    running_totals,
    summed,
)

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


def test_era5_monthly_means_of_rain(tmp_path):
    """ERA5's monthly means of rain are metres a day, so 2 mm a day makes 730 mm a year."""
    stamps = pd.date_range("2001-01-01 06:00", periods=24, freq="MS")
    path = cds_file(tmp_path / "tp.nc", np.full(24, 0.002), stamps, step_type="avgad", stream="moda")
    assert summed({"rain_mm": path}, "rain_mm") == pytest.approx([730, 730])


def test_era5_land_running_totals(tmp_path):
    """ERA5-Land's hours hold the total since midnight, so half a millimetre an hour makes 12 mm a day."""
    hours = pd.date_range("2001-03-01", periods=24 * 10 + 1, freq="h")
    totals = running_totals(np.r_[0.012, np.full(240, 0.0005)])
    grid = bm.read_grid(cds_file(tmp_path / "tp.nc", totals, hours, spacing=0.1), units="mm")
    assert at_centre(grid, ["2001-03-04"], combine="sum") == pytest.approx([12])


def test_era5_hour_that_ends_at_midnight(tmp_path):
    """ERA5 stamps an hour's rain at its end, so that of 00:00 fell on the day before."""
    hours = pd.date_range("2001-03-01", periods=24 * 5, freq="h")
    rain = 0.003 * (hours == "2001-03-01 14:00") + 0.01 * (hours == "2001-03-03 00:00")
    grid = bm.read_grid(cds_file(tmp_path / "tp.nc", rain, hours), units="mm")
    assert at_centre(grid, ["2001-03-02", "2001-03-03"], combine="sum") == pytest.approx([10, 0])


def test_era5_rain_of_some_hours_only(tmp_path):
    """One hour's rain from each month cannot be summed to a year's, and is refused."""
    stamps = pd.date_range("2001-01-01 12:00", periods=24, freq="MS")
    path = cds_file(tmp_path / "tp.nc", np.linspace(0, 0.0004, 24), stamps)
    assert "only some hours" in refusal(lambda: summed({"rain_mm": path}, "rain_mm"))


def test_era5_monthly_files_stamped_at_different_hours(tmp_path):
    """One download's monthly rain, stamped 06:00, and temperature, stamped 00:00, are of the same months."""
    months = pd.date_range("2001-01-01", periods=12, freq="MS")
    rain = cds_file(
        tmp_path / "a.nc", np.full(12, 0.002), months + pd.Timedelta(hours=6), "tp", "m", "avgad", "moda"
    )
    heat = cds_file(tmp_path / "b.nc", np.full(12, 293.15), months, "t2m", "K", "avgua", "moda")
    grids, terms = {"rain_mm": rain, "temp_c": heat}, {"rain": "rain_mm", "heat": "mean(temp_c)"}
    assert bm.aggregate(grids, terms, progressbar=False)["heat"].values[0, 1, 1] == pytest.approx(20)


def test_cds_download_that_is_an_archive(tmp_path):
    """The Climate Data Store's zip of netCDF files is a grid, also under the name download.nc."""
    months = pd.date_range("2001-01-01", periods=12, freq="MS")
    with zipfile.ZipFile(tmp_path / "download.nc", "w") as archive:
        for name, unit, kind, value in (("t2m", "K", "avgua", 290.0), ("tp", "m", "avgad", 0.002)):
            part = cds_file(tmp_path / f"{name}.nc", np.full(12, value), months, name, unit, kind, "moda")
            archive.write(part, f"data_stream-moda_stepType-{kind}.nc")
    assert at_centre(bm.read_grid(tmp_path / "download.nc", variable="t2m"), ["2001-05"]) == [290]
