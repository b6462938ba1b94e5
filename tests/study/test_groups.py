"""Each docstring gives the fault that its test guards against."""

import numpy as np
import pandas as pd
import pytest
from scenes.one_period import (
    assert_close,
    clustered,
    clustered_interval,
    dummies,
    fit,
    kriged,
    least_squares,
    slope,
    tables,
)

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


@pytest.mark.parametrize("case", ["missing-code", "empty-cell"])
def test_long_integer_ids_stay_apart_as_fixed_effects(case):
    """With a missing code declared, or one id absent, ids pass through floats and neighbours merge."""
    stations, outcomes = tables()
    group = np.arange(60) % 12
    outcomes = outcomes.assign(h=outcomes["h"] + group, id=pd.array(2**55 + group, "Int64"))
    expected = least_squares(outcomes["h"], kriged(stations, outcomes), dummies(group))[0]
    options = {"missing": [-9999]} if case == "missing-code" else {}
    if case == "empty-cell":
        outcomes = pd.concat([outcomes, outcomes[:1].assign(id=pd.array([None], "Int64"))], ignore_index=True)
    assert_close(slope("h ~ rain | id", outcomes, stations, **options), expected)


def test_long_integer_ids_stay_apart_as_clusters():
    """With a missing code declared, ids pass through floats, and twelve clusters become two."""
    stations, outcomes = tables()
    group = np.arange(60) % 12
    outcomes = outcomes.assign(village=group, id=2**55 + group)
    study = bm.Study("h ~ rain | village", outcomes, fit("rain ~ 1", stations), missing=[-9999])
    expected = clustered_interval(outcomes["h"], kriged(stations, outcomes), group)
    assert_close(clustered(study, "id"), expected)


def test_groups_of_one_row_do_not_shorten_a_clustered_interval():
    """Singletons, which their own effects absorb, count as rows and clusters: the interval is 28% short."""
    stations, outcomes = tables()
    outcomes["village"] = np.r_[np.arange(30) % 6, np.arange(6, 36)]
    study, kept = bm.Study("h ~ rain | village", outcomes, fit("rain ~ 1", stations)), outcomes[:30]
    expected = clustered_interval(kept["h"], kriged(stations, kept), kept["village"])
    assert_close(clustered(study, "village"), expected)
