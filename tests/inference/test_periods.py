"""The jackknife over periods, and what results show of it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import panel_field, panel_tables, quietly, slopes, varying_panel
from hypothesis import given, strategies as st

import bayes_misalign as bm
from bayes_misalign.inference.scores import runs_of

FORMULA = "outcome ~ rain | place + year"


@pytest.fixture(scope="module")
def varying():
    people, field = varying_panel(spread=1.0)
    return bm.Study(FORMULA, people, field)


def length(result):
    return np.ptp(slopes(result)[0, 2:])


def test_the_estimate_without_a_period_is_that_of_fitting_again():
    people, field = varying_panel(spread=0.5, years=8)
    people["w"] = 1.0 + people["place"] % 3
    formula = "outcome ~ rain + rain:age | year"

    def fit(rows):
        with quietly():
            return bm.krige_and_regress(bm.Study(formula, rows, field, weights="w"))

    again = np.array([slopes(fit(people[people["year"] != year]))[:, 0] for year in range(2000, 2008)])
    whole = fit(people)
    np.testing.assert_allclose(np.column_stack([whole.by_period(t)["without"] for t in whole.terms]), again)


def test_a_periods_own_slope_is_its_own_regressions():
    people, field = varying_panel(spread=0.5, years=6)
    study = bm.Study("outcome ~ rain | year", people, field)
    rows = people.assign(rain=study.kriged["rain"]).query("year == 2003")
    own = sm.OLS(rows["outcome"], sm.add_constant(rows["rain"])).fit().params["rain"]
    assert bm.krige_and_regress(study).by_period().at[2003, "slope"] == pytest.approx(own)


@given(seed=st.integers(0, 50), family=st.sampled_from(["gaussian", "poisson"]))
def test_the_periods_slopes_average_to_the_estimate(seed, family):
    people, gauges = panel_tables(seed, years=6)
    people["outcome"] = np.exp(0.3 * people["outcome"]).round()
    with quietly():
        study = bm.Study("outcome ~ rain + rain:age + age | place", people, panel_field(gauges))
        result = bm.krige_and_regress(study, family=family)
    table = result.by_period("rain : age")
    assert table["weight"].sum() == pytest.approx(1)
    assert table["slope"] @ table["weight"] == pytest.approx(slopes(result)[1, 0], abs=1e-7)


@pytest.mark.parametrize("years", [10, 30])
def test_the_interval_covers_the_average_of_slopes_that_vary(years):
    covered = {"field": 0, "robust": 0}
    for seed in range(40):
        with quietly():
            study = bm.Study(FORMULA, *varying_panel(seed, years, spread=1.0, noise=lambda _: 0.3))
            for se in covered:
                lower, upper = slopes(bm.krige_and_regress(study, se=se))[0, 2:]
                covered[se] += lower < 1 < upper
    assert covered["field"] >= 35 and covered["robust"] <= 30


@pytest.mark.parametrize(
    "method",
    [
        lambda study: bm.two_step_bootstrap(study, draws=4000, random_seed=1),
        lambda study: bm.minimum_distance(study),
        lambda study: bm.minimum_distance(study, moments="conditional"),
        lambda study: bm.sample_abc(study, engine="batch", random_seed=1),
        lambda study: bm.sample_quasi_posterior(study, moments="conditional", engine="batch", random_seed=1),
        lambda study: bm.krige_and_gls(study, errors="independent"),
        lambda study: bm.sample_posterior(study, errors="independent", draws=150, chains=2, random_seed=1),
    ],
    ids=["bootstrap", "paper's", "conditional", "abc", "quasi-posterior", "gls", "posterior"],
)
def test_every_method_allows_for_slopes_that_vary(varying, method):
    with quietly():
        result = method(varying)
        one_slope = bm.krige_and_regress(varying, se="robust")
    assert length(result) == pytest.approx(length(bm.krige_and_regress(varying)), rel=0.3)
    assert length(result) > 1.6 * length(one_slope)


def test_ordinary_errors_warn_of_slopes_that_vary(varying):
    with pytest.warns(bm.InferenceWarning, match="the slope varies between periods"):
        bm.krige_and_regress(varying, se="cluster", cluster="place")


@pytest.mark.parametrize(
    ("years", "words"),
    [
        (5, "the average slope over periods like these"),
        (4, "these periods' slope"),
        (1, "this period's slope"),
    ],
)
def test_a_result_says_which_slope_its_interval_is_for(years, words):
    people, field = varying_panel()
    study = bm.Study("outcome ~ rain", people[people["year"] < 2000 + years], field)
    assert words in bm.krige_and_regress(study).assumption


def test_slopes_by_period_keep_the_errors_of_new_weather():
    people, field = varying_panel(years=24)
    study = bm.Study("outcome ~ rain:C(year) | place + year", people.sample(frac=0.9, random_state=0), field)
    with quietly():
        auto, naive = (bm.krige_and_regress(study, se=se) for se in ("field", "naive"))
    ratios = slopes(auto)[:, 1] / slopes(naive)[:, 1]
    assert ratios.min() > 0.5 and 0.9 < np.median(ratios) < 2
    assert not any("carries" in note for note in auto.notes)


def test_a_yearly_fields_slope_is_left_out_a_year_at_a_time():
    people, yearly = varying_panel(spread=1.0, noise=lambda _: 0.2, years=20, places=15)
    gauges = yearly.stations.table
    months = pd.DataFrame({"month": range(1, 7)})
    rng = np.random.default_rng(0)
    heat = gauges.merge(months, how="cross").assign(heat=lambda t: rng.normal(size=len(t)))
    fixed = {"sill": 1, "range": 3, "nugget": 0.2}
    with quietly():
        monthly = bm.fit_field("heat ~ 1", heat, xy=("x", "y"), period=["year", "month"], fixed=fixed)
        rows = people.merge(months, how="cross")
        both = bm.Study("outcome ~ rain + heat | place + year", rows, [yearly, monthly])
        found = bm.krige_and_regress(both, calibrate=False)
        alone = bm.krige_and_regress(bm.Study(FORMULA, people, yearly))
    assert slopes(found)[0, 1] == pytest.approx(slopes(alone)[0, 1], rel=0.1)


@pytest.mark.parametrize(("spread", "said"), [(2, []), (4, ["The period 2012 carries"])])
def test_a_period_is_named_when_it_has_over_a_quarter_of_the_weight(spread, said):
    people = varying_panel()[0]
    people["rain"] = np.random.default_rng(0).normal(size=len(people)) * np.where(
        people["year"] == 2012, spread, 1
    )
    field = bm.table_field("rain", people, xy=("x", "y"), period="year")
    fit = bm.krige_and_regress(bm.Study(FORMULA, people, field))
    assert [text[:23] for text in fit.remarks] == said


def test_the_periods_are_saved_and_drawn(varying, tmp_path):
    result = bm.two_step_bootstrap(varying, random_seed=1)
    loaded = bm.load(result.save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(loaded.by_period("rain"), result.by_period("rain"))
    assert not loaded.has_group("periods")
    (dots,) = bm.plot_periods(loaded).axes[0].collections
    np.testing.assert_allclose(dots.get_offsets()[:, 1], result.by_period()["slope"])
    np.testing.assert_allclose(dots.get_sizes() / dots.get_sizes().sum(), result.by_period()["weight"])


def test_a_baseline_has_no_slopes_by_period(varying):
    with pytest.raises(bm.InputError, match="no slopes by period.*krige_and_regress"):
        bm.nearest_neighbor(varying).by_period("rain")


@given(count=st.integers(1, 5000))
def test_runs_are_even_and_in_order(count):
    runs = runs_of(count)
    assert set(np.diff(runs)) <= {0, 1} and np.ptp(np.bincount(runs)) <= 1
    assert min(count, 30) <= runs.max() + 1 <= 50


def test_seasonal_splines_do_not_lengthen_a_long_daily_interval():
    people, gauges = panel_tables(years=150, gauges=30, places=10, present=1)
    rng = np.random.default_rng(0)
    gauges["rain"] += 6 * np.sin(gauges["year"] / 20)
    people["count"] = rng.poisson(3, len(people))
    with quietly():
        study = bm.Study("count ~ rain + bs(year, df=8) | place", people, panel_field(gauges))
        field, naive = (
            slopes(bm.krige_and_regress(study, family="poisson", se=se))[0, 1] for se in ("field", "naive")
        )
    assert field == pytest.approx(naive, rel=0.25)
