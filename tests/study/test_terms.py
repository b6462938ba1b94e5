import geopandas as gpd
import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import shapely
from helpers import dense_panel_kriging, panel_field, panel_tables, quietly, slopes
from hypothesis import given, strategies as st
from scipy import stats

import bayes_misalign as bm

PEOPLE, GAUGES = panel_tables()
FIELD = panel_field(GAUGES)
LATE = PEOPLE[PEOPLE["year"] >= 2002]


@pytest.fixture(scope="module")
def aligned():
    """Outcomes on top of the gauges, whose rounded readings often lie exactly on a threshold."""
    rng, gauges = np.random.default_rng(0), panel_tables(gauges=30, years=8, present=1)[1]
    gauges = gauges.assign(rain=gauges["rain"].round(1), heat=panel_tables(1, 30, 1, 8, 1)[1]["rain"])
    fixed = {"sill": 1, "range": 3, "nugget": 0, "lasting_sill": 2, "lasting_range": 4}
    fields = [panel_field(gauges, f"{name} ~ 1", fixed=fixed) for name in ("rain", "heat")]
    by_place = gauges.groupby("place")["rain"]
    people = gauges.assign(
        before=by_place.shift(1), earlier=by_place.shift(2), after=by_place.shift(-1)
    ).dropna()
    people = people.assign(
        state=people["place"] % 3, size=rng.integers(5, 50, len(people)), w=rng.uniform(1, 3, len(people))
    )
    people = people.assign(z=people["rain"] + rng.normal(size=len(people)), team=np.arange(len(people)) % 31)
    people["count"] = rng.poisson(people["size"] * np.exp(0.2 * (people["rain"] - 15))) * (
        people["place"] != 4
    )
    return people.assign(
        exposure=np.log(people["size"]), good=1 * (people["z"] > people["z"].median())
    ), fields


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (
            "heat + rain + I(rain**2) | place + state[year]",
            "heat + rain + I(rain**2) + I(year * (state == 1)) + I(year * (state == 2)) + year | place",
        ),
        (
            "bins(rain, [9, 10.5]) | place + year",
            "I(1.0 * (rain >= 9) * (rain < 10.5)) + I(1.0 * (rain >= 10.5)) | place + year",
        ),
        ("bs(rain, knots=[10], lower_bound=0, upper_bound=20) | place", None),
        ("I(rain < 10) + log(heat) | place + year", "I(1.0 * (rain < 10)) + np.log(heat) | place + year"),
        (
            "lag(rain, 1) + lag(rain, -1) + window(rain, 0, 2) | place",
            "before + after + I((rain + before + earlier) / 3) | place",
        ),
        ("rain + rain:heat | place + year", None),
    ],
)
def test_on_top_of_the_gauges_every_term_equals_pyfixest(aligned, ours, theirs):
    people, fields = aligned
    study = bm.Study(f"z ~ {ours}", people, fields[: 1 + ("heat" in ours)], weights="w")
    found = slopes(bm.krige_and_regress(study, se="robust"))
    expected = pf.feols(f"z ~ {theirs or ours}", people, vcov="hetero", weights="w").tidy()[: len(found)]
    np.testing.assert_allclose(found[:, :2], expected[["Estimate", "Std. Error"]], rtol=1e-5)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("se", "cluster", "vcov"),
    [
        ("naive", None, "iid"),
        ("robust", None, "hetero"),
        ("cluster", "place", {"CRV1": "place"}),
        ("cluster", ["place", "team"], {"CRV1": "place+team"}),
    ],
)
@pytest.mark.parametrize("family", ["gaussian", "poisson", "bernoulli"])
def test_families_and_errors_equal_pyfixest(aligned, family, se, cluster, vcov):
    people, fields = aligned
    # One place is left with a single row, which both drop.
    people = people[(people["place"] != 2) | (people["year"] == 2003)]
    # A likelihood's own errors take no correction for degrees of freedom, as in R's glm.
    link = {"vcov": vcov, "iwls_tol": 1e-12, "ssc": pf.ssc(k_adj=se != "naive")}
    ours, fit = {
        "gaussian": (
            "z ~ rain | place + year",
            lambda: pf.feols("z ~ rain | place + year", people, vcov=vcov),
        ),
        "poisson": (
            "count ~ rain + offset(log(size)) | place + year",
            lambda: pf.fepois("count ~ rain | place + year", people, offset="exposure", **link),
        ),
        "bernoulli": (
            "good ~ rain | year",
            lambda: pf.feglm("good ~ rain | year", people, family="logit", **link),
        ),
    }[family]
    found, expected = (
        bm.krige_and_regress(bm.Study(ours, people, fields[0]), family=family, se=se, cluster=cluster),
        fit(),
    )
    np.testing.assert_allclose(
        slopes(found)[0, :2], [expected.coef()["rain"], expected.se()["rain"]], rtol=1e-4
    )
    assert found.diagnostics["rows"] == len(expected.resid())


