import contextlib
from dataclasses import replace

import numpy as np
import pytest
from helpers import dummies, exponential, panel_field, panel_tables, quietly, slopes, tiny_study, tiny_tables
from scipy.spatial.distance import cdist

import bayes_misalign as bm
from bayes_misalign.core.errors import Log
from bayes_misalign.datasets import simulated as designs
from bayes_misalign.field.covariance import NUMPY
from bayes_misalign.field.variogram import Bins
from bayes_misalign.inference.regression import Regression
from bayes_misalign.methods.moments.algebra import MomentAlgebra, ResidualLaw
from bayes_misalign.methods.moments.corrections import NullImposed
from bayes_misalign.methods.moments.covariance import squared_density
from bayes_misalign.methods.moments.distance import solve
from bayes_misalign.methods.moments.forms import MomentSet

DRAWS = 60_000
CASES = {
    "plain": ("outcome ~ rain", "rain ~ 1", 1, "independent"),
    "panel": ("outcome ~ rain:sex + age | group", "rain ~ 1", 2, "spatial"),
    "trend": ("outcome ~ rain + age", "rain ~ elevation", 2, "cluster"),
}


def set_up(case, form="covariance"):
    formula, trend, years, errors = CASES[case]
    people, gauges = tiny_tables(stations=25, sites=15, years=years, repeats=2)
    people["weight"] = np.random.default_rng(0).uniform(1, 3, len(people))
    gauges["rain"] += 0.5 * np.random.default_rng(1).normal(size=len(gauges))
    study = tiny_study(formula, trend, (people, gauges), weights="weight", nugget=True)
    with quietly():
        regression = Regression(study.linear, study.regressors)
        moments = MomentSet(regression, study.covariates[0], Bins(np.linspace(0, 4, 4)), form)
        groups = study.clusters("group", Log()) if errors == "cluster" else None
        law = ResidualLaw(regression, study.covariates[0], errors, groups, Log(), False)
    return people, study, moments, law, MomentAlgebra(moments, law, False)


def brute_force(people, study, moments, law, beta, sill, length, nugget):
    """Simulate the true field at stations and sites together, with no use of Kriging."""
    rng, gauges = np.random.default_rng(2), study.field.stations.table
    gauges = gauges if "year" in gauges else gauges.assign(year=0)
    both = np.vstack([t[["x", "y", "year"]] for t in (gauges, people)])
    table = (
        people.iloc[:0][["x", "y", "year"]]
        .reindex(range(len(both)))
        .assign(x=both[:, 0], y=both[:, 1], year=both[:, 2])
    )

    def draw(covariance):
        values, vectors = np.linalg.eigh(covariance)
        return (vectors * np.sqrt(values.clip(0))) @ rng.normal(size=(len(values), DRAWS))

    field, params = draw(exponential(table, table, sill, length)), law.params
    readings = field[: len(gauges)] + np.sqrt(nugget) * rng.normal(size=(len(gauges), DRAWS))
    errors = params["sigma"] ** 2 * np.eye(len(people))
    errors += exponential(people, people, params.get("error_sd", 0) ** 2, params.get("error_range", 1))
    errors += params.get("cluster_sd", 0) ** 2 * dummies(people, "group") @ dummies(people, "group").T
    # The moments take the fitted trend out of the outcomes, so do as they do: GLS at the first stage's K.
    trend = np.zeros((len(people), DRAWS))
    for period, block in enumerate(study.field.blocks):
        solved = np.linalg.solve(study.field.covariance.of_readings(block.points), block.trend)
        rows = (people["year"] == period).to_numpy()
        design = np.column_stack(
            [np.ones(rows.sum()), people.loc[rows, study.field.stations.trend_names[1:]]]
        )
        trend[rows] = design @ np.linalg.solve(block.trend.T @ solved, solved.T @ readings[block.rows])
    y = (study.linear.modifiers @ beta)[:, None] * (field[len(gauges) :] - trend) + draw(errors)
    return moments.statistics(study.linear.residualize(y), readings)


