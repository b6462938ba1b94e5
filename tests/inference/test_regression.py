from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import annihilator, dense_kriging, dummies, exponential, quietly, slopes, tiny_study, tiny_tables
from scipy.spatial.distance import cdist
from statsmodels.sandbox.regression.gmm import IV2SLS

import bayes_misalign as bm
from bayes_misalign.datasets import simulated as designs

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(clusters in|field standard errors are):bayes_misalign.InferenceWarning"
)
NAMES = ["rain:sex[boy]", "rain:sex[girl]", "age"]


@pytest.mark.filterwarnings("ignore:.*rank")
@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("se", ["naive", "robust", "cluster"])
@pytest.mark.parametrize(
    ("effects", "spelt_out"),
    [
        ("", ""),
        ("| district + year", "+ C(district) + C(year)"),
        ("| district^season + year", "+ C(district) * C(season) + C(year)"),
        ("| district[x] + year + season", "+ C(district) * x + C(year) + season"),
    ],
)
def test_agrees_with_statsmodels(survey, survey_field, effects, spelt_out, se, weights):
    people = survey.outcomes.assign(team=np.arange(500) % 37)
    study = bm.Study(f"height ~ rain:sex + sex + age {effects}", people, survey_field, weights=weights)
    with quietly():
        ours = bm.krige_and_regress(study, se=se, cluster="team" if se == "cluster" else None).summary()
    data = people.assign(rain=survey_field.predict(people)["mean"])
    model = smf.wls(
        f"height ~ sex + rain:sex + age {spelt_out}", data, weights=data[weights] if weights else 1.0
    )
    kinds = {
        "naive": {},
        "robust": {"cov_type": "HC1"},
        "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": data["team"]}},
    }
    theirs = model.fit(use_t=True, **kinds[se])
    assert study.linear.degrees_of_freedom == theirs.df_resid
    np.testing.assert_allclose(ours.loc[NAMES, "estimate"], theirs.params[NAMES], rtol=1e-6)
    np.testing.assert_allclose(ours.loc[NAMES, "se"], theirs.bse[NAMES], rtol=1e-6)
    np.testing.assert_allclose(ours.loc[NAMES, ["lower", "upper"]], theirs.conf_int().loc[NAMES], rtol=1e-5)


def test_effects_nested_in_clusters_cost_no_degrees_of_freedom(survey, survey_field):
    study = bm.Study("height ~ rain | district", survey.outcomes, survey_field)
    data = survey.outcomes.assign(rain=study.kriged["rain"])
    within = data[["height", "rain"]] - data.groupby("district")[["height", "rain"]].transform("mean")
    theirs = smf.ols("height ~ rain", within).fit(cov_type="cluster", cov_kwds={"groups": data["district"]})
    assert slopes(bm.krige_and_regress(study, se="cluster", cluster="district"))[0, 1] == pytest.approx(
        theirs.bse["rain"]
    )


def test_conley_equals_the_dense_sum(survey, survey_field):
    people = survey.outcomes
    study = bm.Study("height ~ rain", people, survey_field)
    X = sm.add_constant(study.kriged.to_numpy())
    influence = np.linalg.pinv(X)[1] * (annihilator(X) @ study.y)
    kernel = np.maximum(1 - cdist(people[["x", "y"]], people[["x", "y"]]) / 400, 0)
    expected = np.sqrt(influence @ kernel @ influence * 500 / 498)
    assert slopes(bm.krige_and_regress(study, se="conley", cutoff=400))[0, 1] == pytest.approx(expected)


