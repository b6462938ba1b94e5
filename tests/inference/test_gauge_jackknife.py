"""The jackknife over gauges, against fitting again without each."""

import numpy as np
import pandas as pd
import pytest
from helpers import panel_tables, quietly, slopes

import bayes_misalign as bm
from bayes_misalign.inference.calibration import SecondStage
from bayes_misalign.inference.scores import Scores
from bayes_misalign.inference.variance import _loads_on_means, degrees_of_freedom, jackknife

HELD = {"sill": 1.0, "range": 3.0, "nugget": 0.2}
pytestmark = pytest.mark.filterwarnings("ignore:.*look like degrees")


def study_of(people, gauges, trend="1", terms="rain"):
    fields = [
        bm.fit_field(f"{name} ~ {trend}", gauges, xy=("x", "y"), period="year", fixed=HELD, lasting=False)
        for name in ("rain", "heat")
        if name in terms
    ]
    return bm.Study(f"outcome ~ {terms} | place + year", people, fields)


def covariances(study):
    stage = SecondStage.of(study)
    return jackknife(stage, _loads_on_means(Scores.of(stage)))


def refitted(people, gauges, *options):
    return SecondStage.of(study_of(people, gauges, *options)).regression.beta


@pytest.mark.parametrize(
    "options",
    [("1", "rain"), ("elevation", "rain + rain:age"), ("1", "rain + heat"), ("1", "window(rain, 0, 2)")],
)
def test_it_equals_fitting_again_without_each_gauge(options, monkeypatch):
    people, gauges = panel_tables(gauges=14, years=6)
    gauges["heat"] = np.random.default_rng(0).normal(size=len(gauges))
    monkeypatch.setattr("bayes_misalign.inference.variance._MOST_ENTRIES", 700)
    with quietly():
        found = covariances(study_of(people, gauges, *options))[0]
        without = [refitted(people, gauges[gauges["place"] != own], *options) for own in range(14)]
    np.testing.assert_allclose(found, 14 * np.cov(np.transpose(without), ddof=0), rtol=1e-6)


def test_single_readings_are_near_fitting_again_without_each():
    people, gauges = panel_tables(gauges=14, places=30, years=6)
    with quietly():
        found = covariances(study_of(people, gauges))[1]
        without = [refitted(people, gauges.drop(row)) for row in gauges.index]
    assert np.sqrt(found.item()) == pytest.approx(np.sqrt(len(gauges)) * np.std(without), rel=0.25)


def test_a_gauge_that_alone_speaks_for_many_outcomes_widens_the_interval(monkeypatch):
    people, gauges = panel_tables(gauges=20, places=30, years=40, present=1.0)
    far = people["place"] >= 35
    people.loc[far, "x"] += 20
    lonely = people[people["place"] == 35].assign(x=24.0, y=4.0, rain=lambda t: 10 + 3 * (t["true"] - 10))
    gauges = pd.concat([gauges, lonely])
    with quietly():
        result = bm.krige_and_regress(study_of(people, gauges), calibrate=False)
        raised = slopes(result)[0]
        monkeypatch.setattr(SecondStage, "thin", [])
        plain = slopes(bm.krige_and_regress(study_of(people, gauges), calibrate=False))[0]
    assert raised[0] == plain[0] and raised[1] > 1.2 * plain[1]
    multipliers = [(own[3] - own[2]) / 2 / own[1] for own in (plain, raised)]
    assert multipliers[1] > multipliers[0] + 0.1


@pytest.mark.parametrize("law", ["laplace", "logistic"])
def test_degrees_of_freedom_match_the_spread_of_a_sum_of_squares(law):
    moves = getattr(np.random.default_rng(1), law)(size=(400, 4000))
    moves -= moves.mean(axis=0)
    sums = (moves**2).sum(axis=0)
    assert np.median(degrees_of_freedom(moves)) == pytest.approx(2 * sums.mean() ** 2 / sums.var(), rel=0.2)


def test_degrees_of_freedom_stay_between_their_bounds():
    even, lone, still = np.tile([1.0, -1.0], 10), np.eye(20)[0] - 0.05, np.zeros(20)
    np.testing.assert_array_equal(degrees_of_freedom(np.column_stack([even, lone, still])), [19, 4, 19])