@pytest.mark.parametrize("case", CASES)
def test_expectations_agree_with_brute_force_away_from_the_estimates(case):
    people, study, moments, law, algebra = set_up(case)
    beta, params = np.array([1.7, -0.6])[: len(study.terms)], (1.3, 0.8, 0.4)
    draws = brute_force(people, study, moments, law, beta, *params)
    constant, per_slope = algebra.expectations(*np.array(params)[:, None])
    expected = constant[0] + beta @ (np.vstack(per_slope) - algebra.expectations.offsets[:, 1:].T)
    assert (np.abs(draws.mean(axis=1) - expected) < 4 * draws.std(axis=1) / np.sqrt(DRAWS)).all()


@pytest.mark.parametrize("case", CASES)
def test_covariance_agrees_with_brute_force(case):
    people, study, moments, law, algebra = set_up(case)
    draws = brute_force(people, study, moments, law, moments.regression.beta, *study.field.params[:3])
    exact = algebra.quadratic + algebra.modelled
    sd = np.sqrt(exact.diagonal())
    # Products of normals have kurtosis up to 15, so a variance has a standard error of up to 1.5%.
    np.testing.assert_allclose(np.cov(draws) / np.outer(sd, sd), exact / np.outer(sd, sd), atol=0.05)


@pytest.mark.parametrize("form", ["covariance", "variogram"])
def test_lag_moments_are_averages_over_pairs(sample, study, form):
    moments = MomentSet(
        Regression(study.linear, study.regressors), study.covariates[0], Bins(np.array([0.0, 2.0])), form
    )
    found = moments.statistics(moments.regression.y[:, None], study.field.stations.values[:, None])[:2, 0]
    y = (study.y - study.y.mean()) / study.y.std()
    r = (sample.stations["rain"] - sample.stations["rain"].mean()).to_numpy() / moments.field_scale
    combine = np.multiply if form == "covariance" else lambda a, b: (a - b) ** 2
    stations = sample.stations[["x", "y"]]
    across, among = cdist(sample.outcomes[["x", "y"]], stations), cdist(stations, stations)
    expected = (
        combine(y[:, None], r)[across <= 2].mean(),
        combine(r[:, None], r)[(among <= 2) & (among > 0)].mean(),
    )
    np.testing.assert_allclose(found, expected)


def test_simulated_covariance_gives_the_exact_ones_answer(study):
    exact = slopes(bm.minimum_distance(study))[0]
    simulated = slopes(bm.minimum_distance(study, covariance="simulated", simulations=8000))[0]
    np.testing.assert_allclose(simulated, exact, atol=0.25 * exact[1])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": "identity"},
        {"weights": "diagonal"},
        {"moments": "lags"},
        {"moments": "lags", "directions": 4, "bins": 5},
        {"moments": "lags", "form": "variogram"},
        {"form": "variogram"},
        {"errors": "independent"},
        {"errors": "spatial"},
    ],
    ids=str,
)
def test_every_variant_recovers_the_slope(study, options):
    with quietly():
        estimate, se, lower, upper = slopes(bm.minimum_distance(study, **options))[0]
    assert abs(estimate - 1) < 3 * se
    assert se < 0.5, "the slope should be clearly told from zero"
    assert lower < estimate < upper


@pytest.mark.parametrize(
    "options", [{"per_period": True}, {"anisotropy": True}, {"covariance": "matern", "nu": 1.0}], ids=str
)
def test_grid_is_exact_for_other_first_stages(options):
    drawn = designs.planar_sample(*designs.layout("panel"), np.random.default_rng(1), periods=3)
    with quietly():
        result = bm.minimum_distance(drawn.study(**options))
    assert not any("lose accuracy" in text for text in result.warnings)
    assert abs(slopes(result)[0, 0] - 1) < 3 * slopes(result)[0, 1]