def test_field_errors_equal_the_dense_formula_and_invert_the_test():
    rng = np.random.default_rng(3)
    drawn = designs.survey_sample(rng, rows=300, periods=4, gauges=60, places=30, districts=8)
    people, gauges = drawn.outcomes.assign(weight=rng.uniform(1, 3, 300)), drawn.stations
    with quietly():
        field = bm.fit_field("rain ~ 1", gauges, xy=("x", "y"), period="year", nugget=True)
        study = bm.Study("height ~ rain:sex | district + year^sex", people, field, weights="weight")
        fit = bm.krige_and_regress(study)
    found = slopes(fit)

    root, z = np.sqrt(people["weight"].to_numpy()), dummies(people, "sex")
    M = annihilator(
        root[:, None]
        * dummies(people.assign(cell=people["year"].astype(str) + people["sex"]), "district", "cell")
    )
    y, r, logs = M @ (root * people["height"]), gauges["rain"].to_numpy(), np.log(field.params.to_numpy())

    def regress(logs):
        W, K = dense_kriging(gauges, people, *np.exp(logs))
        x = M @ (z * (root * (W @ r))[:, None])
        return np.linalg.lstsq(x, y)[0], x, W, K

    beta, x, W, K = regress(logs)
    slope = np.array([(regress(logs + h)[0] - regress(logs - h)[0]) / 2e-4 for h in 1e-4 * np.eye(3)])
    spread = W @ K @ W.T
    for j in (0, 1):
        other = annihilator(x[:, [1 - j]])
        own, share = other @ x[:, j], np.linalg.lstsq(x[:, [1 - j]], x[:, j])[0]

        shares = fit.diagnostics["variance_shares"][study.terms[j]]
        local = (shares["places"] + shares["gauges"]) * found[j, 1] ** 2

        def statistic(b, j=j, local=local, other=other, own=own, share=share):
            u = other @ (y - b * x[:, j])
            load = root * (z[:, j] - share * z[:, 1 - j]) * u
            variance = load @ spread @ load + (own @ own) ** 2 * (
                slope[:, j] @ field.params_cov.to_numpy() @ slope[:, j] + local
            )
            return abs(own @ u) / np.sqrt(variance), np.sqrt(variance) / (own @ own)

        assert found[j, :2] == pytest.approx([beta[j], statistic(beta[j])[1]], rel=1e-5)
        lower, upper = statistic(found[j, 2])[0], statistic(found[j, 3])[0]
        assert lower == pytest.approx(upper, rel=1e-5)
        assert lower == pytest.approx(1.959964, rel=1e-5)


def test_an_unbounded_interval_is_said_to_be():
    people, gauges = tiny_tables(sites=4)
    with pytest.warns(bm.InferenceWarning, match="unbounded"):
        study = tiny_study(
            tables=(people, gauges.assign(rain=gauges["rain"] / 10)),
            fixed={"sill": 2, "range": 3, "nugget": 0},
        )
        result = bm.krige_and_regress(study)
    assert list(slopes(result)[0, 2:]) == [-np.inf, np.inf]


def test_a_trend_that_the_controls_leave_is_warned_of():
    tables = tiny_tables(stations=60, sites=60)
    with pytest.warns(bm.InferenceWarning, match=r"trend \(elevation\)"):
        bm.krige_and_regress(tiny_study(field="rain ~ elevation", tables=tables))
    absorbed = bm.krige_and_regress(tiny_study("outcome ~ rain + elevation", "rain ~ elevation", tables))
    assert not any("trend" in text for text in absorbed.warnings)


def test_a_pattern_that_lasts_across_periods_is_warned_of():
    drawn = designs.planar_sample(*designs.layout("panel"), np.random.default_rng(1), periods=8)
    drawn.stations["rain"] += 4 * np.sin(drawn.stations["x"] / 2)
    with pytest.warns(bm.InferenceWarning, match="same in every period"):
        bm.krige_and_regress(drawn.study(lasting=False))


def test_naive_errors_warn_when_the_residuals_are_spatially_correlated(sample, study):
    outcomes = sample.outcomes.assign(outcome=lambda t: t["outcome"] + 3 * np.sin(t["x"] / 3))
    with pytest.warns(bm.InferenceWarning, match="too short"):
        bm.krige_and_regress(bm.Study("outcome ~ rain", outcomes, study.field), se="naive")


def test_baselines_equal_their_definitions(sample, study):
    distances = cdist(sample.outcomes[["x", "y"]], sample.stations[["x", "y"]])
    near, readings = sample.stations["rain"].to_numpy()[distances.argsort(axis=1)], sample.stations["rain"]
    imputed = [
        (bm.nearest_neighbor(study), near[:, 0]),
        (bm.nearest_neighbor(study, k=4), near[:, :4].mean(axis=1)),
        (bm.inverse_distance(study), distances**-2 @ readings / (distances**-2).sum(axis=1)),
        (bm.inverse_distance(study, power=1, k=3), np.average(near[:, :3], 1, 1 / np.sort(distances)[:, :3])),
    ]
    fits = [(ours, sm.OLS(study.y, sm.add_constant(column)).fit()) for ours, column in imputed]
    fits.append(
        (
            bm.station_iv(study),
            IV2SLS(study.y, sm.add_constant(near[:, 0]), sm.add_constant(near[:, 1:5])).fit(),
        )
    )
    for ours, theirs in fits:
        np.testing.assert_allclose(
            ours.summary()[["estimate", "se"]], np.column_stack([theirs.params, theirs.bse])[::-1]
        )