@pytest.fixture(scope="module")
def simulated():
    """Draws of what gauges at the places would have read, (draws, years, places), by dense conditioning."""
    W, _, errors = dense_panel_kriging(GAUGES, PEOPLE)
    same = PEOPLE["place"].to_numpy()[:, None] == PEOPLE["place"].to_numpy()
    draws = np.random.default_rng(0).multivariate_normal(
        W @ GAUGES["rain"], errors + 0.3 * same + 0.2 * np.eye(60), 100_000
    )
    return draws.reshape(-1, 5, 12)


@pytest.mark.parametrize(
    ("term", "function"),
    [
        ("I(rain**2)", lambda r: r[:, 2:] ** 2),
        ("log(rain)", lambda r: np.log(r[:, 2:])),
        ("I(9 < rain < 10.5)", lambda r: (r[:, 2:] > 9) & (r[:, 2:] < 10.5)),
        ("maximum(lag(rain, 1) - 10, 0)", lambda r: np.maximum(r[:, 1:-1] - 10, 0)),
        ("I(window(rain, 0, 2) < 10)", lambda r: r[:, 2:] + r[:, 1:-1] + r[:, :-2] < 30),
        ("I((rain - 10) * (lag(rain, 2) - 10))", lambda r: (r[:, 2:] - 10) * (r[:, :-2] - 10)),
    ],
)
def test_expectations_agree_with_conditional_simulation(simulated, term, function):
    values = 1.0 * function(simulated).reshape(len(simulated), -1)
    found = bm.Study(f"outcome ~ {term}", LATE, FIELD).regressors[:, 0]
    # Five Monte Carlo errors, and 1% for the part of the lags' covariance that is left out.
    assert (
        np.abs(found - values.mean(axis=0)) < (5 / np.sqrt(len(values)) + 0.01) * values.std(axis=0) + 1e-4
    ).all()


@given(st.floats(8, 12))
def test_a_threshold_is_a_normal_probability_also_from_the_table(edge):
    places = pd.DataFrame(np.random.default_rng(0).uniform(0, 8, (3000, 2)), columns=["x", "y"])
    rows = places.assign(year=2001, outcome=places["x"])
    law = FIELD.predict(rows)
    with quietly():
        found = bm.Study(f"outcome ~ I(rain < {edge})", rows, FIELD).regressors[:, 0]
    np.testing.assert_allclose(
        found, stats.norm.cdf(edge, law["mean"], np.sqrt(law["variance"] + 0.5)), atol=1e-6
    )


def test_a_field_in_logs_or_roots_gives_the_expectation_of_the_reading():
    for name, gauges, mean in [
        ("log", GAUGES.assign(rain=np.exp(GAUGES["rain"])), lambda m, v: np.exp(m + v / 2)),
        ("sqrt", GAUGES.assign(rain=GAUGES["rain"] ** 2), lambda m, v: m**2 + v),
    ]:
        law, study = (
            FIELD.predict(PEOPLE),
            bm.Study(f"outcome ~ rain + {name}(rain)", PEOPLE, panel_field(gauges, f"{name}(rain) ~ 1")),
        )
        np.testing.assert_allclose(
            study.regressors.T, [mean(law["mean"], law["variance"] + 0.5), law["mean"]], rtol=1e-6
        )


def test_a_lag_over_a_gap_drops_the_rows_and_says_so():
    field, people = panel_field(GAUGES.query("year != 2002")), PEOPLE.query("year != 2002")
    with pytest.warns(bm.DataWarning, match="24 rows .* from 2000, 2003"):
        study = bm.Study("outcome ~ rain + lag(rain, 1)", people, field)
    np.testing.assert_allclose(
        study.regressors[:, 1], field.predict(people.query("year in (2000, 2003)"))["mean"]
    )


