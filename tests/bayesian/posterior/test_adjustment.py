import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import quietly

import bayes_misalign as bm
from bayes_misalign.bayesian.posterior.adjustment import Shortfall, shortfall_of_any_model
from bayes_misalign.core.errors import Log
from bayes_misalign.validation.planting import ErrorLaw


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


def sample(study, **options):
    with quietly():
        return bm.sample_posterior(
            study, errors="independent", draws=200, tune=200, chains=2, random_seed=1, **options
        )


def length(result):
    return np.ptp(result.summary().iloc[0, 2:])


def test_unadjusted_it_warns_where_shocks_persist():
    result = sample(panel(0.9), adjust=False)
    assert any("too short" in text for text in result.warnings)
    assert "beta_adjusted" not in result.group()


@pytest.mark.parametrize(("persistence", "least", "most"), [(0.0, 0, 4), (0.9, 9, 12)])
def test_a_shortfall_is_seldom_found_by_chance(persistence, least, most):
    draws = xr.Dataset(
        {"beta": (("chain", "draw", "term"), np.random.default_rng(0).normal(size=(1, 99, 1)))}
    )
    found = [
        shortfall_of_any_model(panel(persistence, seed), "gaussian", None, draws, Log()) for seed in range(12)
    ]
    assert least <= sum(own.beyond_chance for own in found) <= most


def test_the_summary_reports_widened_draws_beside_the_models_own(tmp_path):
    study = panel(0.9)
    own, widened = sample(study, adjust=False), bm.load(sample(study).save(tmp_path / "fit.nc"))
    xr.testing.assert_equal(widened.group()["beta"], own.group()["beta"])
    draws = widened.group()["beta_adjusted"].values
    assert widened.summary().iloc[0, 2:].tolist() == pytest.approx(np.quantile(draws, [0.025, 0.975]))
    assert widened.vcov.iloc[0, 0] == pytest.approx(draws.var(ddof=1))
    assert length(widened) > 1.5 * length(own)
    with quietly():
        assert length(widened) == pytest.approx(length(bm.krige_and_regress(study)), rel=0.35)
    assert not any("too short" in text for text in widened.warnings)


def test_only_the_likelihoods_share_of_a_posterior_is_widened():
    # A prior of variance 1/3 and a likelihood that claims 1, but has 5: 1/16 (5 + 3).
    draws = np.random.default_rng(0).standard_normal((4000, 1))
    draws = 0.5 * draws / draws.std(ddof=1)
    shortfall = Shortfall.of(draws, np.eye(1), 5 * np.eye(1), np.array([np.inf]))
    assert shortfall.widened(draws).var(ddof=1) == pytest.approx(0.5, rel=1e-5)


def test_a_refusal_never_advises_a_sampler_that_would_refuse(study):
    rows = pd.DataFrame(np.random.default_rng(0).uniform(0, 20, (6_000, 3)), columns=["x", "y", "outcome"])
    for count, named in ((60, True), (6_000, False)):
        with pytest.raises(bm.InputError, match="sample_quasi_posterior") as refusal:
            bm.sample_posterior(bm.Study("outcome ~ I(rain**2)", rows[:count], study.field), cut=True)
        assert ('sampler="nuts"' in str(refusal.value)) == named
