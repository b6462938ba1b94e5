"""The services' layouts, rebuilt from made-up values."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import quietly

import bayes_misalign as bm

NAN = np.nan
DAYS = [(123, " "), (-9999, " "), (999, "X"), (-15, " ")] + [(-9999, " ")] * 27
DLY = "".join(
    f"USC00000001200002{element}" + "".join(f"{value:5} {flag}6" for value, flag in DAYS) + "\n"
    for element in ("TMAX", "SNOW")
)
FILES = {
    "a.dly": (DLY, "tmax_c", [12.3, NAN, -1.5]),
    "2000.csv": (
        "USC00000001,20000201,PRCP,25,,,7,0700\nUSC00000001,20000202,PRCP,9,,K,7,\n",
        "rain_mm",
        [2.5, NAN],
    ),
    "access.csv": (
        "STATION,DATE,LATITUDE,LONGITUDE,PRCP,PRCP_ATTRIBUTES\nA1,2000-02-01,40.1,-90.2,  "
        '25,",,7"\nA1,2000-02-02,40.1,-90.2,  90,",D,7"\n',
        "rain_mm",
        [2.5, NAN],
    ),
    "standard.csv": (
        "STATION,DATE,PRCP,TMAX\nA1,2000-02-01,0.10,50\nA1,2000-02-02,0.00,32\n",
        "tmax_c",
        [10, 0],
    ),
    "metric.csv": (
        "STATION,DATE,PRCP,TMAX\nA1,2000-02-01,2.5,10.0\nA1,2000-02-02,0.0,1.1\n",
        "rain_mm",
        [2.5, 0],
    ),
    "TG_STAID000012.txt": (
        " SOUID,    DATE,   TG, Q_TG\n7,20000201,   22,    0\n7,20000202,-9999,    9\n7,20000203,  300,    "
        "1\n",
        "tavg_c",
        [2.2, NAN, NAN],
    ),
    "produkt.txt": (
        "STATIONS_ID;MESS_DATUM; RSK; TXK;eor\n  44;20000201;-999;  3.5;eor\n  44;20000202; 1.5;  4.5;eor\n",
        "rain_mm",
        [NAN, 1.5],
    ),
    "epa.csv": (
        "Date,Site ID,Daily Mean PM2.5 "
        "Concentration,UNITS,PERCENT_COMPLETE\n02/01/2000,0601,8.5,ug/m3,100\n02/02/2000,0601,9.5,ug/m3,40\n",
        "concentration",
        [8.5, NAN],
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_units_codes_and_flags_are_applied(name, tmp_path):
    text, column, expected = FILES[name]
    (tmp_path / name).write_text(text)
    table = bm.read_table(tmp_path / name)
    np.testing.assert_allclose(table[column], expected)
    assert any(note.startswith("Read as") for note in table.attrs["notes"])
    assert {"station", "date"} <= set(table.columns.str.lower())


@pytest.mark.parametrize(
    ("text", "station"),
    [
        ("USC00000001  40.5000  -90.2500  219.5 IL SOME PLACE                         HCN\n", "USC00000001"),
        (
            "STAID,STANAME,CN,      LAT,       LON,HGHT\n   12,SOME PLACE,SE,+40:30:00,-090:15:00,  166\n",
            "12",
        ),
        (
            "Stations_id von_datum bis_datum Stationshoehe geoBreite geoLaenge Stationsname Bundesland\n---- "
            "----\n00044 19370101 19860630            478     40.5000  -90.2500 Some Place (Nord)      "
            "Bayern   \n",
            "44",
        ),
    ],
)
def test_station_lists(text, station, tmp_path):
    (tmp_path / "list.txt").write_text(text)
    table = bm.read_table(tmp_path / "list.txt").rename(columns=str.lower)
    assert (str(table["station"].item()), table["lon"].item(), table["lat"].item()) == (station, -90.25, 40.5)


def test_a_folder_is_one_table_without_its_station_list(tmp_path):
    for number in "12":
        (tmp_path / f"{number}.dly").write_text(DLY.replace("USC00000001", f"USC0000000{number}"))
    (tmp_path / "ghcnd-stations.txt").write_text("USC00000001  40.5000  -90.2500  219.5 IL SOME PLACE\n")
    assert bm.read_table(tmp_path)["station"].value_counts().to_dict() == {"USC00000001": 3, "USC00000002": 3}
    (tmp_path / "other.csv").write_text("a,b\n1,2\n")
    with pytest.raises(bm.InputError, match="not one table"):
        bm.read_table(tmp_path)


@pytest.mark.parametrize("layout", ["full", "counted", "indexed"])
def test_cf_time_series_in_each_layout(layout, tmp_path):
    dates, rain = pd.date_range("2001-01-01", "2001-12-31"), np.random.default_rng(0).random((2, 365))
    fixed = {
        "name": ("gauge", ["a", "b"], {"cf_role": "timeseries_id"}),
        "lon": ("gauge", [5.0, 6.0]),
        "lat": ("gauge", [50.0, 51.0]),
    }
    if layout == "full":
        dataset = xr.Dataset(fixed | {"pr": (("gauge", "time"), rain, {"units": "mm"})}, {"time": dates})
    else:
        link = ("gauge", [365, 365], {"sample_dimension": "obs"})
        link = (
            link if layout == "counted" else ("obs", np.repeat([0, 1], 365), {"instance_dimension": "gauge"})
        )
        dataset = xr.Dataset(
            fixed
            | {"pr": ("obs", rain.ravel(), {"units": "mm"}), "time": ("obs", np.tile(dates, 2)), "link": link}
        )
    dataset.to_netcdf(tmp_path / "series.nc", engine="h5netcdf")
    for source in (dataset, tmp_path / "series.nc"):
        found = bm.aggregate(source, {"rain": "pr"})
        np.testing.assert_allclose(found[["lon", "rain"]].T, [[5, 6], rain.sum(axis=1)])
        assert found["station"].tolist() == ["a", "b"] and "pr in mm" in found.attrs["notes"][0]


@pytest.mark.slow
def test_the_services_own_files_get_through(real_data):
    for path in sorted((real_data / "native").iterdir()):
        with quietly():
            table = bm.read_table(path).rename(columns=str.lower)
            assert "station" in table, path.name
            for name, low, high in (
                ("rain_mm", 0, 600),
                ("tmax_c", -40, 50),
                ("tavg_c", -60, 45),
                ("lat", -90, 90),
            ):
                # That example file's own coordinates are random numbers.
                if name in table and path.name != "om-multiple.nc":
                    assert table[name].dropna().between(low, high).all(), path.name
