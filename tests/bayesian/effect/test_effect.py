"""`effect` and `baseline`, against dense algebra. Nothing here is compiled or sampled."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from helpers import annihilator, panel_field, panel_tables, varying_panel
from hypothesis import given, strategies as st
from pymc.model.transform.optimization import freeze_dims_and_data
from pytensor.graph.replace import clone_replace
from scipy import stats

import bayes_misalign as bm
from bayes_misalign.bayesian.builders.scope import Scope, parts_of
from bayes_misalign.bayesian.effect.baseline import BaselinePart
from bayes_misalign.bayesian.effect.effect import EffectPart, slack_and_rest
from bayes_misalign.bayesian.effect.guided import guided_normal
from bayes_misalign.bayesian.effect.linearised import Nuisance
from bayes_misalign.bayesian.pymc_compat import interpreted
from bayes_misalign.core.arviz_compat import to_container, to_groups

pytestmark = [
    pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning"),
    pytest.mark.usefixtures("uncompiled"),
]


def study_of(formula="outcome ~ rain | place + year", **options):
    people, field = varying_panel(**{"years": 8, "places": 12, "spread": 0.5} | options)
    return bm.Study(formula, people.assign(side=np.where(people["place"] % 2, "odd", "even")), field)


def model_of(study, beta=lambda: pm.Normal("beta", 0, 2, dims="term"), **options):
    with pm.Model(coords={"term": study.terms}) as model:
        mu = pm.Deterministic("mu", bm.effect(study, beta(), **options) + bm.baseline(study))
        pm.Normal("y", mu, 1.0, observed=study.y)
    return model


@pytest.mark.parametrize(
    "rest", ["", "+ age", "+ age + 0", "| place", "+ age | place + year", "| place[year] + side^year"]
)
def test_the_baseline_spans_the_controls_and_effects(rest):
    study = study_of(f"outcome ~ rain {rest}")
    weights = np.random.default_rng(0).uniform(0.5, 2, len(study))
    design = np.hstack(
        [study.linear.controls, *(effect.dummies().toarray() for effect in study.linear.effects)]
    )
    root = np.sqrt(weights)[:, None]
    nuisance = Nuisance(study.linear, weights)
    fitted = nuisance.explained(nuisance.fitted, nuisance.coefficients(study.regressors))
    expected = annihilator(root * design) @ (root * study.regressors) / root
    np.testing.assert_allclose(study.regressors - fitted, expected, atol=1e-8)


@given(st.floats(1e-3, 30), st.floats(-5, 5), st.floats(0, 1e4))
def test_a_guide_leaves_the_prior_as_it_is(sd, estimate, precision):
    with pm.Model() as model:
        values = guided_normal(Scope.here(None), "z", 1.0, sd, estimate, np.array([precision]))
    value = model.rvs_to_values[model["z"]]
    outputs = model.replace_rvs_by_values([values[0]]) + [model.logp()]
    with interpreted():
        function = pytensor.function([value], outputs)
    (first, density), (second, _) = function([0.3]), function([1.3])
    assert density - np.log(second - first) == pytest.approx(
        stats.norm.logpdf(first, 1, sd), rel=1e-5, abs=1e-5
    )


@pytest.mark.parametrize("persist", [True, False])
def test_the_departures_have_the_prior_that_the_manual_states(persist):
    people, field = varying_panel(years=9, places=12, spread=0.5)
    study = bm.Study("outcome ~ rain + rain:age | place", people[people["year"] != 2003], field)
    model = model_of(study, persist=persist)
    (part,) = parts_of(model, EffectPart)
    size, varying, kept = np.array([1.5, 0.4]), 0.3, 0.6 * persist
    held = {"beta": [1, 0], "effect_slack": [0, 0], "effect_departure_sd": size}
    held = {model[name]: np.asarray(own, float) for name, own in held.items()}
    held[model["effect_departure_traits"]] = np.array([varying, kept][: 1 + persist])
    white = model["effect_departure"]
    along = (model["effect_by_period"] - model["effect_common"]) @ np.linalg.inv(part.departures.axes).T
    value = white.type()
    outputs = clone_replace([along.ravel(), pm.logp(white, value)], {white: value} | held)
    function = pytensor.function([value], outputs)
    point = np.random.default_rng(0).normal(size=16)
    found, density = function(point)
    jacobian = np.array([function(point + step)[0] - found for step in np.eye(16)])

    x = part.linearised.x @ part.departures.axes
    squares = pd.DataFrame(x**2).groupby(study.codes("year").codes).sum()
    sd = (size * np.sqrt(varying * 8 + (1 - varying) / (squares / squares.sum()))).to_numpy().ravel()
    years = np.array([0, 1, 2, 4, 5, 6, 7, 8])
    covariance = np.kron(kept ** np.abs(years[:, None] - years), np.eye(2)) * np.outer(sd, sd)
    expected = stats.multivariate_normal.logpdf(found, cov=covariance) + np.linalg.slogdet(jacobian)[1]
    assert density == pytest.approx(expected, rel=1e-7)
    drawn = pm.draw(clone_replace(along.ravel(), held), 1500, random_seed=0)
    np.testing.assert_allclose(np.cov(drawn.T) / np.outer(sd, sd), covariance / np.outer(sd, sd), atol=0.15)


def slope_sd(model):
    """Of beta in a model that is Gaussian throughout, from its curvature."""
    point = model.initial_point()
    gradient = model.compile_dlogp()
    at = gradient(point)
    rows = [
        gradient(point | {name: values + step.reshape(values.shape)}) - at
        for name, values in point.items()
        for step in np.eye(values.size)
    ]
    return np.sqrt(np.linalg.inv(-np.array(rows))[0, 0]) * model.rvs_to_transforms[model["beta"]].root.item()


def test_with_few_periods_the_slope_is_as_wide_as_field_errors():
    study = study_of("outcome ~ rain", years=2, places=60, spread=0, errors=0.9)
    naive, field = (bm.krige_and_regress(study, se=se).summary()["se"].iloc[0] for se in ("naive", "field"))
    with pm.Model() as model:
        mu = bm.effect(study, pm.Normal("beta", 0, 100, shape=1)) + bm.baseline(study)
        sigma = naive * study.regressors.std() * np.sqrt(len(study))
        pm.Normal("y", mu, sigma, observed=study.y)
    assert field > 1.3 * naive
    assert slope_sd(model) == pytest.approx(field, rel=1e-3)


def test_default_priors_give_outcomes_of_a_believable_size():
    study = study_of("I(100 + outcome / 10) ~ rain + I(rain**2) + age | place + year", years=20, places=30)
    drawn = pm.draw(bm.effect_model(study)["outcome"], 100, random_seed=0)
    assert (np.abs(drawn - study.y.mean()) < 8 * study.y.std()).mean() > 0.98
    assert drawn.std() > study.y.std()


def test_a_long_record_has_a_departure_for_each_run_of_periods():
    model = model_of(study_of(years=60, places=4))
    assert model.coords["effect_period"][:2] == ("2000 to 2001", "2002 to 2003")


def test_a_slope_for_each_period_gets_no_departures():
    assert "effect_by_period" not in model_of(study_of("outcome ~ rain:C(year) | place")).named_vars


def test_rows_of_a_group_that_is_all_zero_keep_their_place():
    people, field = varying_panel(years=10, places=20)
    people["good"] = 1 * ((people["outcome"] > 10) & (people["place"] > 61))
    study = bm.Study("good ~ rain | place", people, field)
    model = bm.effect_model(study, family="bernoulli")
    assert model["outcome"].eval().shape == (200,)
    assert np.isfinite(model.compile_logp()(model.initial_point()))


def logit_study():
    people, field = varying_panel(years=22, places=20, spread=0.5)
    people["good"] = 1 * (people["outcome"] > people["outcome"].quantile(0.7))
    return bm.Study("good ~ rain | place + year", people, field)


def test_a_logits_regressors_hold_nothing_of_its_outcomes():
    study = logit_study()
    (part,) = parts_of(model_of(study, family="bernoulli"), EffectPart)
    dummies = np.hstack([effect.dummies().toarray() for effect in study.linear.effects])
    np.testing.assert_allclose(part.linearised.x, annihilator(dummies) @ study.regressors, atol=1e-8)


def test_a_logits_slack_makes_its_slope_as_wide_as_the_field_errors_t():
    study = logit_study()
    (part,) = parts_of(model_of(study, family="bernoulli"), EffectPart)
    krige = bm.krige_and_regress(study, family="bernoulli")
    df = part.linearised.fit.variance.df.item()
    slack, rest = slack_and_rest(part.linearised, part.departures)
    assert part.departures is None
    assert stats.norm.ppf(0.975) * np.sqrt((slack + rest).item()) == pytest.approx(
        stats.t.ppf(0.975, df) * krige.summary()["se"].iloc[0]
    )


def test_a_binomial_is_fitted_as_its_trials_one_by_one():
    people, field = varying_panel(years=6, places=30)
    rng = np.random.default_rng(0)
    people["trials"] = rng.integers(1, 6, len(people))
    people["wins"] = rng.binomial(people["trials"], stats.logistic.cdf(people["true"] - 10))
    single = people.loc[people.index.repeat(people["trials"])]
    single = single.assign(wins=1 * (single.groupby(level=0).cumcount() < single["wins"]))
    expected = bm.krige_and_regress(bm.Study("wins ~ rain", single, field), family="bernoulli")
    model = bm.effect_model(bm.Study("wins ~ rain", people, field), family="binomial", trials="trials")
    found = parts_of(model, EffectPart)[0].linearised.fit.scores.beta
    assert found[0] == pytest.approx(expected.summary()["estimate"].iloc[0], rel=1e-6)


def test_an_ordered_outcome_is_scaled_by_the_logit_of_its_most_even_cut():
    people, field = varying_panel(years=6, places=30)
    people["grade"] = pd.qcut(people["outcome"], [0, 0.1, 0.55, 0.8, 1], labels=False)
    expected = bm.krige_and_regress(bm.Study("I(grade > 1) ~ rain", people, field), family="bernoulli")
    model = model_of(bm.Study("grade ~ rain", people, field), family="ordered")
    found = parts_of(model, EffectPart)[0].linearised.fit.scores.beta
    assert found[0] == pytest.approx(expected.summary()["estimate"].iloc[0], rel=1e-6)
    assert "baseline_intercept" not in model.named_vars


def test_slopes_by_row_warn_that_their_differences_are_too_sure():
    study = study_of()
    with pytest.warns(bm.InferenceWarning, match="rain:region"):
        model_of(study, lambda: {"rain": pm.Normal("own", shape=2)[study.codes("side").codes]})


@pytest.mark.parametrize("builder", [bm.effect, bm.moment_likelihood])
def test_tiny_slopes_are_sampled_in_units_of_their_error(builder):
    study = study_of("I(outcome / 10**7) ~ rain | place + year")
    estimate, se = bm.krige_and_regress(study).summary().iloc[0, :2]
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 1e-6)
        builder(study, beta)
    value = model.rvs_to_values[beta]
    zero, one = (model.replace_rvs_by_values([beta])[0].eval({value: at}) for at in (0.0, 1.0))
    assert abs(zero - estimate) < se / 2 and 0.4 < (one - zero) / se < 1.5
    prior = model.logp([beta]).eval({value: 0.0}) - np.log(one - zero)
    assert prior == pytest.approx(stats.norm.logpdf(zero, 0, 1e-6))


def test_moment_likelihood_leaves_a_slope_of_ordinary_size_as_it_is():
    with pm.Model() as model:
        bm.moment_likelihood(study_of(), pm.Normal("beta"))
    assert list(model.initial_point()) == ["beta"]


@pytest.mark.parametrize("scaled", [False, True])
def test_labels_decide_the_slopes_order_whatever_their_spaces(scaled):
    study = study_of("outcome ~ rain + I(rain**2) | year")
    with pm.Model(coords={"slope": ["I(rain**2)", "rain"]}) as model:
        own = pm.Normal("own", dims="slope")
        bm.effect(study, 1.0 * own if scaled else own)
    assert model["beta"].eval({own: [2.0, 1.0]}).tolist() == [1, 2]


def test_a_label_in_another_terms_place_is_refused():
    study = study_of("outcome ~ rain + I(rain**2) | year")
    with (
        pm.Model(coords={"slope": ["square", "rain"]}),
        pytest.raises(bm.InputError, match="no slope 'square'"),
    ):
        bm.effect(study, pm.Normal("beta", dims="slope"))


def test_codes_follow_the_rows_that_were_kept():
    people, gauges = panel_tables()
    people.loc[:4, "outcome"] = np.nan
    study = bm.Study("outcome ~ rain", people, panel_field(gauges))
    codes, labels = study.codes("place")
    assert np.array(labels)[codes].tolist() == people["place"][5:].astype(str).tolist()


def test_the_sampled_departures_keep_their_density_under_the_guide():
    people, field = varying_panel(years=6, places=20, spread=0.5)
    model = model_of(bm.Study("outcome ~ rain + rain:age | place", people, field))
    hidden = model["effect_departure"]
    point = model.initial_point(0)
    name = model.rvs_to_values[hidden].name
    with interpreted():
        outputs = [
            *model.replace_rvs_by_values([hidden]),
            *(model.logp([hidden], own) for own in (True, False)),
        ]
        function = model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore")
        here, with_jacobian, without = function(point)
        moves = [function(point | {name: point[name] + step})[0] - here for step in np.eye(len(here))]
    assert with_jacobian - without == pytest.approx(np.linalg.slogdet(moves)[1])


@pytest.mark.parametrize("copied", [pm.Model.copy, freeze_dims_and_data], ids=["copy", "frozen"])
def test_a_copy_of_a_model_predicts_as_the_model_does(copied):
    people, field = varying_panel(years=6, places=20)
    model = model_of(bm.Study("outcome ~ rain | place + year", people, field))
    with interpreted():
        drawn = to_container(
            {"posterior": to_groups(pm.sample_prior_predictive(3, model, random_seed=1))["prior"]}
        )
        first, second = (
            bm.predict_outcome(drawn, own, people[:5], random_seed=1, progressbar=False)
            for own in (model, copied(model))
        )
    np.testing.assert_allclose(first, second)


def test_the_builders_take_priors_by_the_names_in_the_draws():
    study = bm.Study("outcome ~ rain | place + year", *varying_panel(years=6, places=20))
    with pm.Model() as model, interpreted():
        bm.effect(study, pm.Normal("beta"), priors={"effect_departure_sd": pm.Uniform.dist(7, 8)})
        bm.baseline(study, priors={"sd": 0.2, "intercept": pm.Normal.dist(50, 0.01)})
        names = ["effect_departure_sd", "baseline_sd", "baseline_level"]
        size, sd, levels = pm.draw([model[name] for name in names], 50, random_seed=1)
    assert (size.mean(), sd.mean(), levels.mean(), levels.std()) == pytest.approx(
        (7.5, 0.2, 50, 0.2), rel=0.1
    )


def test_a_spatial_residual_leaves_each_periods_slope_and_reaches_new_rows():
    people, field = varying_panel(years=6, places=60, errors=0.9)
    study = bm.Study("outcome ~ rain | place + year", people, field)
    with pm.Model() as model, interpreted():
        mu = bm.effect(study, pm.Normal("beta")) + bm.baseline(study, spatial=True)
        pm.Normal("y", pm.Deterministic("mu", mu), 1e-9, observed=study.y)
        (part,) = parts_of(model, BaselinePart)
        surface = pm.draw(part.surface[0], random_seed=1)
        prior = to_groups(pm.sample_prior_predictive(2, random_seed=1))["prior"]
        again = bm.predict_outcome(to_container({"posterior": prior}), model, people, progressbar=False)
    scores = np.bincount(study.codes("year").codes, surface * part.linearised.x[:, 0])
    assert np.abs(scores).max() < 1e-8 < surface.std()
    np.testing.assert_allclose(again, prior["mu"], atol=1e-6)
