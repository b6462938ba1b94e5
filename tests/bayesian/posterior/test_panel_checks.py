import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import quietly

import bayes_misalign as bm
from bayes_misalign.bayesian.posterior.collapsed import CollapsedPosterior
from bayes_misalign.bayesian.posterior.panel_checks import (
    check_against_field_errors,
    warn_if_periods_are_alike,
)
from bayes_misalign.core.errors import Log
from bayes_misalign.experiments.planting import ErrorLaw
from bayes_misalign.two_step.stage import Stage


def panel(persistence, seed=0):
    """Thirty years in which the weather and the errors are both this correlated from one to the next."""
    rng = np.random.default_rng(seed)
    points, place, year = (
        rng.uniform(0, 10, (45, 2)),
        np.tile(np.arange(45), 30),
        np.repeat(np.arange(30), 45),
    )
    rain, errors = (ErrorLaw(share, 4.0, persistence).draw(points, place, year, rng) for share in (1.0, 0.0))
    table = pd.DataFrame({"x": points[place, 0], "y": points[place, 1], "year": year, "place": place})
    known = {"sill": 1, "range": 4, "nugget": 0}
    field = bm.fit_field(
        "rain ~ 1", table.assign(rain=rain)[place < 25], xy=("x", "y"), period="year", fixed=known
    )
    return bm.Study("outcome ~ rain | year", table.assign(outcome=rain + errors)[place >= 25], field)


@pytest.mark.parametrize("persistence", [0.0, 0.9])
def test_the_posterior_warns_where_shocks_persist_and_only_there(persistence):
    log = Log()
    with quietly():
        study = panel(persistence)
        result = bm.sample_posterior(
            study, errors="independent", draws=200, tune=200, chains=2, random_seed=1
        )
        warn_if_periods_are_alike(Stage.of(study), log)
    for said in (result.warnings, log.warnings):
        assert any("too short" in text for text in said) == bool(persistence)


@pytest.mark.parametrize(("shift", "warns"), [(0, False), (3, True)])
def test_it_warns_where_its_slope_leaves_krig_and_regress(shift, warns):
    study, log = panel(0.0), Log()
    estimate, se = bm.krige_and_regress(study).summary().iloc[0, :2]
    beta = estimate + se * (shift + np.array([-1.0, 1.0]).reshape(1, 2, 1))
    draws = xr.Dataset({"beta": (("chain", "draw", "term"), beta), "sigma": 1.0})
    with quietly():
        check_against_field_errors(
            Stage.of(study), CollapsedPosterior(study, "independent", None).model, draws, log
        )
    assert ["moves the slope" in text for text in log.warnings] == [True] * warns
