"""Under flat priors the conditional moments are Krig-and-regress, and other priors act by Bayes' rule."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from helpers import panel_field, panel_tables, quietly, slopes
from hypothesis import given, strategies as st
from scipy import stats

import bayes_misalign as bm
from bayes_misalign.bayesian.pymc_compat import interpreted
from bayes_misalign.core.arviz_compat import to_container
from bayes_misalign.estimate.intervals import NormalScale, coefficient_table, inverted_interval
from bayes_misalign.replication import catalogue as pooling

PEOPLE, GAUGES = panel_tables(gauges=50, places=40, years=22)
PEOPLE = PEOPLE.assign(
    count=np.random.default_rng(0).poisson(np.exp(0.2 * PEOPLE["true"])), area=PEOPLE["place"] // 2
)
FIELD = panel_field(GAUGES)
CURVED = bm.Study("outcome ~ rain + I(rain**2) | place + year", PEOPLE, FIELD)
SINGLE = bm.Study("outcome ~ I(rain > 10) | place + year", PEOPLE, FIELD)
AREAS = {"places": PEOPLE[:40][["area", "x", "y"]], "on": "area"}
STUDIES = {
    "curved": (CURVED, {}),
    "lag": (bm.Study("outcome ~ rain + lag(rain, 1) | place", PEOPLE[40:], FIELD), {}),
    "areas": (bm.Study("outcome ~ rain | year", PEOPLE.drop(columns=["x", "y"]), FIELD, **AREAS), {}),
    "counts": (bm.Study("count ~ rain | place", PEOPLE, FIELD), {"family": "poisson"}),
}


@given(st.floats(-0.9, 0.9), st.floats(0, 0.15), st.sampled_from([8.0, 30.0, np.inf]))
def test_the_scale_is_a_smooth_map_that_gives_the_inverted_interval(lean, quadratic, df):
    linear = 2 * lean * np.sqrt(quadratic) * 3
    scale = NormalScale(*map(np.array, ([1.0], [[9.0]], [linear], [quadratic], [df])))
    table = coefficient_table(["b"], 1.0, 3.0, linear=linear, quadratic=quadratic, df=df)
    ends = scale.slopes_at(stats.norm.ppf([[0.025], [0.975]]))
    np.testing.assert_allclose(ends.ravel(), np.ravel(inverted_interval(table, 0.95)), rtol=1e-5)
    z = np.linspace(-9, 9, 37)[:, None]
    points = scale.slopes_at(z)
    np.testing.assert_allclose(scale(points)[0], z, atol=1e-6)
    derivative = (scale(points + 1e-5)[0] - scale(points - 1e-5)[0]) / 2e-5
    np.testing.assert_allclose(np.exp(scale(points)[1]), derivative.ravel(), rtol=1e-3)


@pytest.mark.parametrize("name", STUDIES)
def test_under_flat_priors_every_method_gives_krig_and_regress(name):
    study, options = STUDIES[name]
    krige, distance = (method(study, **options) for method in (bm.krige_and_regress, bm.minimum_distance))
    np.testing.assert_allclose(slopes(distance), slopes(krige))
    bounds = slopes(krige)[:, 2:]
    for sampler in (bm.sample_abc, bm.sample_quasi_posterior):
        result = sampler(study, engine="batch", random_seed=1, **options)
        assert result.settings["moments"] == "conditional" and "reproduce the regression" in result.assumption
        assert (np.abs(slopes(result)[:, 2:] - bounds) < 0.05 * np.diff(bounds)).all()
    drawn = slopes(bm.two_step_bootstrap(study, draws=4000, random_seed=1, **options))
    assert (np.abs(drawn[:, 2:] - bounds) < 0.1 * np.diff(bounds)).all()


def test_one_plain_field_keeps_the_papers_moments_and_their_options_ask_for_them(study):
    assert bm.minimum_distance(study).settings["moments"] == "kriging"
    for options in ({"moments": "lags"}, {"bins": 5}):
        with pytest.raises(bm.InputError, match=r"I\(rain \*\* 2\).*conditional"):
            bm.minimum_distance(CURVED, **options)
    with pytest.raises(bm.InputError, match="belongs to the paper's"):
        bm.minimum_distance(study, moments="conditional", errors="spatial")


def test_a_study_too_large_for_the_papers_moments_gets_the_conditional_ones(study):
    rows = dict(zip(["x", "y", "outcome"], np.random.default_rng(0).uniform(0, 20, (3, 6_000)), strict=True))
    with quietly():
        assert (
            bm.minimum_distance(bm.Study("outcome ~ rain", rows, study.field)).settings["moments"]
            == "conditional"
        )


def likelihood_on_a_grid():
    """The quasi-likelihood, as the derivative of the one-sided p-value that the joint test gives."""
    krige = bm.krige_and_regress(SINGLE)
    estimate, se = slopes(krige)[0, :2]
    grid = estimate + se * np.linspace(-4, 4, 161)
    tails = np.array([krige.joint_test({krige.terms[0]: value})["p_value"].item() / 2 for value in grid])
    return grid, np.gradient(np.where(grid < estimate, tails, 1 - tails), grid), estimate, se


def test_the_step_follows_a_prior_as_quadrature_does():
    grid, likelihood, estimate, se = likelihood_on_a_grid()
    weights = likelihood * stats.norm.pdf(grid, estimate - se, se / 2)
    priors = {"beta": pm.Normal.dist(estimate - se, se / 2)}
    found = slopes(bm.sample_quasi_posterior(SINGLE, priors=priors, draws=1500, chains=2, random_seed=1))[0]
    assert found[0] == pytest.approx(np.average(grid, weights=weights), abs=0.04 * se)
    assert found[1] == pytest.approx(np.sqrt(np.cov(grid, aweights=weights, bias=True)), rel=0.06)


def test_abc_runs_through_the_step_and_says_when_a_prior_contradicts_the_data():
    estimate, se, *bounds = slopes(bm.krige_and_regress(SINGLE))[0]
    short = {"draws": 1000, "chains": 2, "random_seed": 1}
    assert slopes(bm.sample_abc(SINGLE, **short))[0, 2:] == pytest.approx(bounds, abs=0.1 * se)
    for sampler in (bm.sample_abc, bm.sample_quasi_posterior):
        with quietly():
            result = sampler(
                SINGLE, priors={"beta": pm.Normal.dist(estimate - 5 * (estimate - bounds[0]), se)}, **short
            )
        assert any("contradicts" in text for text in result.warnings)


def test_moment_likelihood_is_that_density_with_its_gradient():
    grid, likelihood, _, se = likelihood_on_a_grid()
    with pm.Model() as model, interpreted():
        bm.moment_likelihood(SINGLE, {"I(rain>10)": pm.Flat("jump")})
        logp, gradient = model.compile_logp(), model.compile_dlogp()
    values = np.array([logp({"jump": value}) for value in grid])
    np.testing.assert_allclose(np.exp(values)[10:-10] / np.sqrt(2 * np.pi), likelihood[10:-10], rtol=0.01)
    np.testing.assert_allclose(
        [gradient({"jump": v})[0] for v in grid[20:-20:20]],
        np.gradient(values, grid)[20:-20:20],
        atol=0.01 / se,
    )
    assert "beta" in model.named_vars


@pytest.mark.parametrize(
    ("beta", "message"),
    [(np.zeros(3), "shape"), ({"rain": 0.0}, "not given"), ({"rain": 0.0, "rian": 0.0}, "no slope 'rian'")],
)
def test_slopes_that_do_not_fit_the_study_are_refused(beta, message):
    with pm.Model(), pytest.raises(bm.InputError, match=message):
        bm.moment_likelihood(CURVED, beta)


def test_a_flat_prior_on_an_unbounded_slope_is_said():
    with quietly():
        study = bm.Study(
            "outcome ~ rain + I(rain**2)", PEOPLE[:6], panel_field(GAUGES[GAUGES["year"] < 2002])
        )
        assert np.isinf(slopes(bm.krige_and_regress(study))).any()
    for prior, said in ((pm.Flat, True), (pm.Normal, False)):
        with pm.Model(), pytest.warns(bm.MisalignWarning) as caught:
            bm.moment_likelihood(study, prior("beta", shape=2))
            bm.krige_and_regress(study)
        assert any("improper" in str(item.message) for item in caught) == said


def test_own_draws_become_a_result_like_any_other(tmp_path):
    draws = bm.sample_quasi_posterior(CURVED, engine="batch", draws=500, random_seed=1)
    shuffled = (
        draws.group().isel(term=[1, 0]).rename(beta="slopes").assign(gamma=lambda d: d["slopes"].sum("term"))
    )
    own = bm.estimate_from(to_container({"posterior": shuffled}), CURVED, var="slopes", label="Mine")
    own = bm.load(own.save(tmp_path / "own.nc"))
    np.testing.assert_allclose(own.response("rain", at=[11]), draws.response("rain", at=[11]))
    assert "Mine" in bm.write_report(tmp_path / "report.html", own, draws).read_text()
    with pytest.raises(bm.InputError, match="2 values, but the study has 1"):
        bm.estimate_from(draws.idata, SINGLE)


def test_the_joint_test_is_walds_and_agrees_with_one_slopes_interval():
    field = bm.krige_and_regress(CURVED)
    with quietly():
        robust = bm.krige_and_regress(CURVED, se="robust")
    gaps = slopes(robust)[:, 0] - [1, 0]
    found = robust.joint_test({"rain": 1, "I(rain**2)": 0})
    assert found["statistic"].item() == pytest.approx(gaps @ np.linalg.solve(robust.vcov, gaps), rel=0.02)
    assert field.joint_test({"rain": slopes(field)[0, 3]})["p_value"].item() == pytest.approx(0.05, abs=1e-5)


def test_the_slopes_by_scale_add_up_and_show_a_regional_confounder():
    people = PEOPLE.assign(regional=FIELD.predict(PEOPLE)["mean"].groupby(PEOPLE["year"]).transform("mean"))
    study = bm.Study("I(outcome + 5 * regional) ~ rain | place", people, FIELD)
    with quietly():
        result = bm.minimum_distance(study, moments="conditional")
    near, _, far = bands = result.diagnostics["slope_by_scale"]["rain"]
    assert sum(band["share"] * band["slope"] for band in bands) == pytest.approx(slopes(result)[0, 0])
    assert far["slope"] > near["slope"] + 2


@pytest.mark.slow
def test_nuts_pools_regions_as_the_experiments_own_sampler_does():
    people = PEOPLE.assign(region=PEOPLE["place"] % 6)
    study = bm.Study("count ~ rain:C(region) | place + year", people, FIELD)
    with pm.Model(coords={"term": study.terms}):
        typical, spread = (
            pm.Normal("typical", 0, pooling.TYPICAL_SD),
            pm.HalfNormal("spread", pooling.SPREAD_SD),
        )
        bm.moment_likelihood(study, typical + spread * pm.Normal("gap", dims="term"))
        idata = pm.sample(1500, chains=2, cores=1, target_accept=0.95, random_seed=1, progressbar=False)
    with quietly():
        nuts, ours = bm.estimate_from(idata, study), pooling.partly_pooled(study, 1)
        assert nuts.kind == "quasi-posterior" and isinstance(nuts.group()["spread"], xr.DataArray)
        assert (np.abs(slopes(nuts) - slopes(ours))[:, :2] < 0.2 * slopes(nuts)[:, 1:2]).all()
        with pytest.raises(bm.InputError, match="another study"):
            bm.estimate_from(idata, bm.Study("outcome ~ rain:C(region) | place + year", people, FIELD))
