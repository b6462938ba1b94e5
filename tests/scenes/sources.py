"""Daily files and gridded products as people report them, rebuilt from synthetic values."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from helpers import quietly

import bayes_misalign as bm

LONLAT = ("lon", "lat")


LON, LAT = np.arange(-104, -102.9, 0.25), np.arange(38, 39.1, 0.25)


DAYS = pd.date_range("2001-01-01", "2001-12-31")


MONTHS = pd.date_range("2001-01-01", "2002-12-01", freq="MS")


def check(action, wanted, within=1e-6):
    """The wanted values, to a share `within`."""
    with quietly():
        found = action()
    assert np.shape(found) == np.shape(wanted)
    np.testing.assert_allclose(found, wanted, rtol=within, atol=1e-6)


def correlated(points, rng, count, reach_km=150):
    """Draws of a unit field, one in each row."""
    km = points * [111 * np.cos(np.radians(points[:, 1].mean())), 111]
    correlation = np.exp(-np.linalg.norm(km[:, None] - km, axis=2) / reach_km)
    factor = np.linalg.cholesky(correlation + 1e-9 * np.eye(len(km)))
    return (factor @ rng.normal(size=(len(km), count))).T


def network(gauges=12, first=2001, last=2002, reach_km=150):
    """Clean daily readings, of which half are dry."""
    rng = np.random.default_rng(0)
    points = rng.uniform([-104, 38], [-103, 39], (gauges, 2)).round(3)
    dates = pd.date_range(f"{first}-01-01", f"{last}-12-31")
    rain = 4 * correlated(points, rng, len(dates), reach_km).clip(0) ** 2
    normal = 22 - 8 * np.cos(2 * np.pi * dates.day_of_year.to_numpy() / 365)
    heat = normal[:, None] + 3 * correlated(points, rng, len(dates))
    lon, lat = np.tile(points, (len(dates), 1)).T
    station = np.tile(1 + np.arange(gauges), len(dates))
    keys = pd.DataFrame({"station": station, "date": dates.repeat(gauges), "lon": lon, "lat": lat})
    return keys.assign(rain_mm=rain.ravel().round(1), tmax_c=heat.ravel().round(1))


def by_month(days):
    month = days.date.dt.to_period("M").dt.to_timestamp()
    return days.groupby(["station", "lon", "lat", month]).rain_mm.sum().round(1).reset_index()


def some(table, share, seed=1):
    """A random share of the rows."""
    return np.random.default_rng(seed).random(len(table)) < share


def coded(table, rows, code):
    return table.assign(rain_mm=table.rain_mm.mask(rows, code))


def aggregate(readings, term="rain_mm", **options):
    return bm.aggregate(readings, {"value": term}, progressbar=False, **options)


def mean_total(readings, **options):
    return aggregate(readings, **options)["value"].mean()


def true_totals_of_first_gauge(days):
    own = days[days.station == 1]
    return own.groupby(own.date.dt.year).rain_mm.sum().to_numpy()


def noaa(days, **columns):
    """The keys of a table of NOAA's, and some columns."""
    keys = {"STATION": days.station.map("USC{:08d}".format), "DATE": days.date.dt.strftime("%Y-%m-%d")}
    return pd.DataFrame(keys | columns)


def saved(table, **options):
    table.to_csv("table.csv", index=False, **options)
    return "table.csv"


def column_of(path, name):
    """A column that reading a service's file adds. If it is left out, the notes stand for a refusal."""
    table = bm.read_table(path)
    if name not in table:
        raise bm.InputError(" ".join(table.attrs["notes"]))
    return table[name].to_numpy(float)


def grid(values, time, name="rain_mm", **attrs):
    """A grid whose cells all have the same series."""
    series = np.broadcast_to(np.asarray(values, dtype=float), len(time))
    cells = series[:, None, None] * np.ones((len(LAT), len(LON)))
    return xr.DataArray(cells, {"time": time, "lat": LAT, "lon": LON}, ("time", "lat", "lon"), name, attrs)


def netcdf(data, path="grid.nc"):
    data.to_netcdf(path, engine="h5netcdf")
    return path


def with_time_bounds(data, starts, ends):
    data = data.assign(time_bnds=(("time", "nv"), np.column_stack([starts, ends])))
    data.time.attrs["bounds"] = "time_bnds"
    data.time.encoding["units"] = "days since 2000-01-01"
    return data


