"""The parts of the score's variance, and calibration, against loops written from the formulas."""

import numpy as np
import pytest
import xarray as xr
from helpers import (
    ANOMALY,
    LASTING,
    annihilator,
    dense_panel_kriging,
    dummies,
    panel_covariance,
    panel_field,
    panel_tables,
    quietly,
    slopes,
)
from scipy import stats

import bayes_misalign as bm
from bayes_misalign.inference.calibration import SecondStage, needs_calibration
from bayes_misalign.inference.variance import by_nearest_gauge

YEARS, PLACES = 24, 12


@pytest.fixture(scope="module")
def panel():
    """Places and gauges that swing unequally, and errors that persist."""
    people, gauges = panel_tables(years=YEARS)
    gauges["rain"] = 10 + (gauges["rain"] - 10) * (1 + gauges["place"] % 2)
    people["outcome"] = people["true"] * (1 + 3 * (people["place"] % 2)) + np.sin(
        people["year"] / 3 + people["x"]
    )
    return people, gauges, panel_field(gauges)


def parts_of(result):
    return {
        name: share * slopes(result)[0, 1] ** 2
        for name, share in result.diagnostics["variance_shares"]["rain"].items()
    }


def at_gauges(study, true, expected):
    """Hide each fold, Krige it densely from the rest, and pool the regressions with each fold's own years."""
    table = study.field.stations.table
    gauge, xs, ys = study.field.stations.gauge, [], []
    for fold in (own[gauge] for own in study.gauges.partitions):
        mean, variance = np.empty((2, len(table)))
        for hidden in (fold == own for own in np.unique(fold)):
            W, _, errors = dense_panel_kriging(table[~hidden], table[hidden])
            mean[hidden] = W @ table["rain"][~hidden]
            variance[hidden] = errors.diagonal() + ANOMALY["nugget"] + LASTING["nugget"]
        M = annihilator(dummies(table.assign(cell=10 * table["year"] + fold), "x", "cell"))
        xs.append(M @ expected(mean, np.sqrt(variance)))
        ys.append(M @ true(table["rain"].to_numpy()))
    x, y = np.array(xs), np.array(ys)
    slope = (x * y).sum() / (x**2).sum()
    return table, slope, (x * (y - slope * x)).sum(axis=0) / (x**2).sum()


def test_the_parts_of_a_long_panel(panel):
    people, _, field = panel
    people = people.assign(outcome=people["outcome"] + people["true"] * np.where(people["year"] % 2, 2, -2))
    study = bm.Study("outcome ~ rain | place + year", people, field)
    result = bm.krige_and_regress(study)
    M, kriged = annihilator(dummies(people, "place", "year")), field.predict(people)["mean"].to_numpy()
    x = M @ kriged
    beta = x @ people["outcome"] / (x @ x)
    u = M @ people["outcome"] - beta * x
    scores = (u * x).reshape(YEARS, PLACES) / (x @ x)
    others = [people["year"] != year for year in people["year"].unique()]
    moves = np.array([beta - x[kept] @ (beta * x + u)[kept] / (x[kept] @ x[kept]) for kept in others])
    table, slope, influence = at_gauges(study, lambda rain: rain, lambda mean, sd: mean)
    expected = {
        "periods": moves @ moves * 23 / 24,
        "places": (scores.sum(axis=0) ** 2).sum() - (scores**2).sum(),
        "gauges": beta**2 * (((dummies(table, "x").T @ influence) ** 2).sum() - (influence**2).sum()),
    }
    assert min(expected["places"], expected["gauges"]) > 0
    found = parts_of(result)
    found["periods"] += found.pop("anomalies")
    assert found == pytest.approx(expected | {"lasting": 0, "parameters": 0}, abs=1e-9)
    assert result.diagnostics["calibration"]["matrix"] == [[pytest.approx(slope)]]


