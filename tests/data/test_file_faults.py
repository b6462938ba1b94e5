"""Each docstring gives the fault that its test guards against."""

import numpy as np
import pytest
from scenes.one_period import assert_close, dummies, fit, kriged, least_squares, slope, tables

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


def test_an_unused_column_does_not_decide_the_decimal_mark(tmp_path):
    """A column of lists such as "1,2" makes the comma the decimal mark, so 6.123 is read as 6123."""
    stations, outcomes = tables()
    stations = stations.round({"x": 0, "y": 0, "rain": 3}).astype({"x": int, "y": int})
    stations = stations.drop_duplicates(["x", "y"]).assign(sensors="1,2")
    stations[["x", "y", "rain", "sensors"]].to_csv(tmp_path / "gauges.csv", index=False, float_format="%.3f")
    found = fit("rain ~ 1", tmp_path / "gauges.csv").predict(outcomes)["mean"]
    assert_close(found, kriged(stations, outcomes))


def test_a_stata_number_with_value_labels_stays_a_number(tmp_path):
    """One labelled value turns the whole column into categories, so age enters as some thirty dummies."""
    stations, outcomes = tables()
    outcomes["age"] = outcomes["age"].clip(upper=55).astype("int32")
    outcomes.to_stata(tmp_path / "people.dta", write_index=False, value_labels={"age": {55: "55 or older"}})
    expected = least_squares(outcomes["h"], kriged(stations, outcomes), outcomes["age"])[0]
    assert_close(slope("h ~ rain + age", tmp_path / "people.dta", stations), expected)


def test_an_unclosed_quote_is_refused_by_its_line(tmp_path):
    """The quote swallows every later line into one cell, with no warning: 31 of 60 rows are left."""
    lines = tables()[1].assign(remark="fine").to_csv(index=False).splitlines()
    lines[31] = lines[31].replace("fine", '"moved away')
    (tmp_path / "people.csv").write_text("\n".join(lines) + "\n")
    with pytest.raises(bm.InputError, match="a quote opens on line 32"):
        bm.read_table(tmp_path / "people.csv")


def test_codes_that_differ_by_a_trailing_zero_stay_apart(tmp_path):
    """The districts 1.1 and 1.10 of a CSV become one number, and so one fixed effect."""
    stations, outcomes = tables()
    group = np.arange(60) % 4
    outcomes["h"] += 3 * group
    outcomes["district"] = np.array(["1.1", "1.2", "1.10", "1.20"])[group]
    outcomes.to_csv(tmp_path / "people.csv", index=False)
    expected = least_squares(outcomes["h"], kriged(stations, outcomes), dummies(group))[0]
    assert_close(slope("h ~ rain | district", tmp_path / "people.csv", stations), expected)
