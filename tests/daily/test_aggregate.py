import numpy as np
import pandas as pd
import pytest
from helpers import quietly
from hypothesis import given, strategies as st
from scipy.integrate import quad

import bayes_misalign as bm
from bayes_misalign.daily import sums
from bayes_misalign.daily.sums import Variogram
from bayes_misalign.daily.terms import degrees_above

TERMS = {"gdd": "degree_days(tmin_c, tmax_c, 10, 29)", "rain": "rain_mm", "dry": "rain_mm < 1"}
TERMS |= {"tavg": "mean((tmin_c + tmax_c) / 2)", "days": "bins(tmax_c, [-2.5, 20, 29])"}


def with_gaps(days, seed=1):
    """Whole months and single days are absent."""
    rng, month = (
        np.random.default_rng(seed),
        pd.factorize(days["station"] + days["date"].dt.strftime("%Y%m"))[0],
    )
    return days[(rng.random(month.max() + 1) > 0.12)[month] & (rng.random(len(days)) > 0.03)]


@given(st.floats(-20, 35), st.floats(0, 25), st.floats(-10, 40))
def test_degree_days_are_the_integral_of_a_sine(low, swing, threshold):
    def excess(hour):
        return max(low + swing * (1 + np.sin(2 * np.pi * hour)) / 2 - threshold, 0)

    expected = sum(quad(excess, k / 16, (k + 1) / 16)[0] for k in range(16))
    assert degrees_above(np.array(low), np.array(low + swing), threshold) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("options", "keys", "periods"),
    [
        ({}, lambda d: [d.dt.year], 4),
        ({"by": "month"}, lambda d: [d.dt.year, d.dt.month], 48),
        ({"by": "week"}, lambda d: [d.dt.isocalendar()["year"], d.dt.isocalendar()["week"]], 208),
        (
            {"season": ("11-15", "03-10")},
            lambda d: [(d.dt.year + (d.dt.month > 6)).where(~d.dt.strftime("%m%d").between("0311", "1114"))],
            3,
        ),
    ],
)
def test_whole_records_give_pandas_sums(days, options, keys, periods):
    found = bm.aggregate(days, TERMS, **options)
    own = days.assign(
        rain=days["rain_mm"], dry=days["rain_mm"] < 1, tavg=(days["tmin_c"] + days["tmax_c"]) / 2
    )
    own = own.assign(days_20_29=own["tmax_c"].between(20, 29, "left"), days_29_up=own["tmax_c"] >= 29)
    how = dict.fromkeys(["rain", "dry", "days_20_29", "days_29_up"], "sum") | {"tavg": "mean"}
    expected = own.groupby([own["station"], *keys(own["date"])]).agg(how)
    index = pd.MultiIndex.from_frame(found[["station", *found.columns[3 : found.columns.get_loc("gdd")]]])
    np.testing.assert_allclose(found[list(how)], expected.loc[index].to_numpy(dtype=float), atol=1e-9)
    assert len(found) == 25 * periods and (found["share"] == 1).all() and "days_m2p5_20" in found


@pytest.mark.slow
def test_indices_equal_xclims(days):
    indices = pytest.importorskip("xclim.indices")
    cube = days.rename(columns={"date": "time"}).set_index(["station", "time"]).to_xarray()
    rain, high = cube["rain_mm"].assign_attrs(units="mm/day"), cube["tmax_c"].assign_attrs(units="degC")
    terms = {
        "dry": "rain_mm < 1",
        "rain": "rain_mm",
        "hot": "tmax_c > 29.05",
        "gdd": "maximum(tmax_c - 10, 0)",
    }
    theirs = [indices.dry_days(rain, "1 mm/day"), indices.precip_accumulation(rain)]
    theirs += [indices.tx_days_above(high, "29.05 degC"), indices.growing_degree_days(high, "10 degC")]
    expected = [own.transpose("station", "time").values.ravel() for own in theirs]
    np.testing.assert_allclose(bm.aggregate(days, terms)[list(terms)].T, expected, rtol=1e-6)


def test_gaps_are_filled_from_the_neighbours_and_never_count_as_zero(days):
    whole, filled, scaled = (
        bm.aggregate(table, TERMS, fill=fill, min_share=0.1).set_index(["station", "year"])
        for table, fill in ((days, True), (with_gaps(days), True), (with_gaps(days), False))
    )
    counted = with_gaps(days).groupby(["station", days["date"].dt.year]).size()
    np.testing.assert_allclose(
        filled["share"], counted / np.where(filled.index.get_level_values(1) == 2000, 366, 365)
    )
    for name in ("gdd", "rain", "dry", "tavg"):
        ours, plain = (table[name] / whole[name] - 1 for table in (filled, scaled))
        assert abs(ours.mean()) < 0.005 and abs(plain.mean()) < 0.03 and ours.std() < plain.std()