def test_outside_information_pulls_the_estimate_by_its_precision(study):
    alone, se = slopes(bm.minimum_distance(study, errors="independent"))[0, :2]
    known = bm.Moment("experiment", alone + 0.1, lambda beta, params: beta[0], variance=se**2)
    both = slopes(bm.minimum_distance(study, errors="independent", extra_moments=[known]))[0]
    assert both[:2] == pytest.approx([alone + 0.05, se / np.sqrt(2)], abs=0.01)


def test_a_statistic_of_ones_own_is_simulated_and_tested(study):
    def square(y, r):
        return np.mean(np.diff(r[:2]) ** 2)

    points = study.field.blocks[0].points
    gap = np.linalg.norm(points[0] - points[1])
    right = bm.Moment("pair", square, lambda beta, p: 2 * p["sill"] * (1 - np.e ** (-gap / p["range"])))
    result = bm.minimum_distance(study, extra_moments=[right])
    assert result.diagnostics["moments"] == bm.minimum_distance(study).diagnostics["moments"] + 1
    with pytest.warns(bm.InferenceWarning, match="reject the model"):
        bm.minimum_distance(study, extra_moments=[bm.Moment("wrong", square, lambda beta, p: 500.0)])


def test_overidentification_test_has_its_chi_square_mean():
    tests = []
    for seed in range(30):
        drawn = designs.planar_sample(
            *designs.layout("irregular"), np.random.default_rng(seed), errors="independent"
        )
        with quietly():
            tests.append(bm.minimum_distance(drawn.study(nugget=False)).diagnostics["overidentification"])
    df = tests[0]["df"]
    assert np.mean([test["statistic"] for test in tests]) == pytest.approx(df, abs=3.5 * np.sqrt(2 * df / 30))


def test_squared_density_of_uniform_and_normal_places():
    rng = np.random.default_rng(0)
    assert squared_density(rng.uniform(0, 10, (3000, 2))) == pytest.approx(1 / 100, rel=0.06)
    assert squared_density(rng.normal(size=(3000, 2))) == pytest.approx(1 / (4 * np.pi), rel=0.08)


@pytest.mark.parametrize("form", ["covariance", "variogram"])
def test_theorem_one_is_near_the_exact_covariance_on_a_wide_region(form):
    rng, truth = np.random.default_rng(0), bm.Covariance("exponential", 4, 1.0)
    drawn = designs.planar_sample(
        *rng.uniform(0, 20, (2, 400, 2)), rng, errors="independent", covariance=truth
    )
    study = drawn.study(nugget=False)
    options = {
        "moments": "lags",
        "errors": "independent",
        "form": form,
        "bins": 3,
        "cutoff": 2.1,
        "directions": 4,
    }
    with quietly():
        exact, limit = (solve(study, options | {"covariance": kind}, 0, False) for kind in ("auto", "limit"))
    # The limit's own approximations: every pair at its bin's mean lag, no edges.
    ratios = np.sqrt(limit.covariance.sandwich.diagonal() / exact.covariance.sandwich.diagonal())
    assert ratios.min() > 0.7 and ratios.max() < 1.4
    assert np.sqrt(limit.vcov[0] / exact.vcov[0]) == pytest.approx(1, abs=0.35)


def test_the_samplers_corrections_keep_the_minimum_and_give_it_the_intervals_curvature(study):
    solution = solve(study, {}, 0, False)
    distance, minimum = solution.distance, solution.minimum
    assert distance(minimum.point[None])[0] == pytest.approx(minimum.value)
    moves = 1e-5 * np.eye(len(minimum.point))
    slope = (distance.gaps(minimum.point + moves) - distance.gaps(minimum.point - moves)).T / 2e-5
    white = distance.root @ slope
    assert np.linalg.inv(white.T @ white)[0, 0] == pytest.approx(solution.vcov[0, 0], rel=1e-4)
    np.testing.assert_allclose(slope[:, 1:], minimum.jacobian[:, 1:], atol=1e-6)


