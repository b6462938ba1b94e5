"""Curves by lag, turning points, attributable numbers and scenarios, against closed forms and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import quietly
from matplotlib.text import Text
from scenes.farms import field, panel
from scenes.gridded import heat_grid, visits

import bayes_misalign as bm

GRID = heat_grid(days=60)
HEAT = bm.grid_field(GRID, period="date")
ROWS = visits(GRID).assign(before=lambda rows: rows.groupby("place")["true"].shift()).dropna()
ROWS["effect"] = 0.01 * (ROWS["true"] - 19) ** 2 + 0.03 * ROWS["before"]
ROWS["deaths"] = np.random.default_rng(0).poisson(2 * np.exp(ROWS["effect"]))
ROWS["side"] = np.where(ROWS["place"] % 2, "odd", "even")


@pytest.fixture(scope="module")
def study():
    return bm.Study("deaths ~ heat + I(heat**2) + lag(heat, 1)", ROWS, HEAT)


@pytest.fixture(scope="module")
def fit(study):
    with quietly():
        return bm.krige_and_regress(study, family="poisson", se="quasi")


@pytest.fixture(scope="module")
def glm():
    import statsmodels.api as sm

    return smf.glm("deaths ~ true + I(true**2) + before", ROWS, family=sm.families.Poisson()).fit(scale="X2")


@pytest.fixture(scope="module")
def calibrated():
    farms, gauges = panel(years=8)
    with quietly():
        study = bm.Study("crop ~ rain + I(rain**2) | place", farms, field(gauges))
        return bm.krige_and_regress(study, calibrate=True), study


def effect_at(glm, now, before):
    return np.column_stack([0 * now, now, now**2, before]) @ glm.params


def test_quasi_poisson_errors_and_the_dispersion_are_statsmodels(fit, glm):
    np.testing.assert_allclose(fit.summary(controls=False)["se"], glm.bse[1:], rtol=1e-6)
    assert fit.diagnostics["dispersion"] == pytest.approx(glm.scale)
    assert fit.diagnostics["deviance_explained"] == pytest.approx(1 - glm.deviance / glm.null_deviance)


def test_poisson_errors_warn_of_overdispersion():
    rows = ROWS.assign(deaths=np.random.default_rng(1).negative_binomial(1, 0.3, len(ROWS)))
    with quietly():
        found = bm.krige_and_regress(bm.Study("deaths ~ heat", rows, HEAT), family="poisson", se="naive")
    assert any('se="quasi"' in text for text in found.warnings)


def test_ordinary_errors_compute_no_field_errors(study, monkeypatch):
    monkeypatch.setattr("bayes_misalign.inference.variance._floors", None)
    with quietly():
        assert bm.krige_and_regress(study, family="poisson", se="robust").has_periods


def test_a_response_names_its_lags(fit):
    assert "lag 0 only, of 0, 1" in fit.response("heat").to_string()
    assert "lag 0 only" in bm.to_csv(fit.response("heat"))
    assert any("lag 0 only" in text.get_text() for text in bm.plot_response(fit, "heat").findobj(Text))


def test_all_lags_move_together_as_a_ratio(fit, glm):
    weights = [0, 4, 24**2 - 20**2, 4]
    found = fit.response("heat", at=[24], reference=20, lags="all", scale="ratio").iloc[0]
    wanted = np.exp([weights @ glm.params, *glm.t_test(weights).conf_int()[0]])
    np.testing.assert_allclose(found[["estimate", "lower", "upper"]], wanted, rtol=1e-6)


def test_a_ratio_of_a_plain_outcome_is_refused(calibrated):
    with pytest.raises(bm.InputError, match="counts, a binary outcome or a logged one"):
        calibrated[0].response("rain", scale="ratio")


def test_the_response_by_lag(fit, glm):
    each = [4 * glm.params.iloc[1] + (24**2 - 20**2) * glm.params.iloc[2], 4 * glm.params.iloc[3]]
    np.testing.assert_allclose(fit.lag_response("heat", at=24, reference=20)["estimate"], each, rtol=1e-6)
    summed = fit.lag_response("heat", at=[24, 20], reference=20, cumulative=True)
    np.testing.assert_allclose(summed["estimate"], [*np.cumsum(each), 0, 0], rtol=1e-6)
    drawn = bm.plot_lags(fit, "heat", at=24, reference=20).axes[0].lines[0]
    np.testing.assert_allclose(drawn.get_ydata(), each, rtol=1e-6)


def test_the_turning_point_is_the_vertex_with_fiellers_interval(fit, glm):
    found = fit.turning_point("heat").loc["lowest"]
    assert found["estimate"] == pytest.approx(
        -(glm.params.iloc[1] + glm.params.iloc[3]) / (2 * glm.params.iloc[2]), abs=0.01
    )
    slopes = [glm.t_test([0, 1, 2 * found[end], 1]).tvalue.item() for end in ("lower", "upper")]
    assert slopes == pytest.approx([-1.96, 1.96], abs=0.12)


def test_a_curve_that_does_not_turn_warns(fit):
    with pytest.warns(bm.MisalignWarning, match="no turning point"):
        assert fit.turning_point("heat", within=[22, 26])["at_an_end"].item() == 1


def test_the_axis_spans_the_exposures_over_their_distribution(fit):
    curve, bars = bm.plot_response(fit, "heat").axes
    assert curve.lines[0].get_xdata()[[0, -1]] == pytest.approx([ROWS["true"].min(), ROWS["true"].max()])
    np.testing.assert_allclose(
        bars.patches[0].get_data().values, 100 * np.histogram(ROWS["true"], 40)[0] / len(ROWS)
    )


@pytest.mark.parametrize(
    ("side", "without"), [("both", lambda x: 0 * x + 18), ("above", lambda x: x.clip(upper=18))]
)
def test_the_attributable_number_is_its_formula(fit, study, glm, side, without):
    effects = effect_at(glm, ROWS["true"], ROWS["before"]) - effect_at(
        glm, without(ROWS["true"]), without(ROWS["before"])
    )
    each = ROWS["deaths"] * (1 - np.exp(-effects))
    found = bm.attributable(fit, study, "heat", reference=18, side=side, by="side")
    np.testing.assert_allclose(found["estimate"], [each.sum(), *each.groupby(ROWS["side"]).sum()], rtol=1e-6)


def test_its_interval_is_near_the_delta_methods(fit, study, glm):
    moves = np.column_stack(
        [0 * ROWS["true"], ROWS["true"] - 18, ROWS["true"] ** 2 - 18**2, ROWS["before"] - 18]
    )
    se = glm.t_test((ROWS["deaths"] * np.exp(-moves @ glm.params)) @ moves).sd.item()
    found = bm.attributable(fit, study, "heat", reference=18).iloc[0]
    assert found["upper"] - found["lower"] == pytest.approx(3.92 * se, rel=0.06)


def test_draws_give_their_own_interval(study):
    with quietly():
        drawn = bm.two_step_bootstrap(study, family="poisson", draws=400, random_seed=1)
    beta = drawn.group()["beta"].values[0]
    wanted = np.quantile(beta @ [1, 2 * ROWS["true"].mean() + 1, 1], [0.025, 0.975])
    np.testing.assert_allclose(
        bm.scenario(drawn, study, {"heat": "heat + 1"})[["lower", "upper"]].iloc[0], wanted
    )


def test_a_scenario_is_the_mean_change_in_the_fit(fit, study, glm):
    each = pd.Series(
        effect_at(glm, ROWS["true"] + 2, ROWS["before"] + 2) - effect_at(glm, ROWS["true"], ROWS["before"]),
        ROWS.index,
    )
    found = bm.scenario(fit, study, {"heat": "heat + 2"}, by="side")
    np.testing.assert_allclose(
        found["estimate"], [each.mean(), *each.groupby(ROWS["side"]).mean()], rtol=1e-6
    )
    assert found["beyond"].iloc[0] == pytest.approx((ROWS["true"] + 2 > visits(GRID)["true"].max()).mean())


def test_a_scenario_far_beyond_the_readings_warns(fit, study):
    with pytest.warns(bm.MisalignWarning, match="beyond all readings"):
        bm.scenario(fit, study, {"heat": "heat + 15"})


def test_a_scenario_keeps_the_knots_and_centres():
    study = bm.Study("effect ~ ns(heat, df=3) + scale(lag(heat, 1))", ROWS, HEAT)
    fit = bm.krige_and_regress(study)
    by_expression = bm.scenario(fit, study, {"heat": "heat + 1"})
    pd.testing.assert_frame_equal(
        bm.scenario(fit, study, bm.grid_field(GRID + 1, name="heat", period="date")), by_expression
    )
    assert by_expression["estimate"].item() == pytest.approx(
        0.01 * (2 * (ROWS["true"] - 19).mean() + 1) + 0.03, rel=0.1
    )


def test_a_scenario_at_gauges_includes_the_kriging_variance(calibrated):
    fit, study = calibrated
    first, second = study.kriged.mean()
    wanted = fit.contrast({"rain": 0.1 * first, "I(rain**2)": 0.21 * second})
    np.testing.assert_allclose(bm.scenario(fit, study, {"rain": "1.1 * rain"}).iloc[:, :4], wanted, rtol=1e-6)


def test_a_scenario_by_group_moves_each_groups_own_terms(calibrated):
    fit, study = calibrated
    each = ([50, 2500] - study.kriged) @ fit.summary(controls=False)["estimate"].to_numpy()
    found = bm.scenario(fit, study, {"rain": 50}, by="year")["estimate"]
    np.testing.assert_allclose(found.iloc[1:], each.groupby(study.codes("year").codes).mean(), rtol=1e-6)


@pytest.mark.parametrize("formula", ["log(rain) ~ 1", "scale(rain) ~ 1"])
def test_a_change_of_the_variable_is_that_of_a_field_of_changed_readings(formula):
    farms, gauges = panel()
    change = "1.1 * rain" if "log" in formula else "rain + 3"
    with quietly():
        study = bm.Study("crop ~ rain", farms, field(gauges, formula))
        fit = bm.krige_and_regress(study, calibrate=False)
        wetter = field(gauges.assign(rain=gauges.eval(change)), formula)
        pd.testing.assert_frame_equal(
            bm.scenario(fit, study, [wetter]), bm.scenario(fit, study, {"rain": change}), rtol=1e-5
        )


def test_another_studys_result_is_refused():
    fitted, other = (
        bm.Study("effect ~ ns(heat, df=3)", rows, HEAT) for rows in (ROWS, ROWS[ROWS["place"] > 9])
    )
    with pytest.raises(bm.InputError, match="other terms, knots or centres"):
        bm.scenario(bm.krige_and_regress(fitted), other, {"heat": "heat + 1"})


def test_attributable_numbers_are_for_counts(calibrated):
    with pytest.raises(bm.InputError, match="use scenario"):
        bm.attributable(*calibrated, "rain", reference=50)


def test_a_saved_result_gives_the_same_tables(fit, study, tmp_path):
    loaded = bm.load(fit.save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(bm.attributable(loaded, study, "heat"), bm.attributable(fit, study, "heat"))
