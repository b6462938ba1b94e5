"""Efficient weights, against dense algebra and in small simulations."""

import numpy as np
import pymc as pm
import pytest
from helpers import dummies, quietly, slopes, varying_panel
from hypothesis import given, strategies as st
from scipy.spatial.distance import cdist

import bayes_misalign as bm
from bayes_misalign.inference import whitening
from bayes_misalign.inference.efficient import RelearntScores
from bayes_misalign.inference.scores import Scores
from bayes_misalign.inference.whitening import (
    Correlation,
    Layout,
    Roots,
    Variances,
    WhitenedProjection,
    fit_correlation,
)
from bayes_misalign.study.terms import Gauges

FORMULA = "outcome ~ rain | place + year"


def uneven(people):
    return np.where(people["year"] % 3, 0.5, 4.0) * np.where(people["place"] % 4, 1.0, 2.5)


def efficient(study, **options):
    return bm.minimum_distance(study, moments="efficient", progressbar=False, **options)


@pytest.fixture(scope="module")
def study():
    return bm.Study(FORMULA, *varying_panel(noise=uneven, errors=0.8))


@given(seed=st.integers(0, 1000))
def test_the_whitened_regression_is_generalised_least_squares(seed):
    people, field = varying_panel(years=5, places=9)
    people = people.sample(70, replace=True, random_state=seed).assign(age=np.arange(70) % 7)
    with quietly():
        study = bm.Study("outcome ~ rain + age | place + year", people.reset_index(drop=True), field)
    rows = people.reset_index(drop=True).loc[study.index]
    roots = Roots(Layout.of(study.imputation), Correlation(spatial=0.6, length=4.0, cell=0.1, row=0.3))
    ones = np.ones(len(rows))
    projection = WhitenedProjection(study.linear.effects, study.linear.controls, ones, roots.whitening(ones))
    x, y = projection(np.column_stack([study.regressors, study.y])).T

    distance, year = cdist(*[rows[["x", "y"]]] * 2), rows["year"].to_numpy()
    covariance = (year[:, None] == year) * (0.6 * np.exp(-distance / 4) + 0.1 * (distance == 0))
    white = np.linalg.inv(np.linalg.cholesky(covariance + 0.3 * np.eye(len(rows))))
    design = np.column_stack([study.regressors, rows["age"], dummies(rows, "place", "year")])
    expected = np.linalg.lstsq(white @ design, white @ study.y, rcond=1e-10)[0][0]
    assert x @ y / (x @ x) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("repeats", [1, 3])
def test_the_correlation_is_recovered_whatever_each_period_shares(repeats):
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 30, (400, 2))
    root = np.linalg.cholesky(0.6 * np.exp(-cdist(points, points) / 3) + 0.1 * np.eye(400))
    cells = rng.normal(size=(60, 400)) @ root.T + rng.normal(size=(60, 1))
    period, place = np.indices(cells.shape).reshape(2, -1).repeat(repeats, axis=1)
    errors = cells[period, place] + np.sqrt(0.3) * rng.normal(size=len(place))
    found = fit_correlation(Layout.of_rows(points, place, period), errors)
    assert (found.spatial, found.cell + found.row) == pytest.approx((0.6, 0.4), abs=0.06)
    assert found.length == pytest.approx(3, rel=0.25)
    assert repeats == 1 or found.row == pytest.approx(0.3, abs=0.04)


