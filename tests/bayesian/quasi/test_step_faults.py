"""Each docstring gives the fault that its test guards against."""

import numpy as np
import pymc as pm
import pytest
from scenes.one_period import assert_close, tables

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


def test_a_step_on_the_slope_alone_is_refused(uncompiled):
    """The other step draws sill and range from their priors, and the slope's sd is under half the truth."""
    stations, outcomes = tables()
    field = bm.fit_field("rain ~ 1", stations, xy=("x", "y"), nugget=False, progressbar=False)
    study = bm.Study("h ~ rain + age", outcomes, field)
    model = bm.distance_model(study, progressbar=False)
    with model, pytest.raises(bm.InputError, match="depends on log_sill, log_range"):
        bm.QuasiPosteriorMetropolis(vars=[model["beta"]])


@pytest.mark.parametrize("kind", ["ABCMetropolis", "QuasiPosteriorMetropolis"])
def test_a_distance_that_reads_another_steps_variable_is_refused(kind, uncompiled):
    """The other step never sees the distance, so its variable follows the prior and drags ours along."""
    options = {"threshold": 1.0} if kind == "ABCMetropolis" else {}
    with pm.Model(), pytest.raises(bm.InputError, match="depends on b"):
        a, b, proposal = pm.Normal("a"), pm.Normal("b"), bm.StudentProposal([1.5], [[1.5]])
        getattr(bm, kind)([a], distance=(a - b - 3) ** 2, proposal=proposal, **options)


def test_a_bound_that_another_step_moves_is_refused(uncompiled):
    """The step keeps the value that it had under the old bound, so it weighs and records a stale point."""
    with pm.Model(), pytest.raises(bm.InputError, match="depends on top"):
        x = pm.Uniform("x", 0, pm.Uniform("top", 1, 5))
        bm.ABCMetropolis([x], distance=x**2, threshold=100.0, proposal=bm.StudentProposal([1.5], [[1.0]]))


@pytest.mark.parametrize("kind", ["ABCMetropolis", "QuasiPosteriorMetropolis"])
def test_a_saved_sampling_state_resumes_the_same_draws(kind, uncompiled):
    """The state is empty, so restoring it changes nothing and the chain goes on with other draws."""
    options = {"threshold": 4.0} if kind == "ABCMetropolis" else {}
    with pm.Model():
        x, proposal = pm.Normal("x"), bm.StudentProposal([0.0], [[1.0]])
        first, second = (
            getattr(bm, kind)([x], distance=x**2, proposal=proposal, rng=seed, **options) for seed in (1, 2)
        )

    def walk(step, point):
        return [point := step.step(point)[0] for _ in range(20)]

    reached = walk(first, {"x": np.array(0.0)})[-1]
    second.sampling_state = first.sampling_state
    expected, found = ([point["x"] for point in walk(step, reached)] for step in (first, second))
    assert_close(found, expected, atol=1e-12)
