import functools
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from helpers import quietly, slopes
from hypothesis import given, settings, strategies as st
from hypothesis.extra.numpy import arrays

import bayes_misalign as bm
from bayes_misalign.core.projection import Effect, Projection, Reweighting
from bayes_misalign.data.places import Frame
from bayes_misalign.datasets import simulated as designs

RNG = np.random.default_rng(1)
BASE = designs.planar_sample(
    *RNG.uniform(0, 10, (2, 60, 2)), RNG, covariance=bm.Covariance("exponential", 4, 4, 0.5)
)
powers = st.floats(-4, 6).map(lambda exponent: 10**exponent)


def analyse(outcomes, stations):
    with quietly():
        study = bm.Study(
            "outcome ~ rain", outcomes, bm.fit_field("rain ~ 1", stations, xy=("x", "y"), nugget=True)
        )
        methods = bm.krige_and_regress, bm.minimum_distance, bm.krige_and_gls, bm.inverse_distance
        return np.vstack([slopes(method(study)) for method in methods]), slopes(
            bm.two_step_bootstrap(study, draws=50, random_seed=1)
        )


@functools.cache
def expected():
    return analyse(BASE.outcomes, BASE.stations)


@settings(max_examples=10)
@given(st.floats(0, 6.28), powers, st.floats(-1e5, 1e5), powers, powers, st.floats(-1e3, 1e3))
def test_results_ignore_rotations_shifts_and_units(angle, length, shift, rain_unit, outcome_unit, level):
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    outcomes, stations = BASE.outcomes.copy(), BASE.stations.copy()
    for table in (outcomes, stations):
        table[["x", "y"]] = (table[["x", "y"]].to_numpy() @ turn + shift) * length
    stations["rain"], outcomes["outcome"] = (
        (stations["rain"] + level) * rain_unit,
        (outcomes["outcome"] - level) * outcome_unit,
    )
    np.testing.assert_allclose(
        analyse(outcomes, stations)[0] * rain_unit / outcome_unit, expected()[0], atol=1e-3
    )


@settings(max_examples=5)
@given(st.permutations(range(60)), st.permutations(range(60)))
def test_results_and_seeded_draws_ignore_row_order(first, second):
    estimates, draws = analyse(BASE.outcomes.iloc[first], BASE.stations.iloc[second])
    # These data leave the range at its bound, so optimisers stop early; the draws involve none.
    np.testing.assert_allclose(estimates, expected()[0], atol=1e-3)
    np.testing.assert_allclose(draws, expected()[1], rtol=1e-9)


@settings(max_examples=150)
@given(
    st.sampled_from(["exponential", "gaussian", "matern", "spherical"]),
    powers,
    st.floats(0.1, 10),
    st.floats(0, 180),
    st.floats(0.05, 1),
    arrays(float, (12, 2), elements=st.floats(-90, 90)),
    st.booleans(),
)
def test_covariance_matrices_are_positive_semi_definite(family, length, nu, angle, ratio, raw, geographic):
    points = Frame.around(raw, geographic).points(raw * [2, 1])
    matrix = bm.Covariance(family, 1.0, length, nu=nu, angle=angle, ratio=ratio).between(points, points)
    np.testing.assert_allclose(matrix.diagonal(), 1)
    assert np.linalg.eigvalsh(matrix).min() > -1e-10


@settings(max_examples=60)
@given(
    arrays(int, (3, 25), elements=st.integers(0, 5)),
    arrays(float, 25, elements=st.sampled_from([0.0, 0.5, 1, 3])),
)
def test_absorbing_effects_equals_least_squares_on_dummies(codes, roots):
    effects = [Effect(str(i), row, list("abcdef"), np.ones((25, 1))) for i, row in enumerate(codes)]
    dense, values = (
        np.hstack([np.eye(6)[row] for row in codes]) * roots[:, None],
        np.sin(np.arange(25.0)) * roots,
    )
    projection = Projection(effects, np.empty((25, 0)), roots)
    for some in (effects, effects[:1]):
        expected = Projection(some, np.empty((25, 0)), roots)(values[:, None])
        np.testing.assert_allclose(Reweighting(some).absorb(values[:, None], roots), expected, atol=1e-9)
    assert projection.rank == np.linalg.matrix_rank(dense)
    np.testing.assert_allclose(
        projection(values), values - dense @ np.linalg.lstsq(dense, values)[0], atol=1e-9
    )


labels = st.text("abcé ,;\"'|=<>ß", max_size=6).map(lambda text: f"x{text}y")
rows = st.tuples(
    st.floats(allow_nan=False, allow_infinity=False), st.integers(-(10**9), 10**9), labels, st.integers(0, 99)
)


@settings(max_examples=80)
@given(
    st.lists(rows, min_size=2, max_size=8),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), (";", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_a_table_written_and_read_back_is_the_same(records, marks, encoding):
    # The first row settles the decimal mark, as nearly any real table does.
    table = pd.DataFrame([(0.25, 1, "plain", 1), *records], columns=["value", "count", "a label", "id"])
    table["id"] = table["id"].map("{:03d}".format)
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(
            path := Path(folder) / "table.csv", sep=marks[0], decimal=marks[1], encoding=encoding, index=False
        )
        assert bm.read_table(path).to_dict("list") == table.to_dict("list")
