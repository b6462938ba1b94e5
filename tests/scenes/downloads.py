"""Files laid out as the weather services write them, and small studies on them."""

import zipfile

import numpy as np
import pandas as pd
import xarray as xr

import bayes_misalign as bm

LONLAT = {"lonlat": ("lon", "lat")}


def flat_grid(values, times, name, dim="time", **attrs):
    """Three by three cells that share each step's value."""
    cells = np.asarray(values, float)[:, None, None] * np.ones((1, 3, 3))
    coords = {dim: times, "lat": [12.0, 11.0, 10.0], "lon": [20.0, 21.0, 22.0]}
    return xr.DataArray(cells, coords, (dim, "lat", "lon"), name, attrs)


def cds_file(path, values, times, name="tp", units="m", step_type="accum", stream="oper", spacing=0.25):
    """A netCDF file laid out as the Climate Data Store has written them since late 2024."""
    attrs = {"units": units, "GRIB_units": units, "GRIB_shortName": name, "standard_name": "unknown"}
    attrs |= {"GRIB_paramId": {"tp": 228, "t2m": 167}[name], "GRIB_iDirectionIncrementInDegrees": spacing}
    attrs |= {"GRIB_stepType": step_type} if step_type else {}
    grid = flat_grid(values, times, name, "valid_time", **attrs).rename(lat="latitude", lon="longitude")
    steps = spacing * np.array([-1, 0, 1])
    grid = grid.assign_coords(latitude=11 - steps, longitude=21 + steps, number=0)
    dataset = grid.assign_coords(expver=("valid_time", ["0001"] * len(times))).to_dataset()
    dataset.attrs = {"GRIB_centre": "ecmf", "history": f'via cfgrib with {{"stream": ["{stream}"]}}'}
    dataset.to_netcdf(path, engine="h5netcdf")
    return path