def test_variances_are_a_periods_times_a_places_and_shrunk():
    period, place = np.indices((400, 300)).reshape(2, -1)
    layout = Layout.of_rows(np.zeros((300, 2)), place, period)
    signs = (-1) ** (period // 2 + place // 2)
    found = Variances.of(signs * np.sqrt((1 + 2 * (period % 2)) * (1 + 4 * (place % 2))), layout)
    assert found.of_period[[0, 300]] == pytest.approx([0.2 + 0.8 * 0.5, 0.2 + 0.8 * 1.5], rel=0.02)
    assert found.of_place[1] / found.of_place[0] == pytest.approx(5, rel=0.05)


def test_uneven_errors_give_a_shorter_interval_that_still_covers():
    found = []
    for seed in range(25):
        with quietly():
            study = bm.Study(FORMULA, *varying_panel(seed, years=20, places=25, noise=uneven, errors=0.8))
            found.append([slopes(bm.krige_and_regress(study))[0], slopes(efficient(study))[0]])
    plain, weighted = np.swapaxes(found, 0, 1)
    assert np.mean((weighted[:, 0] - 1) ** 2) < 0.5 * np.mean((plain[:, 0] - 1) ** 2)
    assert np.median(weighted[:, 1] / plain[:, 1]) < 0.65
    assert np.sum((weighted[:, 2] < 1) & (weighted[:, 3] > 1)) >= 22


def test_the_jackknife_learns_the_variances_anew(monkeypatch):
    people, field = varying_panel(spread=1.5, noise=lambda _: 0.2)

    def fit(rows):
        with quietly():
            return efficient(bm.Study(FORMULA, rows, field), calibrate=False)

    monkeypatch.setattr(whitening, "_MOST_WORK", 0)
    whole = fit(people)
    again = [slopes(fit(people[people["year"] != year]))[0, 0] for year in range(2000, 2006)]
    np.testing.assert_allclose(whole.by_period()["without"][:6], again, atol=1e-8)
    monkeypatch.setattr(RelearntScores, "on_clock", Scores.on_clock)
    assert slopes(whole)[0, 1] > 1.2 * slopes(fit(people))[0, 1]


@pytest.mark.parametrize("by", ["place", "row"])
def test_survey_weights_say_whose_slope_counts(by):
    people, field = varying_panel(noise=lambda _: 0.3, errors=0.7)
    people = people.loc[people.index.repeat(2)].reset_index(drop=True)
    steep = people["x"] > people["x"].median() if by == "place" else people.index % 2 == 1
    anomaly = people["true"] - people.groupby("place")["true"].transform("mean")
    people = people.assign(outcome=people["outcome"] + 0.5 * steep * anomaly, w=np.where(steep, 9.0, 1.0))
    with quietly():
        plain, weighted = (efficient(bm.Study(FORMULA, people, field, weights=w)) for w in (None, "w"))
    # The steep rows' share rises from a half to nine tenths.
    assert slopes(weighted)[0, 0] - slopes(plain)[0, 0] == pytest.approx(0.2, abs=0.08)


@pytest.mark.parametrize("family", ["poisson", "bernoulli"])
def test_rare_events_keep_their_weight(family):
    ratios = []
    for seed in range(6):
        people, field = varying_panel(seed, places=80)
        rate = 0.12 * np.exp(0.5 * (people["true"] - people.groupby("place")["true"].transform("mean")))
        counts = np.random.default_rng(seed).poisson(rate)
        with quietly():
            study = bm.Study(
                FORMULA, people.assign(outcome=counts if family == "poisson" else 1 * (counts > 0)), field
            )
            fits = efficient(study, family=family), bm.krige_and_regress(study, family=family)
        ratios.append(slopes(fits[0])[0, 0] / slopes(fits[1])[0, 0])
    assert np.mean(ratios) == pytest.approx(1, abs=0.08)


def test_it_is_calibrated_under_its_own_weights():
    people, field = varying_panel(places=60, noise=lambda _: 1.0, errors=0.95)
    # Without its nugget, the field follows each gauge's noise, which near contrasts then rest on.
    rough = field.stations.table.assign(
        rain=lambda t: t["rain"] + np.random.default_rng(0).normal(0, 0.7, len(t))
    )
    with quietly():
        field = bm.fit_field(
            "rain ~ 1", rough, xy=("x", "y"), period="year", fixed=dict(field.params) | {"nugget": 0.2}
        )
        study = bm.Study(FORMULA, people, field)
        plain = efficient(study, calibrate=False)
        calibrated = efficient(study)
    assert slopes(plain)[0, 0] < 0.85 and slopes(calibrated)[0, 0] == pytest.approx(1, abs=0.15)


def test_it_warns_where_the_calm_periods_have_another_slope():
    people, field = varying_panel(noise=lambda t: np.where(t["year"] % 2, 0.3, 2.0))
    anomaly = people["true"] - people.groupby("place")["true"].transform("mean")
    people["outcome"] += 3 * anomaly * (people["year"] % 2 == 0)
    study = bm.Study(FORMULA, people, field)
    with pytest.warns(bm.InferenceWarning, match="differs from the unweighted one"):
        result = efficient(study)
    test = result.diagnostics["against_unweighted"]["rain"]
    assert test["unweighted"] == slopes(bm.krige_and_regress(study))[0, 0]
    assert test["difference"] == pytest.approx(slopes(result)[0, 0] - test["unweighted"])
    assert "another average" in result.assumption


def test_too_many_places_get_the_variances_alone(monkeypatch):
    monkeypatch.setattr(whitening, "_MOST_WORK", 39**3)
    result = efficient(bm.Study(FORMULA, *varying_panel(errors=0.8)))
    assert result.diagnostics["weights"]["correlation"] is None
    assert any("too many for their correlation" in note for note in result.notes)


def test_without_folds_of_gauges_the_correlation_is_left_out(monkeypatch):
    monkeypatch.setattr(Gauges, "partitions", [None])
    result = efficient(bm.Study(FORMULA, *varying_panel(errors=0.8)))
    assert result.diagnostics["weights"]["correlation"] is None
    assert any("check contrasts between near places" in note for note in result.notes)


def test_one_period_gets_the_correlation_alone():
    people, field = varying_panel(places=150, errors=0.9)
    with quietly():
        result = efficient(bm.Study("outcome ~ rain", people.query("year == 2000"), field))
    assert result.diagnostics["weights"]["place_variances"] == [1, 1]
    assert result.diagnostics["weights"]["correlation"]["spatial"] > 0.5


@pytest.mark.filterwarnings("ignore:The efficient slope")
def test_the_samplers_draw_its_interval(study):
    expected = slopes(efficient(study))[0]
    abc = bm.sample_abc(study, moments="efficient", draws=1500, random_seed=1)
    quasi = bm.sample_quasi_posterior(study, moments="efficient", engine="batch", random_seed=1)
    assert abc.method == "efficient"
    for result in (abc, quasi):
        np.testing.assert_allclose(slopes(result)[0, 2:], expected[2:], atol=0.15 * expected[1])


@pytest.mark.filterwarnings("ignore:The efficient slope")
def test_an_own_model_is_known_to_hold_the_efficient_moments(study):
    with pm.Model():
        bm.moment_likelihood(study, {"rain": pm.Normal("slope", 1, 10)}, moments="efficient")
        idata = pm.sample(600, tune=300, chains=2, cores=1, random_seed=1, progressbar=False)
    with quietly():
        own = bm.estimate_from(idata, study)
    assert own.settings["moments"] == "efficient"
    assert slopes(own)[0, 1] == pytest.approx(slopes(efficient(study))[0, 1], rel=0.2)


def test_the_papers_options_are_refused(study):
    with pytest.raises(bm.InputError, match='not to moments="efficient"'):
        efficient(study, bins=5)