@pytest.mark.parametrize("errors", ["independent", "cluster", "spatial"])
def test_gls_equals_dense_gls(survey, survey_study, errors):
    people, field = survey.outcomes.assign(team=np.arange(500) % 37), survey_study.field
    study = bm.Study(survey_study.formula, people, field)
    result = bm.krige_and_gls(
        study, errors=errors, cluster="team" if errors == "cluster" else None, se="model"
    )
    fitted, (sill, length, nugget) = result.diagnostics["error_model"], field.params
    W, K = dense_kriging(survey.stations, people, sill, length, nugget)
    cross = W @ exponential(survey.stations, people, sill, length)
    slope = dummies(people, "sex") @ slopes(bm.krige_and_regress(study))[:, 0]
    V = np.outer(slope, slope) * (exponential(people, people, sill, length) - cross - cross.T + W @ K @ W.T)
    V += (
        fitted["sigma"] ** 2 * np.eye(500)
        + fitted.get("cluster_sd", 0) ** 2 * dummies(people, "team") @ dummies(people, "team").T
    )
    V += exponential(people, people, fitted.get("error_sd", 0) ** 2, fitted.get("error_range", 1))
    X = np.column_stack([study.regressors, people["age"], dummies(people, "sex", "district", "year")])
    covariance = np.linalg.pinv(X.T @ np.linalg.solve(V, X), rcond=1e-12)
    np.testing.assert_allclose(
        slopes(result)[:, 0], (covariance @ X.T @ np.linalg.solve(V, study.y))[:2], atol=1e-3
    )
    # The first stage adds a little.
    ratio = slopes(result)[:, 1] / np.sqrt(covariance.diagonal()[:2])
    assert ((ratio > 0.999) & (ratio < 1.1)).all()


def test_several_covariates():
    rng = np.random.default_rng(4)
    stations, sites = designs.layout("irregular")
    rain = designs.planar_sample(stations, sites, rng, errors="independent")
    heat = designs.planar_sample(rng.uniform(0, 20, (150, 2)), sites, rng, errors="independent", slope=-2.0)
    fields = [
        rain.study().field,
        bm.fit_field("heat ~ 1", heat.stations.rename(columns={"rain": "heat"}), xy=("x", "y")),
    ]
    outcomes = rain.outcomes.assign(outcome=rain.outcomes["outcome"] + heat.outcomes["outcome"])
    study = bm.Study("outcome ~ rain + heat", outcomes, fields)
    expected = sm.OLS(
        study.y, sm.add_constant(pd.concat([f.predict(outcomes)["mean"] for f in fields], axis=1).to_numpy())
    ).fit()
    with quietly():
        results = bm.krige_and_regress(study), bm.two_step_bootstrap(study, draws=300, random_seed=1)
        plain = bm.krige_and_regress(study, calibrate=False)
    np.testing.assert_allclose(slopes(plain)[:, 0], expected.params[1:])
    for result in results:
        assert (np.abs(slopes(result)[:, 0] - [1, -2]) < 3.5 * slopes(result)[:, 1]).all()
        assert "uncorrelated with each other" in result.assumption
    for method in (partial(bm.sample_posterior, cut=True), bm.krige_and_gls):
        with pytest.raises(bm.InputError, match="takes one misaligned covariate"):
            method(study)


def test_several_outcomes_share_one_kriging(survey, survey_field):
    studies = bm.Study.for_outcomes("height + I(schooling + 1) ~ rain | year", survey.outcomes, survey_field)
    assert list(studies) == ["height", "I(schooling + 1)"]
    first, second = (survey_field.mean_at(study.covariates[0].sites) for study in studies.values())
    assert first is second
