"""What follows from the draws of a model that holds `effect`. Prior draws stand in for a posterior."""

import numpy as np
import pymc as pm
import pytest
from helpers import varying_panel
from scipy import stats

import bayes_misalign as bm
from bayes_misalign.bayesian.builders.scope import parts_of
from bayes_misalign.bayesian.effect.effect import EffectPart
from bayes_misalign.core.arviz_compat import to_container, to_groups

QUIET = {"progressbar": False, "random_seed": 1}
pytestmark = [
    pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning"),
    pytest.mark.usefixtures("uncompiled"),
]


@pytest.fixture(scope="module")
def panel():
    people, field = varying_panel(years=9, places=10, spread=0.5)
    return people.assign(farm=people["place"].map("0{}".format), size=people["age"] ** 2), field


def own_model(panel, formula="outcome ~ rain + I(rain**2) + age | place + year", sigma=1e-9):
    """The last year is not fitted. Each farm has a slope of its own on `size`."""
    people, field = panel
    study = bm.Study(formula, people[people["year"] < 2008], field)
    farm, farms = study.codes("farm")
    with pm.Model(coords={"term": study.terms}) as model:
        mu = bm.effect(study, pm.Normal("beta", dims="term")) + bm.baseline(study)
        mu += pm.Normal("on_size", shape=len(farms))[farm] * people.loc[study.index, "size"].to_numpy()
        pm.Normal("y", pm.Deterministic("mu", mu), sigma, observed=study.y)
    return study, model, draws_of(model)


def draws_of(model, count=12):
    groups = to_groups(pm.sample_prior_predictive(count, model=model, random_seed=0))
    return to_container({"posterior": groups["prior"], "constant_data": groups["constant_data"]})


@pytest.mark.parametrize("rows", [[7, 3, 50], [*range(80), 5, 6]], ids=["fewer", "more"])
@pytest.mark.parametrize("copied", [False, True])
def test_fitted_rows_are_predicted_as_they_were_fitted(panel, rows, copied):
    _, model, idata = own_model(panel)
    found = bm.predict_outcome(idata, model.copy() if copied else model, panel[0].iloc[rows], **QUIET)
    np.testing.assert_allclose(found, idata["posterior"]["mu"].values[..., rows], atol=1e-6)


def test_a_users_own_column_is_read_from_the_new_rows(panel):
    _, model, idata = own_model(panel)
    rows = panel[0][:10]
    first, second = (bm.predict_outcome(idata, model, rows.assign(size=size), **QUIET) for size in (0, 1))
    np.testing.assert_allclose(second - first, idata["posterior"]["on_size"], atol=1e-6)


def test_counterfactual_weather_acts_by_the_reported_slopes(panel):
    _, model, idata = own_model(panel)
    wet, dry = (bm.predict_outcome(idata, model, panel[0][:3], given={"rain": r}, **QUIET) for r in (12, 9))
    expected = idata["posterior"]["beta"].values @ [12 - 9, 144 - 81]
    np.testing.assert_allclose(wet - dry, np.repeat(expected[..., None], 3, axis=2), atol=1e-6)


def test_a_new_period_is_like_a_fitted_one_under_its_own_weather(panel):
    people, field = panel
    study, model, idata = own_model(panel, "outcome ~ rain | place + year")
    rows = people[people["year"] == 2008].assign(size=0.0)
    found = bm.predict_outcome(idata, model, rows, **QUIET).values[0]
    draws = idata["posterior"]
    rain = field.predict(people)["mean"].to_numpy().reshape(9, 10)
    fitted = bm.predict_outcome(idata, model, people[:80].assign(size=0.0), **QUIET).values.reshape(-1, 8, 10)
    candidates = fitted + draws["effect_by_period"].values[0] * (rain[8] - rain[:8])
    gaps = np.abs(candidates - found[:, None]).max(axis=2)
    assert gaps.min(axis=1).max() < 1e-6 and len(set(gaps.argmin(axis=1))) > 3


def test_a_group_that_was_not_fitted_warns_and_borrows(panel):
    study = bm.Study("outcome ~ rain", panel[0][["x", "y", "year", "farm", "outcome"]], panel[1])
    with pm.Model() as model:
        level = pm.Normal("level", shape=10)[study.codes("farm").codes]
        pm.Normal("y", bm.effect(study, 0.0) * 0 + level, 1e-9, observed=study.y)
    idata = draws_of(model)
    with pytest.warns(bm.InferenceWarning, match="The farm of rows 0 was not fitted"):
        found = bm.predict_outcome(idata, model, panel[0][:1].assign(farm="new"), **QUIET).values
    assert np.abs(idata["posterior"]["level"].values - found).min(axis=2).max() < 1e-6