def counted_in(units, calendar, times):
    """A file with a plain numeric time, whose steps hold 1, 2, 3 and so on."""
    data = grid(1 + np.arange(len(times)), times).to_dataset()
    data.time.attrs.update(units=units, calendar=calendar)
    return netcdf(data, f"{calendar}.nc")


def tiffs(folder, names):
    """Files of one band, which hold 1, 2, 3 and so on in the order of `names`."""
    import rioxarray  # noqa: F401

    Path(folder).mkdir()
    for value, name in enumerate(names, 1):
        band = xr.DataArray(np.full((len(LAT), len(LON)), float(value)), {"y": LAT[::-1], "x": LON})
        with warnings.catch_warnings(action="ignore", category=PendingDeprecationWarning):
            band.rio.write_crs(4326).rio.to_raster(Path(folder, name))
    return folder


def sampled(source, periods, **options):
    """A grid at one place, in some periods."""
    sites = pd.DataFrame({"lon": -103.5, "lat": 38.5, "t": periods})
    return bm.sample_grid(source, sites, lonlat=LONLAT, period="t", progressbar=False, **options).to_numpy()


def at_points(source, lon, lat):
    sites = pd.DataFrame({"lon": lon, "lat": lat})
    return bm.sample_grid(source, sites, lonlat=LONLAT, progressbar=False).to_numpy()


def cell_totals(source, term="rain_mm", **options):
    """One cell's value in each period."""
    return aggregate(source, term, **options)["value"].to_numpy()[:, 0, 0]


def slopes(farms, gauges, formula="crop ~ value | farm + year", field="value ~ 1", **options):
    fitted = bm.fit_field(field, gauges, lonlat=LONLAT, period="year", progressbar=False, **options)
    result = bm.krige_and_regress(bm.Study(formula, farms, fitted))
    return result.summary()["estimate"].to_numpy()


def yearly_panel(product_error):
    """Farms, noisy gauges, and a product with a smooth error of some size. The true slope is 1."""
    rng, years = np.random.default_rng(0), 2001 + np.arange(8)
    lon, lat = -103.875 + np.arange(12) / 4, 38.125 + np.arange(12) / 4
    cells = np.array([(x, y) for y in lat for x in lon])
    true = 50 + 10 * correlated(cells, rng, len(years))
    seen = true + product_error * correlated(cells, rng, len(years))
    product = xr.DataArray(seen.reshape(-1, 12, 12), {"year": years, "lat": lat, "lon": lon})
    cell = np.tile(np.arange(len(cells)), len(years))
    keys = {"farm": cell, "year": years.repeat(len(cells)), "lon": cells[cell, 0], "lat": cells[cell, 1]}
    rows = pd.DataFrame(keys).assign(seen=seen.ravel())
    gauged = np.isin(cell, rng.choice(len(cells), 60, replace=False))
    gauges = rows.assign(value=true.ravel() + 2 * rng.normal(size=len(rows)))[gauged]
    farms = rows.assign(crop=true.ravel() + rng.normal(size=len(rows)))[~gauged]
    return farms, gauges.rename(columns={"farm": "station"}), product


def winter_panel(readings, season):
    """Gauges' totals over New Year, and farms by the year of their harvest. The true slope is 1."""
    totals = aggregate(readings, season=season)
    gauges, farms = totals[totals.station <= 30], totals[totals.station > 30]
    farms = farms.rename(columns={"station": "farm", "value": "crop"})
    return farms[["farm", "year", "lon", "lat", "crop"]], gauges


def findings_of_a_unit(days, term):
    with quietly():
        table = aggregate(days, term)
    return [problem for problem in bm.screening(table).problem if "unit" in problem]


def ecad(path, title, days, element="RR", staid=False):
    """One gauge's series in tenths, blended from two sources. Its older layout has no column STAID."""
    column = {"RR": "rain_mm", "TX": "tmax_c"}[element]
    source = np.where(days.date.dt.year == 2001, 101, 102)
    table = pd.DataFrame({"STAID": 77, "SOUID": source, "DATE": days.date.dt.strftime("%Y%m%d")})
    table[element] = (10 * days[column]).round().astype(int)
    table[f"Q_{element}"] = 0
    table = table if staid else table.drop(columns="STAID")
    Path(path).write_text("\n".join([*title, "", table.to_csv(index=False)]))
    return path


def parts_of_months(*first_days):
    return pd.DatetimeIndex([month.replace(day=day) for month in MONTHS for day in first_days])


def totals_of_first_gauge(readings):
    table = aggregate(readings)
    return table[table.station == table.station.min()]["value"].to_numpy()
