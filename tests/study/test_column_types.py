"""Each docstring gives the fault that its test guards against."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scenes.one_period import (
    assert_close,
    clustered,
    clustered_interval,
    fit,
    kriged,
    least_squares,
    slope,
    tables,
)

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


@pytest.mark.parametrize(
    "dtype",
    [pd.ArrowDtype(pa.string()), pd.CategoricalDtype(["f", "m", "unknown"])],
    ids=["arrow-strings", "unused-level"],
)
def test_a_slope_for_each_group_takes_any_column_of_labels(dtype):
    """Arrow strings are multiplied as if they were numbers, and an unused level gets a slope of its own."""
    stations, outcomes = tables()
    male, rain = np.arange(60) % 2, kriged(stations, outcomes)
    outcomes["sex"] = pd.Series(np.array(["f", "m"])[male]).astype(dtype)
    study = bm.Study("h ~ rain:sex + sex", outcomes, fit("rain ~ 1", stations))
    found = bm.krige_and_regress(study, se="naive").summary(controls=False)["estimate"]
    assert_close(found, least_squares(outcomes["h"], rain * (1 - male), rain * male, male)[:2])


def test_a_control_may_be_a_column_of_arrow_strings():
    """NumPy's "could not convert string to float" escapes."""
    stations, outcomes = tables()
    male = np.arange(60) % 2
    outcomes["sex"] = pd.Series(np.array(["f", "m"])[male]).astype(pd.ArrowDtype(pa.string()))
    expected = least_squares(outcomes["h"], kriged(stations, outcomes), male)[0]
    assert_close(slope("h ~ rain + sex", outcomes, stations), expected)


def test_an_outcome_of_true_and_false_is_read_from_a_csv(tmp_path):
    """The column is refused as not numeric, though the DataFrame that wrote it is accepted."""
    stations, outcomes = tables()
    outcomes["tall"] = outcomes["h"] > outcomes["h"].median()
    outcomes.to_csv(tmp_path / "people.csv", index=False)
    expected = least_squares(outcomes["tall"], kriged(stations, outcomes))[0]
    assert_close(slope("tall ~ rain", tmp_path / "people.csv", stations), expected)


def test_one_backticked_name_may_begin_with_another():
    """The longer name is cut in two, and the error asks for a column '_quoted_02'."""
    stations, outcomes = tables()
    outcomes["plot area"], outcomes["plot area2"] = outcomes["age"], outcomes["elev"]
    expected = least_squares(outcomes["h"], kriged(stations, outcomes), outcomes["elev"] / outcomes["age"])[0]
    assert_close(slope("h ~ rain + I(`plot area2` / `plot area`)", outcomes, stations), expected)


def test_a_list_as_period_is_used():
    """A TypeError escapes: unhashable type 'list'."""
    stations, sites = tables()
    stations, sites = stations.assign(year=2020, season=stations.index % 2), sites.assign(year=2020, season=1)
    found = fit("rain ~ 1", stations, period=["year", "season"]).predict(sites)["mean"]
    assert_close(found, kriged(stations[stations["season"] == 1], sites))


def test_a_list_as_cluster_is_used():
    """A TypeError escapes: unhashable type 'list'."""
    stations, outcomes = tables()
    outcomes["village"] = np.arange(60) % 10
    study = bm.Study("h ~ rain | village", outcomes, fit("rain ~ 1", stations))
    expected = clustered_interval(outcomes["h"], kriged(stations, outcomes), outcomes["village"])
    assert_close(clustered(study, ["village"]), expected)


def test_a_series_as_weights_is_refused():
    """Pandas' "The truth value of a Series is ambiguous" escapes."""
    stations, outcomes = tables()
    with pytest.raises(bm.InputError, match="weights takes the name of a column"):
        slope("h ~ rain", outcomes, stations, weights=outcomes["age"])