def test_polygons_with_holes_and_parts_are_transformed_and_then_averaged():
    shapes = [
        shapely.box(1, 1, 4, 4) - shapely.box(2, 1.5, 3.5, 3),
        shapely.box(5, 5, 7, 6) | shapely.box(1, 6, 2, 7),
    ]
    rows = pd.DataFrame(
        {"key": ["a", "b"] * 5, "year": np.repeat(range(2000, 2005), 2), "outcome": np.arange(10.0)}
    )
    places = gpd.GeoDataFrame({"key": ["a", "b"]}, geometry=shapes, crs=32613)
    found = bm.Study("outcome ~ I(rain < 10)", rows, FIELD, places=places, on="key").regressors[:2, 0]
    grid = pd.DataFrame((np.indices((160, 160)).reshape(2, -1).T + 0.5) / 20, columns=["x", "y"]).assign(
        year=2000
    )
    law = FIELD.predict(grid)
    below = stats.norm.cdf(10, law["mean"], np.sqrt(law["variance"] + 0.5))
    assert found == pytest.approx(
        [below[shapely.contains_xy(s, grid["x"], grid["y"])].mean() for s in shapes], abs=0.003
    )
    with pytest.raises(bm.InputError, match="'b'.* no place"):
        bm.Study("outcome ~ rain", rows, FIELD, places=places[:1], on="key")


def test_polygons_in_another_crs_are_reprojected():
    gauges = GAUGES.assign(lon=GAUGES["x"] / 10 - 105, lat=GAUGES["y"] / 10 + 40)
    field = bm.fit_field("rain ~ 1", gauges, lonlat=("lon", "lat"), period="year")
    places = gpd.GeoDataFrame(
        {"place": range(25, 37)},
        geometry=[shapely.box(-105 + k / 20, 40.2, -104.9 + k / 20, 40.4) for k in range(12)],
        crs=4326,
    )
    plain, projected = (
        bm.Study("outcome ~ rain", PEOPLE, field, places=p, on="place")
        for p in (places, places.to_crs(32613))
    )
    np.testing.assert_allclose(projected.regressors, plain.regressors, rtol=1e-4)


def test_weighted_points_and_their_own_trend_variables():
    field, points = (
        panel_field(GAUGES, "rain ~ elevation"),
        PEOPLE.assign(key=PEOPLE["place"] % 4, people=PEOPLE["place"] - 24.0),
    )
    sums = (
        points.assign(total=points["people"] * field.predict(points)["mean"])
        .groupby(["key", "year"])
        .sum()
        .reset_index()
    )
    study = bm.Study(
        "outcome ~ rain",
        sums[["key", "year", "outcome"]],
        field,
        places=points[:12].drop(columns="year"),
        on="key",
        place_weights="people",
    )
    np.testing.assert_allclose(study.regressors[:, 0], sums["total"] / sums["people"])


def test_a_displaced_site_is_the_mean_over_where_it_may_be():
    rng, people = np.random.default_rng(0), PEOPLE.assign(radius=0.6 * (PEOPLE["place"] % 2))
    distance, angle = 0.6 * rng.random(20_000), 2 * np.pi * rng.random(20_000)
    around = pd.DataFrame(
        {
            "x": people["x"][0] + distance * np.cos(angle),
            "y": people["y"][0] + distance * np.sin(angle),
            "year": 2000,
        }
    )
    found = bm.Study("outcome ~ rain", people, FIELD, displacement="radius").regressors[:2, 0]
    with quietly():
        mean = FIELD.predict(around)["mean"].mean()
    assert found == pytest.approx([mean, FIELD.predict(people)["mean"][1]], abs=0.01)


def test_a_rare_threshold_warns_and_one_never_crossed_is_refused():
    with pytest.warns(bm.InferenceWarning, match="weakly identified"):
        bm.Study(f"outcome ~ I(rain < {GAUGES['rain'].nsmallest(3).max()})", PEOPLE, FIELD)
    with pytest.raises(bm.IdentificationError, match="same for every reading"):
        bm.Study("outcome ~ I(rain < 0)", PEOPLE, FIELD)


def test_a_method_that_cannot_take_a_term_names_one_that_can():
    with pytest.raises(bm.InputError, match=r"I\(rain \*\* 2\).*krige_and_regress"):
        bm.krige_and_gls(bm.Study("outcome ~ rain + I(rain**2)", PEOPLE, FIELD), se="model")