def test_without_place_effects_the_lasting_part_counts():
    people, gauges = panel_tables(years=4)
    study = bm.Study("outcome ~ rain | year", people, panel_field(gauges))
    W, K, _ = dense_panel_kriging(gauges, people)
    M = annihilator(dummies(people, "year"))
    x = M @ W @ gauges["rain"]
    a = W.T @ annihilator(x[:, None]) @ M @ people["outcome"] / (x @ x)
    shared = panel_covariance(gauges, gauges, {"sill": 0, "range": 1, "nugget": 0}, nuggets=True)
    found = parts_of(bm.krige_and_regress(study))
    assert found["anomalies"] == pytest.approx(a @ (K - shared) @ a)
    # It takes each place's mean weight over the periods, which is exact only for a balanced network.
    assert found["lasting"] == pytest.approx(a @ shared @ a, rel=0.01)


def test_few_periods_raise_a_model_that_understates():
    people, gauges = panel_tables(years=10)
    gauges["rain"] *= 3
    with quietly():
        parts = parts_of(
            bm.krige_and_regress(bm.Study("outcome ~ rain | place + year", people, panel_field(gauges)))
        )
    assert parts["periods"] > 2 * parts["anomalies"]


@pytest.mark.parametrize("years", [4, 12])
def test_a_calibrations_error_is_its_spread_over_other_weather(years):
    found = []
    for seed in range(60):
        people, gauges = panel_tables(seed, years=years, gauges=40, places=6)
        with quietly():
            check = SecondStage.of(
                bm.Study("outcome ~ rain | place + year", people, panel_field(gauges))
            ).gauges
        found.append([check.matrix.item(), check.standard_errors.item()])
    ratio = np.sqrt(np.mean(np.square(found)[:, 1])) / np.std(found, axis=0)[0]
    assert 0.9 < ratio < 1.4


def test_calibration_divides_by_the_slope_at_the_gauges_and_adds_its_variance(panel):
    people, _, field = panel
    study = bm.Study("outcome ~ I(rain < 9) | place + year", people, field)
    with quietly():
        plain, calibrated = (bm.krige_and_regress(study, calibrate=choice) for choice in (False, "auto"))
        drawn = [
            slopes(bm.two_step_bootstrap(study, resample="rows", calibrate=c, random_seed=1))[0, :2]
            for c in (False, True)
        ]
    slope = at_gauges(study, lambda rain: rain < 9, lambda mean, sd: stats.norm.cdf(9, mean, sd))[1]
    assert slopes(calibrated)[0, 0] == pytest.approx(slopes(plain)[0, 0] / slope)
    assert slopes(calibrated)[0, 1] > 1.001 * slopes(plain)[0, 1] / slope
    assert (
        drawn[1][0] == pytest.approx(drawn[0][0] / slope, rel=0.03)
        and drawn[1][1] > 1.001 * drawn[0][1] / slope
    )


@pytest.mark.parametrize(
    ("years", "error", "needed"), [(24, 0.12, True), (24, 0.2, False), (10, 0.12, False), (10, 0.08, True)]
)
def test_a_linear_term_is_calibrated_where_the_gauges_measure_it_well(years, error, needed):
    people, gauges = panel_tables(years=years)
    with quietly():
        stage = SecondStage.of(
            bm.Study("true ~ rain | place + year", people, panel_field(gauges)), "gaussian"
        )
    vars(stage.gauges).update(matrix=np.array([[0.7]]), standard_errors=np.array([error]))
    assert needs_calibration(stage) is needed


def test_the_moment_methods_share_the_variance(panel):
    people, _, field = panel
    with quietly():
        study = bm.Study("outcome ~ rain | place + year", people, field)
        results = (
            bm.krige_and_regress(study),
            bm.minimum_distance(study),
            bm.sample_abc(study, engine="batch", random_seed=1),
        )
    krige, *others = (np.ptp(slopes(result)[0, 2:]) for result in results)
    assert others == pytest.approx([krige] * 2, rel=0.2)


def test_a_counts_field_errors_are_those_of_its_working_regression():
    people, gauges = panel_tables(years=4)
    people["count"] = np.random.default_rng(0).poisson(np.exp(0.3 * people["true"]))
    field = panel_field(gauges)
    result = bm.krige_and_regress(bm.Study("count ~ rain", people, field), family="poisson")
    W, K, _ = dense_panel_kriging(gauges, people)
    X = np.column_stack([W @ gauges["rain"], np.ones(len(people))])
    mean = np.exp(X @ result.summary()["estimate"])
    a = W.T @ (people["count"] - mean) * np.linalg.inv(X.T * mean @ X)[0, 0]
    # The periods' means add a little.
    parts = parts_of(result)
    assert 1 - 1e-6 <= (parts["anomalies"] + parts["lasting"]) / (a @ K @ a) < 1.4


