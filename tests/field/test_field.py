from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import exponential, panel_tables, quietly, slopes, tiny_tables
from scipy import stats
from scipy.optimize import minimize
from scipy.special import gamma, kv

import bayes_misalign as bm
from bayes_misalign.data.places import EARTH_RADIUS_KM, Frame
from bayes_misalign.datasets import simulated as designs

XY = {"xy": ("x", "y")}


def reference(name):
    return pd.read_csv(Path(__file__).parents[1] / "reference" / f"{name}.csv", dtype={"trend": str})


def simulated(covariance, count, side, seed, periods=1):
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, side, (count, 2))
    values = bm.simulate_field(points, covariance, draws=periods, random_seed=rng)
    values += np.sqrt(covariance.nugget) * rng.normal(size=values.shape)
    table = pd.DataFrame(np.tile(points, (periods, 1)), columns=["x", "y"])
    return table.assign(year=np.repeat(range(periods), count), rain=values.ravel())


@pytest.mark.parametrize(
    "case", list(reference("gls").itertuples()), ids=lambda c: "-".join(map(str, c[1:5]))
)
def test_fit_agrees_with_nlme(case):
    options = {"covariance": case.family, "method": case.method.lower(), "nugget": case.with_nugget}
    field = bm.fit_field(f"rain ~ {case.trend}", reference("stations"), **XY, **options)
    assert field.loglik == pytest.approx(case.loglik, abs=1e-5)
    # Both optimisers stop on the likelihood, which is flat to second order in the parameters.
    expected = [case.sill, case.range, case.nugget, case.mean]
    np.testing.assert_allclose(
        field.params[["sill", "range", "nugget", "mean"]], expected, rtol=2e-3, atol=1e-6
    )


@pytest.mark.parametrize("trend", ["1", "elevation"])
@pytest.mark.parametrize("model", ["exponential", "gaussian", "spherical", "matern", "anisotropic"])
def test_kriging_agrees_with_gstat(model, trend):
    extra = {"matern": {"nu": 1.3}, "anisotropic": {"angle": 30, "ratio": 0.4}}.get(model, {})
    family = "exponential" if model == "anisotropic" else model
    fixed = {"sill": 3, "range": 20, "nugget": 0.6} | extra
    field = bm.fit_field(f"rain ~ {trend}", reference("stations"), **XY, covariance=family, fixed=fixed)
    expected = reference("kriging").query("model == @model and trend == @trend")
    np.testing.assert_allclose(field.predict(reference("sites")), expected[["mean", "variance"]], rtol=1e-6)


def test_variogram_and_its_fit_agree_with_gstat():
    stations = reference("dense_stations")
    field = bm.fit_field("rain ~ 1", stations, **XY, method="variogram", nugget=True, cutoff=45)
    table = field.variogram(cutoff=45)
    np.testing.assert_allclose(table[["pairs", "distance", "semivariance"]], reference("variogram"))
    expected = reference("variogram_fit").iloc[0]
    np.testing.assert_allclose(field.params[expected.index], expected, rtol=5e-3)


@pytest.mark.parametrize("nu", [0.2, 0.5, 1.0, 1.5, 2.5, 3.7, 9.0])
@pytest.mark.parametrize("count", [50, 20_000], ids=["direct", "tabulated"])
def test_matern_is_the_papers_formula(nu, count):
    h = np.geomspace(1e-7, 60, count)
    family = bm.Covariance("matern", 1, 1, nu=nu)
    np.testing.assert_allclose(
        family.correlation(h), h**nu * kv(nu, h) / 2 ** (nu - 1) / gamma(nu), atol=1e-10
    )
    assert family.correlation(np.zeros(count))[0] == 1


def test_lonlat_distances_are_chords():
    raw = np.array([[179.0, 0], [-179.0, 0], [179.0, 90]])
    points = Frame.around(raw, True).points(raw)
    expected = 2 * EARTH_RADIUS_KM * np.sin(np.radians([2, 90]) / 2)
    np.testing.assert_allclose(np.linalg.norm(points[1:] - points[0], axis=1), expected)


