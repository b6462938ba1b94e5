"""The collapsed likelihood and its draws, against dense algebra and against the PyMC model."""

import numpy as np
import pandas as pd
import pytest
from helpers import noisy_tables, panel_field, panel_tables, quietly, tiny_study, tiny_tables
from hypothesis import given, strategies as st
from scipy import stats
from scipy.spatial.distance import cdist

import bayes_misalign as bm
from bayes_misalign.bayesian.posterior.collapsed import Collapsed
from bayes_misalign.bayesian.posterior.independence import DefaultParameters
from bayes_misalign.bayesian.pymc_compat import interpreted
from bayes_misalign.core.errors import Log
from bayes_misalign.field.domain import compact_parts

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


class Noise:
    """A generator that gives what it is told to."""

    def __init__(self, values):
        self.standard_normal = lambda size: values


def at(parameters, point):
    prior, batch = parameters(point[None])
    return prior[0], {name: values[0] for name, values in batch.items()}


def by_scale(points, ranges, sills, nugget):
    distances = cdist(points, points)
    return sum(sill * np.exp(-distances / own) for sill, own in zip(sills, ranges, strict=True)) + nugget * (
        distances == 0
    )


def dense_law(study, target, values, people, gauges):
    """Of (readings, true values, outcomes), with the mean and the intercept integrated out."""
    count = len(gauges)
    field = by_scale(
        pd.concat([gauges, people])[["x", "y"]], target.ranges, values["sills"], values["nugget"]
    )
    field += target.priors["mean"].sigma ** 2
    errors = by_scale(people[["x", "y"]], target.ranges, values["error_sills"], 0.0)
    errors += values["sigma"] ** 2 * np.eye(len(people)) + target.priors["intercept"].sigma ** 2
    loading = np.vstack([np.eye(len(field)), values["beta"] * np.eye(len(field))[count:]])
    covariance = loading @ field @ loading.T
    covariance[len(field) :, len(field) :] += errors
    mean = loading.sum(axis=1) * target.priors["mean"].mu
    mean[len(field) :] += target.priors["intercept"].mu - values["beta"] * study.regressors.mean()
    return mean, covariance, np.r_[:count, len(field) : len(mean)], np.arange(count, len(field))


@pytest.fixture(scope="module")
def one_map():
    people, gauges = tiny_tables(stations=20, sites=8, repeats=2)
    people.loc[[0, 8], ["x", "y"]] = gauges.loc[3, ["x", "y"]].to_numpy(float)
    study = tiny_study(tables=(people, gauges))
    target = Collapsed(study, "spatial", None)
    parameters = DefaultParameters(target)
    rng = np.random.default_rng(0)
    points = parameters.start + rng.normal(size=(2, len(parameters.start))) / 2
    return (
        study,
        target,
        [at(parameters, point)[1] | {"field_spread": 1.0} for point in points],
        people,
        gauges,
    )


def test_the_likelihood_by_scale_is_the_dense_normal_one(one_map):
    study, target, points, people, gauges = one_map
    gaps = []
    for values in points:
        mean, covariance, seen, _ = dense_law(study, target, values, people, gauges)
        law = stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)])
        gaps.append(law.logpdf(np.r_[gauges["rain"], people["outcome"]]) - target.evaluate(values).likelihood)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-5)


def test_the_covariate_is_drawn_from_its_law_given_both_tables(one_map):
    study, target, (values, _), people, gauges = one_map
    mean, covariance, seen, hidden = dense_law(study, target, values, people, gauges)
    weights = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[np.ix_(seen, hidden)]).T
    wanted = mean[hidden] + weights @ (np.r_[gauges["rain"], people["outcome"]] - mean[seen])
    spread = covariance[np.ix_(hidden, hidden)] - weights @ covariance[np.ix_(seen, hidden)]
    rng = np.random.default_rng(0)
    drawn = np.array([target.evaluate(values, rng, impute=True).covariate for _ in range(3000)])[
        :, target.sites.of_row
    ]
    np.testing.assert_allclose(drawn.mean(axis=0), wanted, atol=4 * np.sqrt(spread.max() / 3000))
    np.testing.assert_allclose(np.cov(drawn.T), spread, atol=0.1 * spread.max())


def weighted(formula, **options):
    people, gauges = noisy_tables(years=2, repeats=3, stations=25)
    people["weight"] = np.random.default_rng(0).uniform(1, 2, len(people))
    return tiny_study(formula, "rain ~ elevation", (people, gauges), weights="weight", nugget=True, **options)


