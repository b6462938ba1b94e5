"""Each docstring gives the fault that its test guards against."""

import json

import h5py
import pytest
from scenes.one_period import assert_close, fit, kriged, least_squares, slope, tables

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


@pytest.mark.parametrize("route", ["fit_field", "Study", "load"])
def test_a_formula_cannot_call_a_function_outside_the_list(route, tmp_path):
    """Backticks inside two strings hide the code between them from the check, and it runs."""
    stations, outcomes = tables()
    marker, saved = tmp_path / "marker", tmp_path / "field.nc"
    term = f"I(elev + ('`' == open({marker.as_posix()!r}, 'w').close() == '`'))"
    field = fit("rain ~ elev", stations)
    field.save(saved)
    with h5py.File(saved, "r+") as file:
        metadata = json.loads(file.attrs["bayes_misalign_metadata"])
        metadata["settings"]["formula"] = f"rain ~ {term}"
        file.attrs["bayes_misalign_metadata"] = json.dumps(metadata)
    calls = {
        "fit_field": lambda: fit(f"rain ~ {term}", stations),
        "Study": lambda: bm.Study(f"h ~ rain + {term}", outcomes, field),
        "load": lambda: bm.load(saved),
    }
    with pytest.raises(bm.MisalignError, match="Could not read"):
        calls[route]()
    assert not marker.exists()


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("(h - elev) ~ rain", "Put arithmetic left of ~ inside I"),
        ("h ~ rain + age + age^2", "is not arithmetic"),
    ],
    ids=["difference", "power"],
)
def test_bare_arithmetic_in_a_formula_is_refused(formula, advice):
    """elev is dropped from the difference, and age^2 is read as age."""
    stations, outcomes = tables()
    with pytest.raises(bm.InputError, match=advice):
        slope(formula, outcomes, stations)


def test_booleans_in_a_formula_add_as_numbers():
    """They add as a logical or."""
    stations, outcomes = tables()
    outcomes = outcomes.assign(old=outcomes["age"] > 35, high=outcomes["elev"] > 2.5)
    total = 1.0 * outcomes["old"] + outcomes["high"]
    expected = least_squares(outcomes["h"], kriged(stations, outcomes), total)[0]
    assert_close(slope("h ~ rain + I(old + high)", outcomes, stations), expected)
