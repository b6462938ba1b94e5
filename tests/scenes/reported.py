"""Inputs that people report, rebuilt from synthetic values. Tests check a clean twin first."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayes_misalign as bm

TWO_WAY = "crop ~ rain | farm + t"

LAGGED = "crop ~ lag(rain, 1) | farm"


def correlated(points, rng, count):
    """Draws of a unit field with a range of 150 km, one in each row."""
    km = points * [111 * np.cos(np.radians(points[:, 1].mean())), 111]
    correlation = np.exp(-np.linalg.norm(km[:, None] - km, axis=2) / 150)
    factor = np.linalg.cholesky(correlation + 1e-9 * np.eye(len(km)))
    return (factor @ rng.normal(size=(len(km), count))).T


def panel(periods=6, gauges=50, farms=50, seed=0, mean=50, sd=10, lasting=0, nugget=0):
    """Farms and gauges. The crop has a slope of 1 on `true`; `before` is the period before's rain."""
    rng = np.random.default_rng(seed)
    points = rng.uniform([-104, 38], [-101, 41], (gauges + farms, 2)).round(4)
    draws = correlated(points, rng, periods + 1)
    rain = mean + sd * draws[1:] + lasting * draws[0]

    def table(key, part, **columns):
        lon, lat = np.tile(points[part], (periods, 1)).T
        t, number = np.divmod(np.arange(len(lon)), len(points[part]))
        flat = {name: values[:, part].ravel() for name, values in columns.items()}
        return pd.DataFrame({key: number, "t": t, "lon": lon, "lat": lat} | flat)

    readings = table("station", slice(gauges), rain=rain + nugget * rng.normal(size=rain.shape))
    noise = rng.normal(size=rain.shape)
    rows = table("farm", slice(gauges, None), true=rain, before=np.roll(rain, 1, axis=0), noise=noise)
    return rows.assign(crop=rows.true + rows.noise), readings


def showers():
    """A panel in which about a third of the readings are zero, and a wet day adds 2 to the crop."""
    farms, gauges = panel(8, seed=2, mean=1.2, sd=2)
    true = (farms.true.clip(lower=0) ** 2).round(1)
    gauges = gauges.assign(rain=(gauges.rain.clip(lower=0) ** 2).round(1))
    return farms.assign(true=true, crop=2 * (true > 0) + farms.noise / 2), gauges


def counties(west, south):
    """Thirty-six square counties, their outcomes, and 50 gauges."""
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    rng, periods = np.random.default_rng(0), 5
    corners = np.array([(west + i / 2, south + j / 2) for i in range(6) for j in range(6)])
    sites = rng.uniform([west, south], [west + 3, south + 3], (50, 2))
    inside = (corners[:, None] + (np.indices((3, 3)).reshape(2, 9).T + 0.5) / 6).reshape(-1, 2)
    rain = 50 + 10 * correlated(np.vstack([sites, inside]), rng, periods)
    lon, lat = np.tile(sites, (periods, 1)).T
    t = np.repeat(np.arange(periods), 50)
    gauges = pd.DataFrame({"t": t, "lon": (lon + 180) % 360 - 180, "lat": lat, "rain": rain[:, :50].ravel()})
    t, farm = np.divmod(np.arange(36 * periods), 36)
    crop = rain[:, 50:].reshape(periods, 36, 9).mean(axis=2).ravel() + rng.normal(size=len(t)) / 2
    shapes = shapely.box(*corners.T, *(corners + 0.5).T)
    places = geopandas.GeoDataFrame({"farm": np.arange(36)}, geometry=shapes, crs=4326)
    return pd.DataFrame({"farm": farm, "t": t, "crop": crop}), gauges, places


def study(farms, gauges, formula=TWO_WAY, field="rain ~ 1", period="t", **options):
    return bm.Study(
        formula, farms, bm.fit_field(field, gauges, lonlat=("lon", "lat"), period=period), **options
    )


def fit(*arguments, family="gaussian", **options):
    return bm.krige_and_regress(study(*arguments, **options), family=family)


def slope(result):
    return result.summary()["estimate"].iloc[0]


def warnings_of(action):
    """All that an action says in its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action()
    return " ".join(str(item.message) for item in caught)


def near(result, wanted, tolerance=0.2):
    """Check a slope, and return it."""
    assert slope(result) == pytest.approx(wanted, abs=tolerance)
    return slope(result)


def check_lag(labels, theirs=None, first=1):
    """A lag under these labels matches the one under 0, 1, 2 and so on; `theirs` are the gauges' labels."""
    farms, gauges = panel(len(labels), 30, 20)
    farms = farms.assign(crop=farms.before + farms.noise).query(f"t >= {first}")
    clean = near(fit(farms, gauges, LAGGED), 1)
    farms = farms.assign(t=pd.Index(labels)[farms.t])
    gauges = gauges.assign(t=pd.Index(labels if theirs is None else theirs)[gauges.t])
    near(fit(farms, gauges, LAGGED), clean, 1e-4)


def kriged(result):
    return result.kriged["rain"].to_numpy()


def dry_day():
    farms, gauges = showers()
    farms, gauges = (
        farms.assign(true=farms.true * (farms.t != 3)),
        gauges.assign(rain=gauges.rain * (gauges.t != 3)),
    )
    return farms.assign(crop=farms.true + farms.noise), gauges


def steps():
    """The crop rises by 5 at a rain of 45, and again at 55."""
    farms, gauges = panel()
    farms = farms.assign(crop=5 * (farms.true >= 45) + 5 * (farms.true >= 55) + farms.noise)
    assert gauges.rain.min() > 0 and gauges.rain.max() < 200
    return farms, gauges, near(fit(farms, gauges, "crop ~ bins(rain, [45, 55]) | farm + t"), 5, 2)
