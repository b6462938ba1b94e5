"""Inputs that people report, rebuilt from synthetic values. Each test checks a clean twin first."""

import re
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


def attempt(action):
    """The result, or None if it was refused, and all that was said in warnings and errors."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result, refusal = action(), ""
        except bm.MisalignError as error:
            result, refusal = None, str(error)
    return result, " ".join([*(str(item.message) for item in caught), refusal]).strip()


def right_or_told(action, wanted, cause, tolerance=1e-6, value=slope):
    """The right number, or a warning or an error that matches `cause`; None asks for the number."""
    result, said = attempt(action)
    found = None if result is None else value(result)
    right = found is not None and wanted is not None and np.allclose(found, wanted, rtol=0, atol=tolerance)
    shown = f"values off by up to {np.abs(found - wanted).max():.3g}" if np.ndim(found) else found
    assert right or (cause and re.search(cause, said, re.IGNORECASE)), f"found {shown}; said {said!r}"


def near(result, wanted, tolerance=0.2):
    """Check a clean twin, and return its slope."""
    assert slope(result) == pytest.approx(wanted, abs=tolerance), "the clean twin fails"
    return slope(result)


def check_lag(labels, cause, theirs=None, first=1):
    """A lag under these labels matches the one under 0, 1, 2 and so on; `theirs` are the gauges' labels."""
    farms, gauges = panel(len(labels), 30, 20)
    farms = farms.assign(crop=farms.before + farms.noise).query(f"t >= {first}")
    clean = near(fit(farms, gauges, LAGGED), 1)
    farms = farms.assign(t=pd.Index(labels)[farms.t])
    gauges = gauges.assign(t=pd.Index(labels if theirs is None else theirs)[gauges.t])
    right_or_told(lambda: fit(farms, gauges, LAGGED), clean, cause, 1e-4)


# Periods and lags


@pytest.mark.parametrize("layout", ["%b-%y", "%B %y"])
def test_months_as_a_spreadsheet_writes_them(layout):
    months = pd.date_range("2017-01-01", periods=24, freq="MS")
    check_lag(months.strftime(layout), r"known order|year-month|two.digit", first=12)


@pytest.mark.parametrize(("fine", "count", "coarse"), [("D", 90, "M"), ("MS", 36, "Y")])
def test_outcomes_coarser_than_the_readings(fine, count, coarse):
    dates = pd.date_range("2019-01-01", periods=count, freq=fine)
    starts = dates.to_period(coarse).to_timestamp()
    farms, gauges = panel(count, 30, 40)
    farms = farms.assign(t=starts[farms.t]).groupby(["farm", "t"], as_index=False).mean()
    averaged = gauges.assign(t=starts[gauges.t]).groupby(["station", "t"], as_index=False).mean()
    clean = near(fit(farms, averaged), 1, 0.3)
    gauges = gauges.assign(t=dates[gauges.t])
    right_or_told(
        lambda: fit(farms, gauges),
        clean,
        r"daily|monthly|finer|coarser|unused|not used|first (day|month)",
        0.1,
    )


def test_lag_with_a_time_zone_in_one_table():
    days = pd.date_range("2021-01-10", periods=12)
    check_lag(days, r"time.?zone|\bUTC\b", theirs=days.tz_localize("Europe/Berlin"))


@pytest.mark.parametrize(
    "labels",
    [
        [f"2018-{month:02d}-{15 if month == 2 else 16}" for month in range(1, 13)],
        [f"2018-{month:02d}-{day:02d}" for month in range(1, 5) for day in (1, 11, 21)],
        [f"{year}-{(year + 1) % 100:02d}" for year in range(2001, 2010)],
    ],
    ids=["mid_month", "dekads", "crop_years"],
)
def test_lag_of_periods_with_uneven_labels(labels):
    check_lag(labels, r"known order|whole numbers|uneven|not evenly|irregular")


def test_lag_of_weeks_over_new_year():
    weeks = pd.date_range("2020-11-02", periods=16, freq="7D").isocalendar()
    check_lag(list(100 * weeks.year + weeks.week), r"week|new year|first of (a|each) year")