def running_totals(hourly):
    """Hourly amounts, stamped from 00:00 on, as totals that start anew after each midnight's stamp."""
    return pd.Series(hourly).groupby((np.arange(len(hourly)) + 23) // 24).cumsum().to_numpy()


def at_centre(grid, periods, **options):
    rows = pd.DataFrame({"lon": 21.0, "lat": 11.0, "when": periods})
    return bm.sample_grid(grid, rows, period="when", progressbar=False, **LONLAT, **options).tolist()


def summed(source, term, **options):
    """A term's periods, in the middle cell of a grid or at the first of some gauges."""
    found = bm.aggregate(source, {"sum": term}, progressbar=False, **options)
    if isinstance(found, xr.Dataset):
        return found["sum"].values[:, 1, 1].tolist()
    return found.loc[found["station"] == found["station"].iloc[0], "sum"].tolist()


def refusal(call):
    """The message with which a call is refused, or an empty one."""
    try:
        call()
    except bm.InputError as error:
        return str(error)
    return ""


def station_series(path, days, **variables):
    """Three gauges as a CF time series; each variable is its daily values and its unit."""
    data = {
        name: (("station", "time"), np.tile(values, (3, 1)), {"units": unit})
        for name, (values, unit) in variables.items()
    }
    coords = {"station": ("station", ["a", "b", "c"], {"cf_role": "timeseries_id"}), "time": days}
    coords |= {"lon": ("station", [5.0, 5.4, 5.9]), "lat": ("station", [45.0, 45.5, 45.1])}
    xr.Dataset(data, coords, {"featureType": "timeSeries"}).to_netcdf(path, engine="h5netcdf")
    return path


def seasonal_study(seed, months, lowest, curvature):
    """Gauges that read all year, deaths in some months, and the share of them that is truly attributable."""
    rng = np.random.default_rng(seed)
    days = pd.date_range("2001-01-01", "2001-12-31")
    places = pd.DataFrame({"lon": rng.uniform(0, 2, 20), "lat": rng.uniform(50, 52, 20)})
    apart = np.hypot(*(places.to_numpy()[:, None] - places.to_numpy()[None]).T)
    local = (np.linalg.cholesky(np.exp(-apart / 1.5)) @ rng.normal(size=(20, 365))).T
    shared = 12 - 9 * np.cos(2 * np.pi * np.arange(1, 366) / 365) + rng.normal(0, 2, 365)
    gauges = pd.DataFrame({"date": days}).merge(places, how="cross")
    gauges["heat"] = (local + shared[:, None]).ravel()
    towns = gauges[gauges["date"].dt.month.isin(months)].copy()
    risk = curvature * (towns.pop("heat") - lowest) ** 2
    towns["deaths"] = rng.poisson(20 * np.exp(risk))
    towns["town"] = towns.groupby("lon").ngroup()
    towns["lon"] += 0.01
    return gauges, towns, np.average(1 - np.exp(-risk), weights=towns["deaths"])


def heat_field(gauges):
    known = {"fixed": {"sill": 1.0, "range": 130.0}, "nugget": False, "lasting": False}
    return bm.fit_field("heat ~ 1", gauges, period="date", **LONLAT, **known)


def attributed_share(term, gauges, towns):
    field = heat_field(gauges)
    study = bm.Study(f"deaths ~ {term} | town", towns, field)
    fit = bm.krige_and_regress(study, family="poisson", se="quasi")
    return bm.attributable(fit, study, "heat")["share"].item()


def panel(seed, places, years):
    """An outcome in each cell and year of an exact grid x, with a slope of 1."""
    rng = np.random.default_rng(seed)
    axes = {"year": 1991 + np.arange(years), "lat": 40.0 + np.arange(places // 2), "lon": [-100.0, -99.0]}
    grid = xr.DataArray(rng.normal(size=(years, places // 2, 2)), axes, name="x")
    rows = grid.to_dataframe().reset_index()
    rows["place"] = rows.groupby(["lat", "lon"]).ngroup()
    rows["y"] = rows.pop("x") + rng.normal(size=len(rows))
    return rows, bm.grid_field(grid)


def two_way(formula, rows, field):
    return bm.krige_and_regress(bm.Study(formula, rows, field), se="cluster", cluster=["place", "year"])


def one_town(seed, count):
    """Daily deaths in one town, with its heat, and the grid that the heat comes from."""
    rng = np.random.default_rng(seed)
    days = pd.date_range("2001-01-01", periods=count)
    heat = rng.normal(15, 4, count)
    rows = pd.DataFrame({"date": days, "lon": 21.0, "lat": 11.0, "own": heat})
    rows["deaths"] = rng.poisson(10 * np.exp(0.01 * heat))
    rows["stratum"] = days.strftime("%Y-%m-%a")
    return rows, flat_grid(heat, days, "heat", "date")


def conditional_poisson_error(rows, outcome, stratum):
    """The slope's standard error from the likelihood that conditions on each stratum's total."""
    group = pd.factorize(rows[stratum])[0]
    x, y = rows["own"].to_numpy(), rows[outcome].to_numpy(float)
    slope = 0.0
    for _ in range(25):
        mean = np.exp(slope * x)
        mean *= (np.bincount(group, y) / np.bincount(group, mean))[group]
        centred = x - (np.bincount(group, mean * x) / np.bincount(group, mean))[group]
        information = mean @ centred**2
        slope += (y - mean) @ centred / information
    return information**-0.5


def projected_file(path, origin, **mapping):
    """A grid in km whose value is its distance east of the projection's centre; the origin is in km too."""
    axis = np.arange(-600.0, 601, 10)
    coords = {
        name: (name, axis + origin, {"units": "km", "standard_name": f"projection_{name}_coordinate"})
        for name in "xy"
    }
    east = (("y", "x"), np.tile(axis, (len(axis), 1)), {"grid_mapping": "crs"})
    crs = ((), 0, mapping | {"false_easting": origin, "false_northing": origin})
    xr.Dataset({"east": east, "crs": crs}, coords).to_netcdf(path, engine="h5netcdf")
    return path


def two_mappings(code, west, south, grid_mapping):
    """A projected grid of its own eastings in km, whose dataset also describes its longitudes' datum."""
    import pyproj

    x, y = west + 1e4 * np.arange(20), south + 1e4 * np.arange(20)
    lon, lat = pyproj.Transformer.from_crs(code, 4326, always_xy=True).transform(*np.meshgrid(x, y))
    variables = {"datum": ((), 0, pyproj.CRS(4326).to_cf()), "plane": ((), 0, pyproj.CRS(code).to_cf())}
    variables["east"] = (("y", "x"), np.tile(x / 1e3, (20, 1)), {"grid_mapping": grid_mapping})
    coords = {"x": x, "y": y, "lon": (("y", "x"), lon), "lat": (("y", "x"), lat)}
    return xr.Dataset(variables, coords), pd.DataFrame({"lon": [lon[10, 10]], "lat": [lat[10, 10]]})


def with_zone(path, dates, zone):
    """Steps numbered from 0, at local midnights of a zone that the time's units state."""
    grid = flat_grid(np.arange(len(dates)), (dates - dates[0]).days, "rain", units="mm")
    grid["time"].attrs["units"] = f"days since {dates[0]:%Y-%m-%d} 00:00:00 {zone}"
    grid.to_netcdf(path, engine="h5netcdf")
    return path


def dekads(year):
    months = pd.date_range(f"{year}-01-01", periods=12, freq="MS")
    return pd.DatetimeIndex([month + pd.Timedelta(days=day) for month in months for day in (0, 10, 20)])


def dwd_archive(path, station, days, rain):
    rows = "".join(f"{station:>11};{day:%Y%m%d};    3;{rain:6.1f};  12.0;   3.0;eor\n" for day in days)
    with zipfile.ZipFile(path, "w") as archive:
        name = f"produkt_klima_tag_{days[0]:%Y%m%d}_{days[-1]:%Y%m%d}_{station:05d}.txt"
        archive.writestr(name, "STATIONS_ID;MESS_DATUM;QN_4; RSK; TXK; TNK;eor\n" + rows)
        archive.writestr(
            f"Metadaten_Geographie_{station:05d}.txt", f"Stations_id;Stationshoehe\n{station};40\n"
        )
    return path


def epa_file(path, monitors, pollutant):
    """A year of the EPA's daily file. A site's first monitor reads 10, its second 11, and so on."""
    days = pd.date_range("2021-01-01", "2021-12-31").strftime("%m/%d/%Y")
    parts = [
        pd.DataFrame(
            {"Date": days, "Source": "AQS", "Site ID": f"0100100{site}0", "POC": monitor + 1}
        ).assign(
            **{f"Daily Mean {pollutant} Concentration": 10.0 + monitor, "Units": "ug/m3 LC"},
            **{"Percent Complete": 100.0, "Site Latitude": 33 + site / 9, "Site Longitude": -87 + site / 7},
        )
        for site, count in enumerate(monitors)
        for monitor in range(count)
    ]
    pd.concat(parts).to_csv(path, index=False)
    return path


def demo_study():
    farms, gauges = (table.query("year < 1982") for table in bm.demo_data(raw=True))
    field = bm.fit_field("rain ~ 1", gauges, period="year", **LONLAT)
    return bm.Study("crop ~ rain | farm + year", farms, field), farms