def lasting(effects):
    people, gauges = panel_tables(gauges=20, places=12, years=4)
    return bm.Study(f"outcome ~ rain | {effects}", people, panel_field(gauges))


def skewed_with_a_control():
    people, gauges = tiny_tables(stations=40, sites=30, years=2)
    gauges = pd.concat([gauges, gauges[:1].assign(rain=9.0)]).assign(
        rain=lambda rows: np.exp(rows["rain"] / 2)
    )
    people.loc[0, ["x", "y"]] = gauges[["x", "y"]].to_numpy()[0]
    return tiny_study(
        "outcome ~ rain + soil | year", tables=(people.assign(soil=people["outcome"] + people["age"]), gauges)
    )


@pytest.mark.parametrize(
    ("make", "errors", "cluster", "has"),
    [
        (lambda: weighted("outcome ~ rain + age"), "spatial", None, "error_sills"),
        (lambda: weighted("outcome ~ rain:sex + sex | year"), "spatial", "group", "cluster_z"),
        (lambda: weighted("outcome ~ 0 + rain", covariance="exponential"), "spatial", None, "error_range"),
        (lambda: weighted("outcome ~ rain | group", per_period=True), "cluster", "group", "range"),
        (lambda: lasting("year"), "spatial", None, "lasting_z"),
        (lambda: lasting("place + year"), "independent", None, "effect_place"),
        (skewed_with_a_control, "spatial", None, "field_spread"),
        (skewed_with_a_control, "independent", None, "index_slope"),
    ],
)
def test_it_is_the_pymc_models_density_with_the_linear_parameters_integrated_out(make, errors, cluster, has):
    with quietly():
        study = make()
    target = Collapsed(study, errors, study.clusters(cluster, Log()) if cluster else None)
    parameters = DefaultParameters(target)
    model = bm.joint_model(study, errors=errors, cluster=cluster)
    with interpreted():
        density = model.compile_logp()

    def gap(seed):
        rng = np.random.default_rng(seed)
        prior, values = at(
            parameters, parameters.start + parameters.unit * rng.normal(size=len(parameters.unit))
        )
        likelihood, centre, *_ = target.evaluate(values)
        root = np.array(
            [target.evaluate(values, Noise(unit)).linear - centre for unit in np.eye(target.size)]
        )
        noise = rng.normal(size=target.size)
        point = {name: (centre + noise @ root)[where] for name, (where, _) in target.layout.items()}
        point |= {"gauge_effect": study.field.lasting.effects} if study.field.has_lasting else {}
        for name, value in values.items():
            point |= {f"{name}_log__": np.log(value)} if target.priors[name].positive else {name: value}
        # p(y, scales) = p(y, scales, linear) / p(linear | y, scales), at any linear parameters.
        return density(point) + noise @ noise / 2 + np.linalg.slogdet(root)[1] - likelihood - prior

    assert has in model.named_vars
    assert gap(0) == pytest.approx(gap(1), abs=2e-3)


@given(st.integers(1, 300), st.integers(1, 40), st.integers(0, 5))
def test_tiles_hold_each_point_once_and_part_no_place(count, most, seed):
    points = np.random.default_rng(seed).integers(0, 12, (count, 2))
    tiles = compact_parts(points, most)
    places = [set(map(tuple, points[tile])) for tile in tiles]
    assert sorted(np.concatenate(tiles)) == list(range(count))
    assert sum(map(len, places)) == len(set.union(*places))
    assert all(len(tile) <= most or len(own) == 1 for tile, own in zip(tiles, places, strict=True))


def test_tiles_that_lie_beyond_each_others_reach_lose_nothing():
    people, gauges = (
        table.assign(x=table["x"] + 500 * table.pop("year"), year=0) for table in tiny_tables(years=2)
    )
    study = tiny_study("outcome ~ rain + age | group", tables=(people, gauges), fixed={"range": 3})
    whole, tiled = (Collapsed(study, "independent", None, tile=most) for most in (100, 26))
    parameters = DefaultParameters(whole)
    first, second = (own.evaluate(at(parameters, parameters.start)[1]) for own in (whole, tiled))
    assert (len(whole.tiles), len(tiled.tiles)) == (1, 2)
    np.testing.assert_allclose(
        np.r_[first.likelihood, first.linear], np.r_[second.likelihood, second.linear], atol=1e-6
    )
