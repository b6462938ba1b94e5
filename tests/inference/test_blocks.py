"""The jackknife over blocks of days on long daily records, and the warning on short ones."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import ANOMALY, quietly, slopes
from hypothesis import given, strategies as st
from scipy.signal import lfilter

import bayes_misalign as bm
from bayes_misalign.inference.variance.periods import BlockJackknife, PeriodJackknife, PeriodSums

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


@given(seed=st.integers(0, 1000), periods=st.integers(100, 160))
def test_the_blocks_covariance_is_that_of_fitting_again_without_each(seed, periods):
    rng = np.random.default_rng(seed)
    day = np.repeat(np.arange(periods), 2)
    x = rng.normal(size=(len(day), 3))
    y = rng.normal(size=len(day))
    beta = np.linalg.lstsq(x, y)[0]
    sums = PeriodSums.of_rows(day, x, np.column_stack([y - x @ beta, x]), np.linalg.inv(x.T @ x))

    length = round(1.3 * periods**0.5)
    kept = [(day < first) | (day >= first + length) for first in range(1 - length, periods)]
    moves = np.array([beta - np.linalg.lstsq(x[rows], y[rows])[0] for rows in kept])
    expected = moves.T @ moves * (periods - length) / (periods * length)
    np.testing.assert_allclose(BlockJackknife.of(sums).covariance, expected, atol=1e-12)


def test_equal_days_give_the_degrees_of_freedom_of_bartletts_kernel():
    days = 10_000
    sums = PeriodSums(np.arange(days), np.zeros((days, 1)), np.ones((days, 1, 1)), np.array([[1 / days]]))
    assert BlockJackknife.of(sums).df.item() == pytest.approx(1.5 * days / 130, rel=0.02)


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


@pytest.mark.parametrize(
    ("periods", "step", "in_blocks"),
    [(120, "D", True), (120, "7D", True), (90, "D", False), (120, "MS", False)],
)
def test_blocks_are_for_long_records_of_periods_under_a_month(periods, step, in_blocks, monkeypatch):
    measured = []
    whole = BlockJackknife.of
    monkeypatch.setattr(BlockJackknife, "of", lambda sums: measured.append(sums) or whole(sums))
    with quietly():
        bm.krige_and_regress(study_of(periods, step=step))
    assert bool(measured) == in_blocks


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
    lags = " + ".join(f"lag(rain, {lag})" for lag in range(1, 21))
    with quietly():
        fit = bm.krige_and_regress(study_of(150, f"outcome ~ {lags} | place"))
    fit.joint_test(fit.terms[:3])
    with pytest.warns(bm.MisalignWarning, match="too few to test 20 slopes"):
        fit.joint_test()


def warns_of_persistence(method, study):
    with quietly():
        return any("the weather persist" in text for text in method(study).warnings)


def slow_waves(seed, effects="place"):
    """Ninety days, in which the weather and the errors are waves of 30 and of 45 days."""
    rng = np.random.default_rng(seed)
    where = pd.DataFrame(rng.uniform(0, 3, (GAUGES + PLACES, 2)), columns=["x", "y"])
    days = pd.DataFrame({"date": pd.date_range("1950-01-01", periods=90), "day": np.arange(90)})
    table = days.merge(where.rename_axis("place").reset_index(), how="cross")
    table["rain"] = 5 * np.sin(2 * np.pi * table["day"] / 30) + rng.normal(size=len(table))
    table["outcome"] = np.sin(2 * np.pi * table["day"] / 45) + 0.3 * rng.normal(size=len(table))
    gauges = table.query(f"place < {GAUGES}")
    field = bm.fit_field("rain ~ 1", gauges, xy=("x", "y"), period="date", fixed=ANOMALY, lasting=False)
    return bm.Study(
        f"outcome ~ rain | {effects}", table.query(f"place >= {GAUGES}").drop(columns="rain"), field
    )


def test_persistence_is_the_correlation_of_moves_a_period_apart():
    moves = np.array([[1.0, 1.0], [1.0, -1.0], [2.0, 1.0], [2.0, -1.0]])
    left_out = PeriodJackknife(clock=None, times=np.array([0, 1, 5, 6]), moves=moves, sums=None)
    np.testing.assert_allclose(left_out.persistence, [5 / 10, -2 / 4])


@pytest.mark.parametrize(
    "method",
    [
        bm.krige_and_regress,
        partial(bm.krige_and_gls, progressbar=False),
        partial(bm.minimum_distance, progressbar=False),
        partial(bm.minimum_distance, moments="efficient", progressbar=False),
        partial(bm.two_step_bootstrap, random_seed=1, progressbar=False),
        partial(bm.sample_posterior, errors="independent", draws=200, random_seed=1, progressbar=False),
    ],
    ids=["krige", "gls", "distance", "efficient", "bootstrap", "posterior"],
)
def test_a_short_daily_record_warns_when_weather_and_errors_persist(method):
    assert warns_of_persistence(method, slow_waves(0))


def test_a_short_daily_record_of_independent_errors_does_not_warn():
    rows, field = record(90)
    errors = np.random.default_rng(0).normal(size=90).repeat(PLACES)
    assert not warns_of_persistence(
        bm.krige_and_regress, bm.Study(WINDOW, rows.assign(outcome=errors), field)
    )


def test_period_effects_end_the_warning_of_errors_that_all_places_share():
    assert not warns_of_persistence(bm.krige_and_regress, slow_waves(0, "place + date"))


def test_a_record_in_blocks_does_not_warn_of_persistence():
    assert not warns_of_persistence(bm.krige_and_regress, study_of(120))