def test_the_weights_are_those_of_ordinary_kriging():
    points, near = np.random.default_rng(0).uniform(0, 5, (6, 2)), np.array([[1, 2, 3, 4, -1]])
    gaps = np.linalg.norm(points[:5, None] - points[:5], axis=2)
    gamma = (gaps > 0) * (0.2 + 0.8 * (1 - np.exp(-gaps / 3)))
    expected = np.linalg.solve(
        np.block([[gamma[1:, 1:], np.ones((4, 1))], [np.ones(4), 0]]), [*gamma[0, 1:], 1]
    )
    np.testing.assert_allclose(
        Variogram(0.2, 3.0).weights(points, np.array([0]), near)[0], [*expected[:4], 0], atol=1e-7
    )


def test_a_month_that_a_gauge_never_read_takes_its_overall_level(days):
    warm = days.assign(tmax_c=days["tmax_c"] + 5 * (days["station"] == "g03"))
    lacking = warm[(warm["station"] != "g03") | (warm["date"].dt.month != 7)]
    found, whole = (
        bm.aggregate(t, {"t": "mean(tmax_c)"}).query("station == 'g03'")["t"] for t in (lacking, warm)
    )
    np.testing.assert_allclose(found, whole, atol=0.08)


def test_months_aggregate_to_seasons(days):
    months = bm.aggregate(days, {"rain": "rain_mm"}, by="month")
    season = {"season": ("10-01", "03-31")}
    found = bm.aggregate(months, {"rain": "rain"}, date=["year", "month"], **season)
    pd.testing.assert_frame_equal(found, bm.aggregate(days, {"rain": "rain_mm"}, **season))


def test_files_in_any_order_and_any_number_of_cores_give_one_result(days, tmp_path, monkeypatch):
    rows, places = with_gaps(days).drop(columns=["lon", "lat"]), days[:25][["station", "lon", "lat"]]
    expected = bm.aggregate(with_gaps(days), TERMS)
    for year, own in rows.sample(frac=1, random_state=0).groupby(rows["date"].dt.year):
        if year == 1999:
            own.to_parquet(tmp_path / "d.parquet")
        else:
            own.to_csv(tmp_path / f"d{year}.csv{'.gz' * (year == 2000)}", index=False, sep=",;"[year == 2001])
    monkeypatch.setattr(sums, "_TASK_CELLS", 10_000)
    for source, cores in ((tmp_path, 1), (str(tmp_path / "d*"), 2), (sorted(tmp_path.iterdir())[::-1], 1)):
        pd.testing.assert_frame_equal(bm.aggregate(source, TERMS, places=places, cores=cores), expected)


@pytest.mark.slow
def test_dask_gives_the_same_result_and_survives_a_lost_worker(days, monkeypatch, tmp_path):
    distributed = pytest.importorskip("distributed")

    class Dies(distributed.WorkerPlugin):
        def setup(self, worker):
            self.worker = worker

        def transition(self, key, start, finish, **details):
            if finish == "executing" and self.worker.name == 0 and not (tmp_path / "died").exists():
                (tmp_path / "died").touch()
                __import__("os")._exit(1)

    monkeypatch.setattr(sums, "_TASK_CELLS", 1_000)
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        client.register_plugin(Dies())
        found = bm.aggregate(with_gaps(days), TERMS, by="month", scheduler=client)
    assert (tmp_path / "died").exists()
    pd.testing.assert_frame_equal(found, bm.aggregate(with_gaps(days), TERMS, by="month"), check_exact=True)


def spoilt(days, station, first, last, column, change):
    own = (days["station"] == station) & days["date"].between(first, last)
    return days.assign(**{column: days[column].mask(own, change(days[column]))})


@pytest.mark.parametrize(
    ("column", "span", "change", "problem"),
    [
        ("tmin_c", ("2000-05-10",) * 2, lambda x: -45.0, "far from"),
        ("rain_mm", ("2001-01-01", "2001-06-30"), lambda x: 0.0, "zeros"),
        ("rain_mm", ("2001-01-01", "2002-12-31"), lambda x: 10 * x, "unit"),
        ("rain_mm", ("1999-01-01", "2002-12-31"), lambda x: x / 25.4, "unit"),
        ("tmax_c", ("2002-01-01", "2002-02-28"), lambda x: np.minimum(1.8 * x + 32, 60), "unit"),
        ("tmax_c", ("2000-01-01", "2000-03-31"), lambda x: x.shift(1), "copy"),
    ],
)
def test_what_the_neighbours_contradict_is_named_and_dropped_on_request(days, column, span, change, problem):
    table, terms = spoilt(days, "g07", *span, column, change), {"x": f"mean({column})"}
    with pytest.warns(bm.DataWarning, match="contradict"):
        found = bm.screening(bm.aggregate(table, terms))
    assert (
        set(found["station"]) == {"g07"}
        and found["problem"].str.contains(problem).all()
        and not found["dropped"].any()
    )
    dropped, clean = (
        bm.aggregate(own, terms, screen="drop").set_index(["station", "year"]) for own in (table, days)
    )
    np.testing.assert_allclose(dropped["x"], clean["x"][dropped.index], rtol=0.15)
    assert dropped["share"].sum() < clean["share"].sum()