def test_a_key_that_lost_its_zero_is_refused(panel):
    _, model, idata = own_model(panel)
    with pytest.raises(bm.InputError, match="'farm' has '60' where the fitted rows have '060'"):
        bm.predict_outcome(idata, model, panel[0][:3].astype({"farm": int}), **QUIET)


def test_an_array_that_is_no_column_is_refused(panel):
    study = bm.Study("outcome ~ rain", *panel)
    with pm.Model() as model:
        pm.Normal("y", bm.effect(study, pm.Normal("b")) + np.sin(np.arange(90)), observed=study.y)
    with pytest.raises(bm.InputError, match="no column of the study's table"):
        bm.predict_outcome(draws_of(model), model, panel[0][:3], **QUIET)


def test_a_variable_by_row_is_refused(panel):
    study = bm.Study("outcome ~ rain", *panel)
    with pm.Model() as model:
        pm.Normal("y", bm.effect(study, pm.Normal("b")) + pm.Normal("own", shape=90), observed=study.y)
    with pytest.raises(bm.InputError, match="own has a value for each fitted row"):
        bm.predict_outcome(draws_of(model), model, panel[0][:3], **QUIET)


def test_the_likelihood_by_row_is_the_familys(panel):
    study, model, idata = own_model(panel, sigma=2.0)
    found = bm.add_log_likelihood(idata, model, progressbar=False)["log_likelihood"]["y"]
    np.testing.assert_allclose(found, stats.norm.logpdf(study.y, idata["posterior"]["mu"], 2))


@pytest.mark.parametrize("effects", ["place", "place + year"])
def test_the_likelihood_by_period_integrates_out_what_is_the_periods_own(panel, effects):
    study, model, idata = own_model(panel, f"outcome ~ rain | {effects}", sigma=2.0)
    found = bm.add_log_likelihood(idata, model, by="period", progressbar=False)["log_likelihood"]["y"]
    draw = to_groups(idata)["posterior"].isel(chain=0, draw=0)
    (part,) = parts_of(model, EffectPart)
    x = part.linearised.x.reshape(8, 10)
    varying, kept = draw["effect_departure_traits"].values
    shares = (x**2).sum(axis=1) / (x**2).sum()
    unit = abs(part.departures.axes.item()) * draw["effect_departure_sd"].item()
    sd = unit * np.sqrt(varying * 8 + (1 - varying) / shares)
    prior = kept ** np.abs(np.arange(8)[:, None] - np.arange(8)) * np.outer(sd, sd)
    departures = (draw["effect_by_period"] - draw["effect_common"]).values.ravel()
    year, others = 3, np.arange(8) != 3
    weights = np.linalg.solve(prior[np.ix_(others, others)], prior[others, year])
    mean = draw["mu"].values.reshape(8, 10)[year] + x[year] * (
        weights @ departures[others] - departures[year]
    )
    covariance = 4 * np.eye(10) + (prior[year, year] - weights @ prior[others, year]) * np.outer(
        x[year], x[year]
    )
    covariance += study.y.var() * ("year" in effects)
    expected = stats.multivariate_normal.logpdf(study.y.reshape(8, 10)[year], mean, covariance)
    assert found.sel(period="2003").values[0, 0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("builder", [bm.effect, bm.moment_likelihood])
def test_each_study_of_a_model_gets_its_own_slopes(panel, builder):
    people, field = panel
    studies = [bm.Study(f"{name} ~ rain | year", people, field) for name in ("outcome", "I(-outcome)", "age")]
    with pm.Model() as model:
        builder(studies[0], {"rain": pm.Normal("first")}, name="one")
        builder(studies[1], {"rain": pm.Normal("second")}, name="two")
    idata = draws_of(model)
    for study, name in zip(studies, ["first", "second"], strict=False):
        found = bm.estimate_from(idata, study).summary()["estimate"].item()
        assert found == pytest.approx(float(idata["posterior"][name].mean()))
    with pytest.raises(bm.InputError, match="another study"):
        bm.estimate_from(idata, studies[2])


def test_a_model_far_from_the_data_warns(panel):
    study = bm.Study("outcome ~ rain | year", *panel)
    with pm.Model() as model:
        bm.effect(study, pm.Normal("beta", 30, 0.01))
    assert any(
        "Check the prior's units" in text for text in bm.estimate_from(draws_of(model), study).warnings
    )


def test_abc_draws_are_called_so_and_give_their_acceptance(panel):
    study = bm.Study("outcome ~ rain | year", *panel)
    with bm.distance_model(study):
        step = bm.ABCMetropolis()
        idata = pm.sample(100, tune=0, step=step, initvals=step.initial_values(2), chains=2, cores=1, **QUIET)
    result = bm.estimate_from(idata, study)
    assert result.label.startswith("ABC") and result.kind == "quasi-posterior"
    assert result.diagnostics["acceptance_rate"] == pytest.approx(
        float(idata["sample_stats"]["accepted"].mean())
    )