def test_closed_form_leave_one_out_equals_refitting():
    stations, fixed = reference("stations"), {"sill": 3, "range": 20, "nugget": 0.6}
    table = bm.fit_field("rain ~ elevation", stations, **XY, fixed=fixed).cross_validate().set_index("x")
    for row in (0, 17, 55):
        others = bm.fit_field("rain ~ elevation", stations.drop(row), **XY, fixed=fixed)
        mean, variance = others.predict(stations.loc[[row]]).iloc[0]
        found = table.loc[stations.loc[row, "x"], ["predicted", "variance"]]
        np.testing.assert_allclose(found.to_numpy(float), [mean, variance + 0.6], rtol=1e-7)


@pytest.mark.parametrize("method", ["ml", "reml", "variogram", "covariogram"])
def test_parameter_covariance_matches_the_spread_over_simulations(method):
    points, truth = np.random.default_rng(0).uniform(0, 14, (110, 2)), bm.Covariance("exponential", 2, 1)
    table, logs, reported = pd.DataFrame(points, columns=["x", "y"]), [], []
    for values in bm.simulate_field(points, truth, draws=50, random_seed=1):
        with quietly():
            field = bm.fit_field("rain ~ 1", table.assign(rain=values), **XY, method=method, nugget=False)
        logs.append(np.log(field.params[["sill", "range"]]))
        reported.append(np.sqrt(np.diag(field.params_cov)))
    # Fifty runs give a standard deviation to 10%; the rest allows for a large-sample formula at n = 110.
    np.testing.assert_allclose(np.median(reported, axis=0), np.std(logs, axis=0), rtol=0.35)


def assert_recovered(field, truth):
    names = list(field.fits[0].free)
    errors = field.covariance.working(names) - truth.working(names)
    assert (np.abs(errors) < 3.5 * np.sqrt(np.diag(field.params_cov))).all()


def test_recovers_anisotropy():
    truth = bm.Covariance("exponential", 2, 4, angle=120, ratio=0.3)
    field = bm.fit_field(
        "rain ~ 1", simulated(truth, 90, 15, 3, 4), **XY, period="year", anisotropy=True, nugget=False
    )
    assert_recovered(field, truth)
    assert field.params["ratio"] < 0.5


def test_recovers_smoothness():
    truth = bm.Covariance("matern", 2, 1.5, nu=1.2)
    field = bm.fit_field(
        "rain ~ 1", simulated(truth, 110, 12, 4, 2), **XY, period="year", covariance="matern", nugget=False
    )
    assert "log_nu" in field.params_cov
    assert_recovered(field, truth)


@pytest.mark.parametrize("nugget", [0.0, 1.0])
def test_auto_keeps_a_nugget_only_when_there_is_one(nugget):
    stations = simulated(bm.Covariance("exponential", 2, 4, nugget), 100, 12, 5, 3)
    field = bm.fit_field("rain ~ 1", stations, **XY, period="year")
    assert (field.params["nugget"] > 0) == ("log_nugget" in field.params_cov) == (nugget > 0)


def test_fit_per_period_equals_separate_fits():
    stations = simulated(bm.Covariance("exponential", 2, 3), 60, 12, 6, 3)
    field = bm.fit_field("rain ~ 1", stations, **XY, period="year", per_period=True, nugget=False)
    for year, own in stations.groupby("year"):
        alone = bm.fit_field("rain ~ 1", own, **XY, nugget=False)
        np.testing.assert_allclose(field.period_params.loc[str(year)], alone.params[:3], rtol=1e-3)


def test_conditional_draws_have_the_kriging_moments(study, sample):
    sites = sample.outcomes[:5]
    draws, expected = study.field.simulate(sites, draws=20_000, random_seed=1), study.field.predict(sites)
    np.testing.assert_allclose(draws.mean(axis=0), expected["mean"], atol=0.05)
    np.testing.assert_allclose(draws.var(axis=0), expected["variance"], rtol=0.05)


def test_a_large_panel_is_kriged_exactly_and_a_large_map_by_vecchia(monkeypatch):
    monkeypatch.setattr("bayes_misalign.field.fitting._QUICK_FIT_FROM", 50)
    gauges = panel_tables(gauges=80, present=1)[1]
    with quietly():
        panel = bm.fit_field("rain ~ 1", gauges, xy=("x", "y"), period="year")
        one = bm.fit_field("rain ~ 1", gauges.query("year == 2000"), xy=("x", "y"))
    assert [own.settings["approximation"] for own in (panel, one)] == ["exact", "vecchia"]