def test_a_month_that_is_too_hot_for_celsius_goes_whole(days):
    table = spoilt(days, "g07", "2002-04-01", "2002-10-31", "tmax_c", lambda x: 1.8 * x + 32)
    found = bm.screening(bm.aggregate(table, {"x": "mean(tmax_c)"}))
    assert found["dropped"].all() and found["problem"].str.contains("unit").all()
    assert found["readings"].sum() == len(pd.date_range("2002-04-01", "2002-10-31"))


def test_a_cloudburst_is_weather_and_the_impossible_is_dropped(days):
    table = spoilt(days, "g01", "2000-07-01", "2000-07-01", "rain_mm", lambda x: 310.0)
    table = spoilt(table, "g02", "2000-07-01", "2000-07-02", "rain_mm", lambda x: -1.0)
    table = spoilt(table, "g03", "2000-07-01", "2000-07-01", "tmin_c", lambda x: 45.0)
    found = bm.screening(bm.aggregate(table, TERMS))
    assert found.groupby("problem")["readings"].sum().to_dict() == {"minimum above maximum": 2, "negative": 2}


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ({"x": "rian_mm"}, {}, "Did you mean 'rain_mm'"),
        ({"x": "degree_days(tmin_c, tmax_c, 29, 10)"}, {}, "Write degree_days"),
        ({"x": "2 * mean(rain_mm)"}, {}, "around the whole"),
        ({"x": "scale(rain_mm)"}, {}, "learn from"),
        ({"x": "log(rain_mm)"}, {}, "log1p"),
        ({"year": "rain_mm"}, {}, "another name"),
        ({"x": "rain_mm"}, {"season": ("02-30", "03-01")}, "month-day"),
        ({"x": "open('f')"}, {}, "Unknown function"),
    ],
)
def test_refusals_name_the_cause(days, terms, options, message):
    with pytest.raises(bm.InputError, match=message):
        bm.aggregate(days, terms, **options)


def test_the_commands_output_goes_straight_into_fit(days, tmp_path, command):
    with_gaps(days).to_csv(tmp_path / "days.csv", index=False)
    flags = [
        "--term",
        "rain=rain_mm",
        "--term",
        "hot=tmax_c >= 25",
        "--by",
        "month",
        "--anomaly",
        "z=z(rain)",
    ]
    assert command("aggregate", tmp_path / "days.csv", *flags, "--out", tmp_path / "months.csv")[0] == 0
    table = pd.read_csv(tmp_path / "months.csv")
    assert (tmp_path / "months-gauges.png").exists() and (tmp_path / "months-screening.csv").exists()
    rows = table.assign(lon=table["lon"] + 0.01, crop=2 * table["rain"] + table["hot"]).drop(
        columns=["rain", "hot"]
    )
    rows.to_csv(tmp_path / "rows.csv", index=False)
    flags = ["--field", "rain + hot ~ 1", "--lonlat", "lon", "lat", "--period", "year", "--period", "month"]
    flags += ["--formula", "crop ~ rain + hot | station", "--method", "krige"]
    status, out, _ = command("fit", tmp_path / "rows.csv", tmp_path / "months.csv", *flags)
    assert status == 0 and float(out.split("krige rain")[1].split()[0]) == pytest.approx(2, rel=0.05)


def test_only_well_read_seasons_are_the_truth(days, tmp_path):
    table = bm.aggregate(with_gaps(days), {"rain": "rain_mm"}, by="month")
    with quietly():
        (field,) = bm.fit_fields("rain ~ 1", table, lonlat=("lon", "lat"), period=["year", "month"])
        study = bm.Study(
            "lat ~ rain", table.assign(lon=table["lon"] + 0.01), bm.load(field.save(tmp_path / "f.nc"))
        )
    truth = study.gauges.truth(study.encoding.features[0], study.encoding.evaluator)
    assert np.isfinite(truth).sum() == (table["share"] >= 0.95).sum() < len(table)


def test_readings_that_name_no_gauge_are_refused_as_such(days):
    with pytest.raises(
        bm.InputError, match="No row of the readings has both a gauge in 'station' and a date"
    ):
        bm.aggregate(days.assign(station=None), {"rain": "rain_mm"})
