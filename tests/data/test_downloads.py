import pandas as pd
import pytest
from scenes.downloads import dwd_archive, epa_file, summed

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


def test_ghcn_dew_point_in_tenths(tmp_path):
    """GHCN-Daily's dew point and wet bulb are in tenths of a degree, like its maximum."""
    readings = {"TMAX": 251, "ADPT": 183, "AWBT": 204}
    lines = [
        f"USW00000001,2021070{day},{name},{value},,,W,\n"
        for day in (1, 2)
        for name, value in readings.items()
    ]
    (tmp_path / "2021.csv").write_text("".join(lines))
    assert bm.read_table(tmp_path / "2021.csv")[list(readings)].iloc[0].tolist() == pytest.approx(
        [25.1, 18.3, 20.4]
    )


def test_open_meteo_file(tmp_path):
    """The readings of an Open-Meteo file take their own header, not that of the place above them."""
    place = "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation\n"
    place += "50.0,8.0,90.0,0,GMT,GMT\n\n"
    names = [
        "precipitation_sum (mm)",
        *(f"temperature_2m_{kind} (°C)" for kind in ("max", "min", "mean")),
        "rain_sum (mm)",
    ]
    table = pd.DataFrame(dict.fromkeys(names, 2.0), pd.date_range("2021-01-01", periods=60, name="time"))
    (tmp_path / "a.csv").write_text(place + table.to_csv(), encoding="utf-8")
    assert bm.read_table(tmp_path / "a.csv").get("precipitation_sum (mm)", pd.Series([0])).sum() == 120


def test_dwd_archives(tmp_path):
    """A folder of DWD's archives is read from each one's product file, beside which lie only metadata."""
    for station in (44, 73):
        dwd_archive(
            tmp_path / f"tageswerte_KL_{station:05d}_akt.zip",
            station,
            pd.date_range("2021-01-01", "2021-12-31"),
            2,
        )
    assert summed(tmp_path, "rain_mm") == pytest.approx([730])


def test_epa_sites_with_several_monitors(tmp_path):
    """A site's monitors are averaged, however many of the file's sites have several."""
    assert summed(
        epa_file(tmp_path / "a.csv", [2, 1, 1, 1, 1], "PM2.5"), "mean(concentration)"
    ) == pytest.approx([10.5])
    assert summed(
        epa_file(tmp_path / "b.csv", [2, 1, 2, 3], "PM2.5"), "mean(concentration)"
    ) == pytest.approx([10.5])