def test_lag_with_a_month_column_of_another_name():
    farms, gauges = panel(18, 30, 20)
    farms = farms.assign(crop=farms.before + farms.noise).query("t > 0")

    def rows_kept(name):
        tables = [
            table.assign(year=2017 + table.t // 12, **{name: table.t % 12 + 1}) for table in (farms, gauges)
        ]
        return len(study(*tables, LAGGED, period=["year", name]))

    assert rows_kept("month") == len(farms), "the clean twin fails"
    right_or_told(
        lambda: rows_kept("birth_month"), len(farms), r"birth_month|parts (in|of) a year", value=int
    )


def test_dates_saved_as_serial_numbers():
    check_lag(
        list(range(43535, 43541)),
        r"serial|no stations|The field has",
        theirs=pd.date_range("2019-03-11", periods=6).strftime("%Y-%m-%d"),
    )


# Places


def kriged(result):
    return result.kriged["rain"].to_numpy()


@pytest.mark.parametrize("crs", [3460, 3832])
def test_projected_polygons_across_180(crs):
    farms, gauges, places = counties(178.25, -19)
    clean = study(farms, gauges, places=places, on="farm")
    near(bm.krige_and_regress(clean), 1)
    projected = places.to_crs(crs)
    right_or_told(lambda: study(farms, gauges, places=projected, on="farm"), kriged(clean), None, 0.5, kriged)


@pytest.mark.parametrize(("west", "south", "lowest"), [(178.25, -19, -180), (-1.75, 6, 0)], ids=["180", "0"])
def test_polygons_uncut_where_longitudes_wrap(west, south, lowest):
    shapely = pytest.importorskip("shapely")
    farms, gauges, places = counties(west, south)
    clean = study(farms, gauges, places=places, on="farm")
    near(bm.krige_and_regress(clean), 1)
    shapes = shapely.transform(
        places.geometry.to_numpy(), lambda c: np.column_stack([(c[:, 0] - lowest) % 360 + lowest, c[:, 1]])
    )
    wrapped = places.set_geometry(shapes, crs=4326)
    cause = r"meridian|date.?line|longitude|across (180|0)"
    right_or_told(lambda: study(farms, gauges, places=wrapped, on="farm"), kriged(clean), cause, 0.5, kriged)


def test_county_codes_that_repeat_in_the_next_state():
    farms, gauges, places = counties(-104, 38)
    others = places.set_geometry(places.translate(3, 0)).assign(state="b")
    farms, places = farms.assign(state="a"), pd.concat([places.assign(state="a"), others], ignore_index=True)
    clean = near(fit(farms, gauges, places=places, on=["state", "farm"]), 1)
    right_or_told(
        lambda: fit(farms, gauges, places=places, on="farm"), clean, r"state|apart|several places", 0.05
    )


def test_displacement_in_metres():
    farms, gauges = panel(2, farms=150)
    farms = farms.assign(km=np.where(farms.farm % 3, 5, 2), radius=lambda table: 1000 * table.km)
    near(fit(farms, gauges, "crop ~ rain | t", displacement="km"), 1)
    right_or_told(
        lambda: fit(farms, gauges, "crop ~ rain | t", displacement="radius"), None, r"displacement|radi"
    )


# Readings


def test_gauges_listed_twice_with_rounded_coordinates():
    farms, gauges = panel(12, seed=0, lasting=15, nugget=6)
    clean = near(fit(farms, gauges), 1)
    copies = gauges.query("station < 5").round({"lon": 3, "lat": 3})
    both = pd.concat([gauges, copies], ignore_index=True)
    right_or_told(lambda: fit(farms, both), clean, r"repeat|duplicate|twice|same readings|identical", 0.05)


@pytest.mark.parametrize(
    "convert",
    [lambda x: 10 * x, lambda x: x / 25.4, lambda x: 1.8 * x + 32],
    ids=["tenths", "inches", "fahrenheit"],
)
def test_unit_that_changes_between_periods(convert):
    farms, gauges = panel(8, mean=15, sd=2, lasting=2.5)
    near(fit(farms, gauges), 1)
    mixed = gauges.assign(rain=gauges.rain.where(gauges.t < 4, convert(gauges.rain)))
    right_or_told(lambda: fit(farms, mixed), None, r"\bunits?\b|periods?\b.*\b(scale|spread|times)")


def dry_day():
    farms, gauges = showers()
    farms, gauges = (
        farms.assign(true=farms.true * (farms.t != 3)),
        gauges.assign(rain=gauges.rain * (gauges.t != 3)),
    )
    return farms.assign(crop=farms.true + farms.noise), gauges


def test_day_on_which_every_gauge_is_dry():
    farms, gauges = dry_day()
    clean = near(fit(farms.query("t != 3"), gauges.query("t != 3"), field="sqrt(rain) ~ 1"), 1)
    right_or_told(lambda: fit(farms, gauges, field="sqrt(rain) ~ 1"), clean, None, 0.15)


def test_log_of_zero_rain_from_a_shifted_log():
    farms, gauges = showers()
    formula, cause = "crop ~ log(rain) | farm + t", r"not finite|above zero"
    said = attempt(lambda: fit(farms, gauges, formula, "log(rain + 1) ~ 1"))[1]
    assert re.search(cause, said), "the clean twin fails"
    right_or_told(lambda: fit(farms, gauges, formula, "log(rain + 0.1) ~ 1"), None, cause)


def test_dry_day_written_as_equal_to_zero():
    farms, gauges = showers()
    formula = "crop ~ I(rain == 0) | farm + t"
    near(fit(farms, gauges, formula, "sqrt(rain) ~ 1"), -2, 0.6)
    right_or_told(lambda: fit(farms, gauges, formula, "log1p(rain) ~ 1"), -2, r"<=|exact|equality|sqrt", 0.8)


# Counts and binary outcomes


@pytest.mark.parametrize("periods", [2, 3])
def test_logit_with_effects_in_a_short_panel(periods):
    farms, gauges = panel(periods, 100, 2400 // periods)
    shocks = np.random.default_rng(1).logistic(size=len(farms))
    farms = farms.assign(crop=1 * ((farms.true - 50) / 10 + shocks > 0))
    near(fit(farms, gauges, "crop ~ rain | t", family="bernoulli"), 0.1, 0.02)
    cause = r"incidental|few rows|short panel|small groups|overstate|away from zero"
    right_or_told(lambda: fit(farms, gauges, family="bernoulli"), 0.1, cause, 0.025)


def test_offset_without_its_log():
    farms, gauges = panel()
    rng = np.random.default_rng(1)
    farms["people"] = rng.uniform(1e3, 1e5, len(farms))
    farms["crop"] = rng.poisson(farms.people / 1e4 * np.exp((farms.true - 50) / 20))
    near(fit(farms, gauges, "crop ~ rain + offset(log(people)) | farm + t", family="poisson"), 0.05, 0.015)
    formula = "crop ~ rain + offset(people) | farm + t"
    right_or_told(lambda: fit(farms, gauges, formula, family="poisson"), None, r"offset")


# Bins, splines and responses


def steps():
    """The crop rises by 5 at a rain of 45, and again at 55."""
    farms, gauges = panel()
    farms = farms.assign(crop=5 * (farms.true >= 45) + 5 * (farms.true >= 55) + farms.noise)
    assert gauges.rain.min() > 0 and gauges.rain.max() < 200
    return farms, gauges, near(fit(farms, gauges, "crop ~ bins(rain, [45, 55]) | farm + t"), 5, 2)


def test_bins_with_both_outer_edges():
    farms, gauges, clean = steps()
    formula = "crop ~ bins(rain, [0, 45, 55, 200]) | farm + t"
    right_or_told(lambda: fit(farms, gauges, formula), clean, r"empty|no reading|every reading|edge")


def test_bins_with_an_edge_below_all_readings():
    farms, gauges, clean = steps()
    result, said = attempt(lambda: fit(farms, gauges, "crop ~ bins(rain, [0, 45, 55]) | farm + t"))
    said += " ".join(() if result is None else result.notes)
    told = re.search(r"reference|empty|55 up|edge", said)
    assert told or slope(result) == pytest.approx(clean), f"found {slope(result)}; said {said!r}"


def test_knot_outside_the_readings():
    farms, gauges, _ = steps()
    assert len(study(farms, gauges, "crop ~ bs(rain, knots=[40, 50]) | t").terms) == 5, "the clean twin fails"
    said = attempt(lambda: study(farms, gauges, "crop ~ bs(rain, knots=[50, 200]) | t"))[1]
    assert re.search(r"outside|bound|range|above|beyond", said) and "0@0" not in said, said


def test_response_at_a_lag_that_the_formula_lacks():
    farms, gauges = panel()
    result = fit(farms.query("t > 0"), gauges, "crop ~ rain + lag(rain, 1) | farm")

    def response(lag):
        return result.response("rain", at=[60], reference=50, lags=[lag])["estimate"].iloc[0]

    assert response(0) == pytest.approx(10, abs=2), "the clean twin fails"
    right_or_told(lambda: response(2), None, r"lag", value=float)


@pytest.mark.parametrize("convert", [lambda x: 10 * x, lambda x: x / 10, lambda x: 1.8 * x + 32])
def test_a_gauge_in_another_unit_is_told_from_one_that_merely_reads_low(convert):
    gauges = panel(12, mean=15, sd=1, lasting=0.5)[1]
    odd, options = gauges.station == gauges.station.iloc[0], {"lonlat": ("lon", "lat"), "period": "t"}
    unrelated = np.random.default_rng(0).exponential(1, odd.sum())
    tables = [gauges.copy(), gauges.copy()]
    tables[0].loc[odd, "rain"] = convert(gauges.rain[odd])
    tables[1].loc[odd, "rain"] = 1.5 * unrelated / unrelated.mean()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        said = [" ".join(bm.fit_field("rain ~ 1", table, **options).warnings) for table in tables]
    assert ["another unit" in text for text in said] == [True, False]
