import numpy as np
import pandas as pd
import pytest
from scenes.sources import (
    aggregate,
    check,
    column_of,
    ecad,
    mean_total,
    network,
    noaa,
    saved,
    some,
    totals_of_first_gauge,
    true_totals_of_first_gauge,
)

pytestmark = [
    pytest.mark.usefixtures("in_an_empty_folder"),
    pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning"),
]


def test_noaa_tenths_saved_again_with_a_decimal_point():
    days = network(gauges=1)
    days.loc[3, "rain_mm"] = np.nan
    table = noaa(days, PRCP=(10 * days.rain_mm).round())
    check(lambda: column_of(saved(table, float_format="%.0f"), "rain_mm"), days.rain_mm)
    check(lambda: column_of(saved(table), "rain_mm"), days.rain_mm)


def test_noaa_temperatures_in_tenths_without_rain():
    days = network(gauges=1)
    heat, rain = (10 * days.tmax_c).round().astype(int), (10 * days.rain_mm).round().astype(int)
    check(lambda: column_of(saved(noaa(days, TMAX=heat, PRCP=rain)), "tmax_c"), days.tmax_c)
    check(lambda: column_of(saved(noaa(days, TMAX=heat)), "tmax_c"), days.tmax_c)


def test_noaa_millimetres_saved_with_two_decimals():
    days = network(gauges=1)
    table = noaa(days, PRCP=days.rain_mm, TMAX=days.tmax_c)
    check(lambda: column_of(saved(table, float_format="%.1f"), "rain_mm"), days.rain_mm)
    two_decimals = saved(table, float_format="%.2f")
    check(lambda: column_of(two_decimals, "rain_mm"), days.rain_mm)


def test_noaa_code_among_inches():
    days = network()
    inches, gaps = (days.rain_mm / 25.4).map("{:.2f}".format), some(days, 0.05)

    def mean_with(code):
        table = noaa(days, LATITUDE=days.lat, LONGITUDE=days.lon, PRCP=inches.mask(gaps, code))
        return mean_total(saved(table), missing=[-9999])

    check(lambda: mean_with(""), mean_total(days), within=0.02)
    check(lambda: mean_with("-9999"), mean_total(days), within=0.02)


def test_code_of_noaas_summary_of_the_day():
    days = network(gauges=1)
    inches, gaps = (days.rain_mm / 25.4).round(2), some(days, 0.05)

    def rain_with(code):
        own = {"TEMP": 60.5, "PRCP": inches.mask(gaps, code), "PRCP_ATTRIBUTES": "G", "FRSHTT": "000000"}
        table = noaa(days, LATITUDE=days.lat, LONGITUDE=days.lon, **own).assign(STATION="72000099999")
        return column_of(saved(table), "rain_mm")

    check(lambda: rain_with(np.nan), 25.4 * inches.mask(gaps))
    check(lambda: rain_with(99.99), 25.4 * inches.mask(gaps))


def test_noaa_totals_of_several_days():
    days = network(reach_km=30)
    first = days[days.station == 1]
    two_days = first.rain_mm.rolling(2).sum().round(1)
    late = two_days[(two_days > 10) & (first.date.dt.day % 2 == 0)]
    table = noaa(days, LATITUDE=days.lat, LONGITUDE=days.lon, PRCP=days.rain_mm)
    wanted = true_totals_of_first_gauge(days)
    check(lambda: totals_of_first_gauge(saved(table)), wanted)
    table.loc[late.index, "PRCP"] = np.nan
    table.loc[late.index - 12, "PRCP"] = np.nan
    table["MDPR"] = late
    table["DAPR"] = pd.Series("2", late.index)
    check(lambda: totals_of_first_gauge(saved(table)), wanted, within=0.02)


def test_noaa_zeros_that_are_only_presumed():
    days = network()
    unread = some(days, 0.3)

    def mean_with(flags):
        rain = {"PRCP": days.rain_mm.mask(unread, 0), "PRCP_ATTRIBUTES": np.where(unread, flags, ",,0")}
        return mean_total(saved(noaa(days, LATITUDE=days.lat, LONGITUDE=days.lon, **rain)))

    check(lambda: mean_with(",S,0"), mean_total(days), within=0.03)
    check(lambda: mean_with("P,,0"), mean_total(days), within=0.03)


def test_noaa_quality_flags_in_a_column_of_their_own():
    days = network()
    failed = some(days, 0.003)
    table = noaa(days, LATITUDE=days.lat, LONGITUDE=days.lon, PRCP=days.rain_mm.mask(failed, 150))
    newer = table.assign(PRCP_ATTRIBUTES=np.where(failed, ",O,0", ",,0"))
    check(lambda: mean_total(saved(newer)), mean_total(days), within=0.02)
    flags = {"Measurement Flag": " ", "Quality Flag": np.where(failed, "O", " "), "Source Flag": "0"}
    check(lambda: mean_total(saved(table.assign(**flags))), mean_total(days), within=0.02)


def test_ecad_series_of_four_columns_under_a_citation():
    days = network(gauges=1)
    title = ["A DAILY SERIES", "Author, A. and others, 2002. A title", "A Journal, 12, 100-110."]
    wanted = true_totals_of_first_gauge(days)
    check(lambda: totals_of_first_gauge(ecad("RR_STAID000077.txt", title, days, staid=True)), wanted)
    check(lambda: totals_of_first_gauge(ecad("RR_STAID000077.txt", title, days)), wanted)


def test_ecad_blended_series_in_a_renamed_file():
    days = network(gauges=1)
    title = ["A DAILY SERIES", "Blended series of the station Town (STAID: 77)"]

    def gauges_in(name):
        return aggregate(ecad(name, title, days)).station.nunique()

    check(lambda: gauges_in("RR_STAID000077.txt"), 1)
    check(lambda: gauges_in("town.txt"), 1)