def test_the_full_variance_does_not_depend_on_how_slopes_by_group_are_written(panel):
    people, _, field = panel
    people = people.assign(east=1 * (people["x"] > 4))
    with quietly():
        apart, nested = (
            bm.krige_and_regress(bm.Study(f"outcome ~ {right} | place + year", people, field))
            for right in ("rain:C(east)", "rain + rain:east")
        )
    difference = apart.contrast({"rain:C(east)[1]": 1, "rain:C(east)[0]": -1})
    assert difference["se"].item() == pytest.approx(slopes(nested)[1, 1], rel=1e-4)


def test_a_regions_slope_meets_only_its_own_gauges():
    people, gauges = panel_tables(gauges=60, places=40)
    people["east"] = 1 * (people["x"] > people["x"].median())
    stage = SecondStage.of(bm.Study("outcome ~ rain:C(east) | place + year", people, panel_field(gauges)))
    # Two halves with gauges of their own: twice the variance each, and next to no covariance.
    np.testing.assert_allclose(by_nearest_gauge(stage, np.ones((2, 2))), 2 * np.eye(2), atol=0.45)


def test_a_control_on_a_panel_has_errors_like_those_clustered_by_period(panel):
    people, _, field = panel
    people = people.assign(
        election=people["year"] % 2, outcome=people["outcome"] + 5 * np.cos(people["year"] ** 2)
    )
    study = bm.Study("outcome ~ rain + election | place", people, field)
    with quietly():
        ours, robust, clustered = (
            bm.krige_and_regress(study, **options).summary().at["election", "se"]
            for options in ({}, {"se": "robust"}, {"se": "cluster", "cluster": "year"})
        )
    assert ours > 2 * robust and ours == pytest.approx(clustered, rel=0.3)


def test_fields_that_go_together_do_not_lengthen_the_interval():
    rng = np.random.default_rng(0)
    axes = {"year": np.arange(60), "lat": np.arange(4.0), "lon": np.arange(4.0)}
    shared = rng.normal(size=(60, 1, 1)) + rng.normal(size=(60, 4, 4))
    grids = [xr.DataArray(shared + 0.2 * rng.normal(size=shared.shape), axes, name=name) for name in "ab"]
    rows = grids[0].to_dataframe().reset_index().drop(columns="a").assign(y=rng.normal(size=shared.size))
    with quietly():
        study = bm.Study("y ~ a + b", rows, list(map(bm.grid_field, grids)))
        field, naive = (slopes(bm.krige_and_regress(study, se=se))[:, 1] for se in ("field", "naive"))
    assert field == pytest.approx(naive, rel=0.25)


@pytest.mark.parametrize("terms", ["a + I(a**2)", "a + I(a**2) + I(a**3)", "ns(a, df=4)", "a + b + I(a * b)"])
def test_with_independent_errors_a_curves_floor_is_its_ordinary_variance(terms):
    rng = np.random.default_rng(0)
    axes = {"year": np.arange(60), "lat": np.arange(8.0), "lon": np.arange(8.0)}
    grids = [
        xr.DataArray(rng.normal(size=(60, 8, 8)), axes, name=name) for name in "ab"[: 1 + ("b" in terms)]
    ]
    rows = grids[0].to_dataframe().reset_index().drop(columns="a").assign(y=rng.normal(size=grids[0].size))
    with quietly():
        study = bm.Study(f"y ~ {terms}", rows, list(map(bm.grid_field, grids)))
        field, naive = (bm.krige_and_regress(study, se=se) for se in ("field", "naive"))
    shares = np.array([own["anomalies"] for own in field.diagnostics["variance_shares"].values()])
    assert slopes(field)[:, 1] * np.sqrt(shares) == pytest.approx(slopes(naive)[:, 1], rel=0.15)