def test_imposing_the_null_keeps_volumes_in_proportion():
    one = np.ones(2)
    warp = NullImposed(np.arange(5.0), 0.9 * one, 0.3 * one, np.array([0.8, -0.5]), np.array([0.6, 0.2]))
    for point in np.arange(5.0) + np.random.default_rng(0).uniform(-0.7, 0.7, (10, 5)):
        jacobian = (warp(point + 1e-6 * np.eye(5), NUMPY) - warp(point - 1e-6 * np.eye(5), NUMPY)) / 2e-6
        assert np.linalg.det(jacobian) == pytest.approx(0.81, rel=1e-6)


def test_the_anchor_leaves_nearby_expectations_exact_and_rules_out_a_vanishing_range(study):
    solution = solve(study, {"errors": "independent"}, 0, False)
    distance, minimum, moments = replace(solution.distance, steady=None), solution.minimum, solution.moments
    beta, centre = minimum.point[0], study.field.covariance.working(moments.names)
    steps = np.array([[0.05, -0.05], [-0.05, 0.05], [-1.5, -3.0]])
    constant, (per_slope,) = moments.expectations(*np.exp(centre + steps).T, np.zeros(3))
    exact = (moments.observed - constant - beta * per_slope) @ distance.root.T
    anchored = distance.gaps(np.column_stack([np.full(3, beta), centre + steps])) @ distance.root.T
    np.testing.assert_allclose(anchored[:2], exact[:2], atol=1e-3)
    assert (anchored[2] ** 2).sum() > 2 * (exact[2] ** 2).sum()


@pytest.mark.slow
def test_fifty_stations_give_no_wild_slopes():
    """The slope's standard deviation is about 0.3 here."""
    gaps = []
    for seed in range(40):
        sample = designs.planar_sample(*designs.layout("sparse"), np.random.default_rng(seed))
        with quietly(), contextlib.suppress(bm.IdentificationError):
            study = sample.study()
            gaps.append(slopes(bm.minimum_distance(study))[0, 0] - slopes(bm.krige_and_regress(study))[0, 0])
    assert len(gaps) > 35 and np.abs(gaps).max() < 0.6


def test_cross_lags_have_their_own_reach_and_block_weights_are_the_noises(sample, study):
    options = {
        "moments": "lags",
        "errors": "independent",
        "bins": 1,
        "cutoff": 4,
        "cross_cutoff": 2,
        "weights": "blocks",
    }
    solution = solve(study, options, 0, False)
    pairs = cdist(sample.outcomes[["x", "y"]], sample.stations[["x", "y"]]) <= 2
    form = (pairs - pairs.mean(axis=0) - pairs.mean(axis=1, keepdims=True) + pairs.mean()) / pairs.sum()
    sill, length = study.field.params[:2]
    assert solution.moments.observed[0] == pytest.approx(
        study.y @ form @ sample.stations["rain"] / study.y.std() / np.sqrt(sill)
    )
    weights = solution.distance.root.T @ solution.distance.root
    variance = np.trace(form @ exponential(sample.stations, sample.stations, 1, length) @ form.T)
    np.testing.assert_allclose(weights[0], [1 / variance, 0, 0], rtol=1e-6, atol=1e-6)


def test_a_short_panels_moments_get_back_what_the_gauges_effects_took():
    people, gauges = panel_tables(gauges=60, years=3)
    field = panel_field(gauges, fixed=None, lasting=True, nugget=True)
    with quietly():
        solution = solve(bm.Study("outcome ~ rain | place + year", people, field), {}, 0, False)
    gaps = (
        solution.distance.moments.observed
        - solution.moments.of_field(solution.region.start[None, 1:], NUMPY)[0][0]
    )
    # At the likelihood's maximum the score moments hold exactly.
    assert (
        np.abs(gaps / np.sqrt(solution.covariance.modelled.diagonal()))[-len(solution.moments.names) :].max()
        < 0.1
    )
