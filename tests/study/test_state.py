"""Each docstring gives the fault that its test guards against."""

from operator import attrgetter

import numpy as np
import pytest
from scenes.one_period import assert_close, clustered, clustered_interval, fit, kriged, tables

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


def test_a_study_does_not_change_when_its_table_is_sorted_later():
    """Clusters are read from the user's table at each call, by position, so they go to the wrong rows."""
    stations, outcomes = tables()
    outcomes["village"] = np.arange(60) % 10
    expected = clustered_interval(outcomes["h"], kriged(stations, outcomes), outcomes["village"])
    study = bm.Study("h ~ rain | village", outcomes, fit("rain ~ 1", stations))
    outcomes.loc[:, :] = outcomes.sort_values("age").set_axis(outcomes.index)
    assert_close(clustered(study, "village"), expected)


@pytest.mark.parametrize("name", ["y", "regressors", "linear.root_weights"])
def test_a_studys_arrays_cannot_be_changed(name):
    stations, outcomes = tables()
    study = bm.Study("h ~ rain", outcomes, fit("rain ~ 1", stations), weights="age")
    with pytest.raises(ValueError, match="read-only"):
        attrgetter(name)(study)[0] = 100
