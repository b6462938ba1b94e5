import numpy as np
import pytest
from helpers import exponential, panel_field, panel_tables, quietly, tiny_study, tiny_tables

import bayes_misalign as bm
from bayes_misalign.datasets import simulated as designs
from bayes_misalign.field.covariance import Covariance
from bayes_misalign.inference import field_fit as checks


def regional_z(study):
    with quietly():
        return bm.krige_and_regress(study).diagnostics["regional_z"]


def test_the_statistic_equals_a_dense_version():
    people, gauges = tiny_tables(stations=30, sites=25)
    study = tiny_study(
        "outcome ~ rain + age", tables=(people, gauges), fixed={"sill": 2, "range": 3, "nugget": 0}
    )
    among, r = exponential(gauges, gauges, 2, 3), gauges["rain"].to_numpy()
    inverse = np.linalg.inv(among)
    to_mean = inverse.sum(axis=0) / inverse.sum()
    restricted = inverse - np.outer(inverse.sum(axis=0), to_mean)
    kriging = exponential(people, gauges, 2, 3) @ restricted + to_mean
    regional = exponential(people, gauges, 2, 12) @ restricted
    design = np.column_stack([kriging @ r, np.ones(len(people)), people["age"]])
    residuals = people["outcome"] - design @ np.linalg.lstsq(design, people["outcome"])[0]
    loads = (regional - np.linalg.lstsq(design, regional @ r)[0][0] * kriging).T @ residuals
    expected = residuals @ regional @ r / np.sqrt(loads @ among @ loads)
    assert regional_z(study) == pytest.approx({"rain": expected}, rel=1e-6)


@pytest.mark.slow
def test_the_statistic_is_about_standard_normal_under_spatial_errors():
    places = designs.layout("panel")
    samples = (designs.planar_sample(*places, np.random.default_rng(seed), periods=3) for seed in range(60))
    with quietly():
        z = np.array([regional_z(sample.study(nugget=False))["rain"] for sample in samples])
    # Three standard errors of each figure.
    assert abs(z.mean()) < 0.39 and z.std() == pytest.approx(1, abs=0.27)


@pytest.fixture(scope="module")
def confounded():
    """The outcome also follows the average reading nearby, in thirty towns far apart.

    The check counts independent regions, so one small map would give it no power.
    """
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 6, (2, 240, 2)) + 100 * (np.arange(240) % 30)[:, None] * [1, 0]
    sample = designs.planar_sample(
        *places, rng, errors="independent", covariance=Covariance("exponential", 4, 1.5)
    )
    weights = exponential(sample.outcomes, sample.stations, 1, 6)
    average = weights @ sample.stations["rain"].to_numpy() / weights.sum(axis=1)
    outcomes = sample.outcomes.assign(outcome=sample.outcomes["outcome"] + 3 * average)
    return bm.Study(sample.formula, outcomes, sample.fit())


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (bm.krige_and_regress, {}),
        (bm.krige_and_gls, {}),
        (bm.minimum_distance, {}),
        (bm.sample_abc, {"engine": "batch", "random_seed": 1}),
        (bm.sample_posterior, {"draws": 100, "chains": 2, "priors": {"range": 3.0}, "random_seed": 1}),
    ],
)
def test_every_method_of_ours_warns_of_a_regional_confounder(confounded, method, options):
    with quietly():
        result = method(confounded, **options)
    assert any("regional pattern of rain" in text for text in result.warnings)
    assert result.diagnostics["regional_z"]["rain"] > 2.58


def test_a_skipped_check_is_noted(sample, monkeypatch):
    monkeypatch.setattr(checks, "_MOST_PAIRS", 100)
    result = bm.krige_and_regress(sample.study())
    assert result.diagnostics["regional_z"] is None and any("was skipped" in text for text in result.notes)


def test_gls_warns_where_near_neighbours_tell_another_slope():
    people, gauges = panel_tables(gauges=150, places=150, years=4)
    field = panel_field(gauges)
    kriged = people.assign(rain=field.predict(people).iloc[:, 0].to_numpy())
    regional = kriged.groupby(["year", people["x"] > 4])["rain"].transform("mean")
    with quietly():
        wrong, right = (
            bm.krige_and_gls(bm.Study("outcome ~ rain | place + year", table, field))
            for table in (people.assign(outcome=people["outcome"] + 3 * regional), people)
        )
    assert [
        any("differs from the unweighted" in text for text in fit.warnings) for fit in (wrong, right)
    ] == [
        True,
        False,
    ]
