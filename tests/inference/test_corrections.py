"""Each small correction of the variance, on a case whose answer is known."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import panel_field, panel_tables, quietly, slopes

import bayes_misalign as bm
from bayes_misalign.inference import variance
from bayes_misalign.inference.calibration import SecondStage
from bayes_misalign.inference.scores import Scores


def test_a_slope_that_two_places_carry_gets_back_what_it_fitted_away():
    people, gauges = panel_tables(places=20, years=30)
    people["region"] = np.where(people["place"] < 27, "few", "many")
    people["outcome"] += 3 * (people["place"] == 25) * people["true"]
    with quietly():
        stage = SecondStage.of(bm.Study("outcome ~ rain:region | place", people, panel_field(gauges)))
    scores = Scores.of(stage)
    by_place = pd.DataFrame(scores.influence).groupby(stage.imputation.cells.place).sum()[0]
    # Each has half of its own slope, where it would have a twentieth of a common one.
    expected = ((1 + 1 / 2 - 1 / 20) * by_place).pow(2).sum() - (scores.influence[:, 0] ** 2).sum()
    found = variance._of_places(scores, scores.influence.T @ scores.influence, 0.0)
    assert found[0, 0] == pytest.approx(expected, rel=1e-3)
    lasting = np.diag([expected / 4, 0])
    beside = variance._of_places(scores, scores.influence.T @ scores.influence, lasting)
    assert beside[0, 0] == pytest.approx(0.75 * expected, rel=1e-2)


@pytest.mark.parametrize(("single", "raised"), [(1.0, 8.0), (5.0, 7.0)], ids=["below", "above"])
def test_single_readings_count_only_as_far_as_the_weathers_part_reaches(single, raised, monkeypatch):
    one = np.eye(1)
    monkeypatch.setattr(variance, "jackknife", lambda *_: (10 * one, single * one, np.ones(1)))
    parts = {"gauges": 0.5 * one, "places": one, "parameters": 0 * one}
    found = variance._on_thin_network(SimpleNamespace(stage=None), [], parts, 2 * one, np.ones(1))[0]
    assert found.item() == pytest.approx(raised)


def test_gls_is_calibrated_on_the_contrasts_that_it_leans_on():
    """The field is fitted without its nugget, so that near gauges' contrasts are mostly noise."""
    found = []
    for seed in range(4):
        people, gauges = panel_tables(seed, gauges=90, places=60, years=20, present=1)
        rng = np.random.default_rng(seed)
        gauges["rain"] += rng.normal(size=len(gauges))
        tilt = rng.normal(size=(20, 2))[people["year"] - 2000]
        people["outcome"] = people["true"] + (tilt * people[["x", "y"]]).sum(axis=1)
        with quietly():
            field = panel_field(gauges, fixed={"sill": 3, "range": 3, "nugget": 0}, lasting=False)
            study = bm.Study("outcome ~ rain | place + year", people, field)
            found.append([slopes(bm.krige_and_gls(study, calibrate=own))[0, 0] for own in ("auto", False)])
    calibrated, plain = np.abs(np.mean(found, axis=0) - 1)
    assert calibrated < plain / 3
