"""Each docstring gives the fault that its test guards against."""

import pytest
from scenes.one_period import assert_close, fit, tables

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


def test_minimum_distance_evaluates_an_extra_moment_afresh():
    """The second call returns the first call's fit, though the moment's function now gives other values."""
    stations, outcomes = tables()
    used, fresh = (bm.Study("h ~ rain + age", outcomes, fit("rain ~ 1", stations)) for _ in range(2))
    dose = [1.0]
    trial = bm.Moment("trial", 1.0, lambda beta, params: dose[0] * beta[0], variance=0.05**2)

    def estimate(study):
        return bm.minimum_distance(study, extra_moments=[trial], progressbar=False).summary()["estimate"]

    estimate(used)
    dose[0] = 2.0
    assert_close(estimate(used), estimate(fresh))


def test_a_moment_added_to_the_same_list_is_used():
    """The kept distance holds the user's own list, so it looks unchanged, and an IndexError escapes."""
    stations, outcomes = tables()
    used, fresh = (bm.Study("h ~ rain + age", outcomes, fit("rain ~ 1", stations)) for _ in range(2))
    extra = []

    def estimate(study):
        options = {"draws": 500, "chains": 2, "engine": "batch", "random_seed": 1, "progressbar": False}
        return bm.sample_quasi_posterior(study, extra_moments=extra, **options).summary()["estimate"]

    estimate(used)
    extra.append(bm.Moment("trial", 0.5, lambda beta, params: beta[0], variance=0.05**2))
    assert_close(estimate(used), estimate(fresh))
