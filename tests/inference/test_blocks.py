"""Weather and errors that persist: the jackknife over blocks, and the floor."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import ANOMALY, quietly, slopes
from hypothesis import given, strategies as st
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

import bayes_misalign as bm
from bayes_misalign.core.arrays import block_length
from bayes_misalign.core.errors import Log
from bayes_misalign.data.periods import Calendar
from bayes_misalign.estimate.intervals import coefficient_table
from bayes_misalign.field.covariance import Persistence
from bayes_misalign.inference.field_fit import field_fit
from bayes_misalign.inference.scores import PeriodJackknife, PeriodSums
from bayes_misalign.study.timeline import Clock

GAUGES = 20
PLACES = 3
WINDOW = "outcome ~ window(rain, 0, 10) | place"
pytestmark = pytest.mark.filterwarnings("ignore:.*look like degrees")


def persistent(rng, periods, series, correlation):
    shocks = rng.normal(size=(periods + 100, series))
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], shocks, axis=0)[100:]


def record(periods, step="D"):
    """Rows from the eleventh period on, and a field whose weather persists."""
    rng = np.random.default_rng(0)
    dates = pd.date_range("1950-01-01", periods=periods + 10, freq=step)
    where = pd.DataFrame(rng.uniform(0, 3, (GAUGES + PLACES, 2)), columns=["x", "y"])
    table = pd.DataFrame({"date": dates}).merge(where.rename_axis("place").reset_index(), how="cross")
    rain = 3 * persistent(rng, len(dates), 1, 0.8) + rng.normal(size=(len(dates), len(where)))
    gauges = table.assign(rain=rain.ravel()).query(f"place < {GAUGES}")
    field = bm.fit_field("rain ~ 1", gauges, xy=("x", "y"), period="date", fixed=ANOMALY, lasting=False)
    return table[(table["place"] >= GAUGES) & (table["date"] >= dates[10])], field


def with_errors(rows, seed):
    """Outcomes that owe nothing to the weather, and persist in all places together."""
    rng = np.random.default_rng([seed, 1])
    periods = len(rows) // PLACES
    errors = persistent(rng, periods, 1, 0.9) + 0.3 * rng.normal(size=(periods, PLACES))
    return rows.assign(outcome=errors.ravel())


def study_of(periods, formula=WINDOW, step="D"):
    rows, field = record(periods, step)
    return bm.Study(formula, with_errors(rows, 0), field)


def jackknife(sums):
    return PeriodJackknife(Clock([0], sums.period, True), sums, np.ones(len(sums.bread), bool))


@given(seed=st.integers(0, 1000), periods=st.integers(100, 160))
def test_the_blocks_covariance_is_that_of_fitting_again_without_each(seed, periods):
    rng = np.random.default_rng(seed)
    day = np.repeat(np.arange(periods), 2)
    x = persistent(rng, len(day), 3, 0.7)
    y = persistent(rng, len(day), 1, 0.9)[:, 0]
    beta = np.linalg.lstsq(x, y)[0]
    sums = PeriodSums.of_rows(day, x, np.column_stack([y - x @ beta, x]), np.linalg.inv(x.T @ x))

    length = block_length(sums.moves, True)
    kept = [(day < first) | (day >= first + length) for first in range(1 - length, periods)]
    moves = np.array([beta - np.linalg.lstsq(x[rows], y[rows])[0] for rows in kept])
    expected = moves.T @ moves * (periods - length) / (periods * length)
    np.testing.assert_allclose(jackknife(sums).variance[0], expected, atol=1e-12)


def test_long_blocks_have_the_degrees_of_freedom_of_bartletts_kernel():
    days = 10_000
    scores = np.sin(np.arange(days) / 300)[:, None]
    sums = PeriodSums(np.arange(days), scores, np.ones((days, 1, 1)), np.array([[1 / days]]))
    assert jackknife(sums).variance[1].item() == pytest.approx(1.5 * days / 130, rel=0.02)


@pytest.mark.parametrize(("rho", "ordered", "length"), [(0.5, True, 66), (-0.5, True, 1), (0.5, False, 1)])
def test_blocks_are_as_long_as_the_moves_persist(rho, ordered, length):
    moves = persistent(np.random.default_rng(0), 20_000, 1, rho)
    assert block_length(moves, ordered) == pytest.approx(length, rel=0.05)


def test_the_weathers_covariance_in_time_is_learnt_in_spite_of_seasons_and_gaps():
    rng = np.random.default_rng(0)
    days = pd.date_range("2001-01-01", periods=1500)
    values = persistent(rng, len(days), 80, 0.7)
    seasons = np.sin(2 * np.pi * np.arange(len(days)) / 365.25)[:, None] * np.sqrt(2)
    values = np.where(rng.random(values.shape) < 0.2, np.nan, values + seasons + rng.normal(size=80))
    found = Persistence.of(values, Calendar.of(list(days.astype(str))), np.arange(len(days)))
    lags = np.array([1, 4, 100])
    differences = np.eye(len(days))[:, lags] - np.eye(len(days))[:, :1]
    assert found.gram(differences).diagonal() == pytest.approx(1 - 0.7**lags, rel=0.1)


def test_the_covariance_in_time_multiplies_as_its_matrix_does():
    times = np.array([3, 0, 1, 7, 20])
    table = np.random.default_rng(0).normal(size=(5, 2))
    apart = np.abs(times[:, None] - times)
    dense = 0.3 * np.eye(5) + 0.5 * np.exp(-apart / 1) + 2 * np.exp(-apart / 40)
    dense = (np.eye(5) - 1 / 5) @ dense @ (np.eye(5) - 1 / 5) + 1 / 5
    found = Persistence(times, 0.3, np.array([0.5, 2]), np.array([1, 40])).gram(table)
    np.testing.assert_allclose(found, table.T @ dense @ table)


@pytest.mark.parametrize("exact", [False, True])
def test_the_floor_of_a_window_is_its_variance_over_new_weather(exact):
    rng = np.random.default_rng(0)
    where = pd.DataFrame(np.indices((6, 6)).reshape(2, -1).T, columns=["lat", "lon"]) / 4
    root = np.linalg.cholesky(np.exp(-cdist(where, where)))
    grid = xr.DataArray(
        (persistent(rng, 300, 36, 0.7) @ root.T).reshape(300, 6, 6),
        {"day": np.arange(300), "lat": np.arange(6) / 4, "lon": np.arange(6) / 4},
        name="rain",
    )
    table = grid.to_dataframe().reset_index().assign(place=np.tile(np.arange(36), 300))
    rows = table.drop(columns="rain").assign(outcome=persistent(rng, 300, 36, 0.9).ravel())
    with quietly():
        field = (
            bm.grid_field(grid)
            if exact
            else bm.fit_field("rain ~ 1", table, lonlat=("lon", "lat"), period="day")
        )
        study = bm.Study("outcome ~ window(rain, 0, 4) | place + day", rows, field)
        fit = field_fit(study, "gaussian", False, Log())
    regression = fit.stage.regression
    on_days = (
        sum(np.pad(regression.residuals.reshape(-1, 36), ((4 - lag, lag), (0, 0))) for lag in range(5)) / 5
    )
    in_time = 0.7 ** np.abs(np.arange(300)[:, None] - np.arange(300))
    expected = np.sum(on_days * (in_time @ on_days @ root @ root.T)) * regression.bread.item() ** 2
    assert fit.variance.parts["anomalies"].item() == pytest.approx(expected, rel=0.2)


@pytest.mark.slow
def test_a_window_is_covered_when_weather_and_errors_persist():
    rows, field = record(400)
    covered = 0
    with quietly():
        study = bm.Study(WINDOW, with_errors(rows, 0), field)
        for seed in range(200):
            outcome = with_errors(rows, seed)["outcome"].to_numpy()
            lower, upper = slopes(bm.krige_and_regress(study.with_outcome(outcome, np.ones(len(rows)))))[
                0, 2:
            ]
            covered += lower < 0 < upper
    assert covered >= 182


def test_the_bootstrap_keeps_the_blocks_variance_where_single_days_show_more():
    rows, field = record(400)
    # Errors that undo each other from day to day hardly move a window's slope.
    errors = persistent(np.random.default_rng(0), 400, 1, -0.8)
    with quietly():
        study = bm.Study(WINDOW, rows.assign(outcome=errors.repeat(PLACES)), field)
        drawn = bm.two_step_bootstrap(study, draws=8000, random_seed=1, progressbar=False)
        expected = bm.krige_and_regress(study)
    assert np.ptp(slopes(drawn)[0, 2:]) == pytest.approx(np.ptp(slopes(expected)[0, 2:]), rel=0.06)


def test_a_joint_test_of_more_slopes_than_degrees_of_freedom_warns():
    lags = " + ".join(f"lag(rain, {lag})" for lag in range(1, 11))
    with quietly():
        fit = bm.krige_and_regress(study_of(60, f"outcome ~ {lags}"), se="cluster", cluster="place")
    with pytest.warns(bm.MisalignWarning, match="too few to test 10 slopes"):
        fit.joint_test()


def test_a_joint_test_holds_its_level_with_few_clusters():
    rng = np.random.default_rng(0)
    details = dict.fromkeys(["method", "label", "kind", "assumption", "outcome"], "")
    details |= {"diagnostics": {}, "warnings": [], "notes": []}
    rejected = []
    for _ in range(500):
        means = rng.normal(size=(12, 4))
        covariance = np.cov(means.T) / 12
        table = coefficient_table(list("abcd"), means.mean(axis=0), np.sqrt(covariance.diagonal()), df=11)
        fit = bm.Estimate(details, table, {}, covariance, None)
        rejected.append(fit.joint_test()["p_value"].item() < 0.05)
    assert np.mean(rejected) == pytest.approx(0.05, abs=0.03)