def test_vecchia_is_close_to_exact_and_says_so():
    rng, truth = np.random.default_rng(7), bm.Covariance("exponential", 4, 3, 0.5)
    drawn = designs.planar_sample(
        rng.uniform(0, 40, (600, 2)), rng.uniform(0, 40, (300, 2)), rng, covariance=truth
    )
    exact, near = drawn.study(nugget=True), drawn.study(nugget=True, approximation="vecchia")
    names = ["sill", "range", "nugget"]
    gaps = np.log(near.field.params[names] / exact.field.params[names]).to_numpy()
    assert (np.abs(gaps) < 0.25 * np.sqrt(np.diag(exact.field.params_cov))).all()
    ours, truth = (item.field.predict(drawn.outcomes) for item in (near, exact))
    assert ((ours["mean"] - truth["mean"]).abs() < 0.1 * np.sqrt(truth["variance"])).all()
    np.testing.assert_allclose(ours["variance"], truth["variance"], rtol=0.03)
    first, second = bm.krige_and_regress(exact).summary().iloc[0], bm.krige_and_regress(near)
    assert (second.summary().iloc[0] - first).abs().max() < 0.1 * first["se"]
    assert any("Vecchia" in note for note in second.notes)


def test_ranking_prefers_a_smooth_family_for_a_smooth_field():
    stations = simulated(bm.Covariance("gaussian", 2, 3, 0.02), 100, 12, 8)
    assert bm.rank_covariances(bm.fit_field("rain ~ 1", stations, **XY)).index[0] == "gaussian"


def test_a_wrong_first_stage_is_warned_of():
    stations = simulated(bm.Covariance("exponential", 1, 5, 2.0), 120, 15, 9, 3)
    field = bm.fit_field(
        "rain ~ 1", stations, **XY, period="year", fixed={"sill": 3, "range": 5, "nugget": 0}
    )
    outcomes = stations.assign(x=stations["x"] + 0.3, outcome=stations["rain"])
    with pytest.warns(bm.InferenceWarning, match="At the gauges"):
        bm.krige_and_regress(bm.Study("outcome ~ rain | year", outcomes, field))


def test_log_anomaly_is_the_log_over_the_gauges_mean():
    table = pd.DataFrame({"id": ["01", "01", "02", "02", "03"], "mm": [100.0, 300, 50, 50.5, 9]})
    result = bm.log_anomaly(table, "mm", station="id")
    np.testing.assert_allclose(result["mm_anomaly"], np.log([0.5, 1.5, 50 / 50.25, 50.5 / 50.25]))
    assert list(table.columns) == ["id", "mm"]


def test_sills_by_scale_maximise_the_dense_likelihood():
    gauges = tiny_tables(stations=80)[1]
    field = bm.fit_field("rain ~ 1", gauges, xy=("x", "y"), covariance="scales", method="ml", nugget=True)
    ranges = field.params.filter(like="range_").to_numpy()

    def loss(logs):
        matrix = sum(exponential(gauges, gauges, *pair) for pair in zip(np.exp(logs), ranges, strict=False))
        return -stats.multivariate_normal(np.full(80, logs[5]), matrix + np.exp(logs[4]) * np.eye(80)).logpdf(
            gauges["rain"]
        )

    assert field.loglik == pytest.approx(-minimize(loss, [-1, -1, -1, -1, -1, 5]).fun, abs=0.01)


@pytest.mark.parametrize("years", [1, 6])
@pytest.mark.parametrize(
    "method", ["krige_and_regress", "two_step_bootstrap", "minimum_distance", "krige_and_gls"]
)
def test_every_method_takes_a_saved_field_by_scale(method, years, tmp_path):
    people, gauges = panel_tables(gauges=70, places=60, years=years)
    found = []
    for family in ("scales", "exponential"):
        with quietly():
            field = bm.fit_field("rain ~ 1", gauges, xy=("x", "y"), period="year", covariance=family)
            study = bm.Study("outcome ~ rain | year", people, bm.load(field.save(tmp_path / "field.nc")))
            found.append(slopes(getattr(bm, method)(study))[0])
    np.testing.assert_allclose(found[0][:2], found[1][:2], atol=0.6 * found[1][1])
