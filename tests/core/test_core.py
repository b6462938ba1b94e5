"""The small tools that every other folder stands on."""

import warnings

import numpy as np
import pytest
import scipy.linalg
from helpers import annihilator
from hypothesis import given, strategies as st

import bayes_misalign as bm
from bayes_misalign.core import arrays as linalg
from bayes_misalign.core.arrays import label_of, sorted_labels
from bayes_misalign.core.errors import LIMITS, Log, check_size
from bayes_misalign.core.options import check_count, checked_keywords, resolve_seed
from bayes_misalign.core.projection import Effect, Projection
from bayes_misalign.core.work import Memo, run_tasks


def covariance(order):
    spread = np.random.default_rng(order).normal(size=(order, 2 * order))
    return spread @ spread.T


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize(
    ("order", "columns"), [(10, 3), (100, 40), (70, 150)], ids=["small", "panels", "wide"]
)
def test_each_way_to_solve_with_a_factor_is_scipys(order, columns, transpose):
    root = np.linalg.cholesky(covariance(order))
    values = np.random.default_rng(0).normal(size=(order, columns))
    expected = scipy.linalg.solve_triangular(root, values, lower=True, trans=int(transpose))
    np.testing.assert_allclose(linalg.solve_lower(root, values, transpose), expected, atol=1e-12)


def test_the_inverse_from_a_factor_is_numpys():
    matrix = covariance(9)
    np.testing.assert_allclose(linalg.inverse_from(linalg.cholesky(matrix.copy())), np.linalg.inv(matrix))


def test_a_matrix_that_is_not_positive_definite_has_no_factor():
    with pytest.raises(np.linalg.LinAlgError):
        linalg.cholesky(np.array([[1.0, 2.0], [2.0, 1.0]]))


def test_the_square_root_of_an_indefinite_matrix_is_that_of_its_positive_part():
    root = linalg.square_root(np.array([[1.0, 2.0], [2.0, 1.0]]))
    np.testing.assert_allclose(root @ root.T, np.full((2, 2), 1.5))


@given(st.integers(0, 3000), st.integers(1, 10**6))
def test_chunks_hold_every_row_once(count, width):
    rows = list(range(count))
    assert [row for piece in linalg.chunks(count, width) for row in rows[piece]] == rows


@given(st.integers(0, 100))
def test_the_projection_is_the_dense_one_with_its_rank(seed):
    rng = np.random.default_rng(seed)
    codes = [rng.permutation(40) % levels for levels in (7, 4)]
    effects = [Effect("g", own, list(map(str, np.unique(own))), np.ones((40, 1))) for own in codes]
    controls, values = rng.normal(size=(2, 40, 2))
    roots = rng.uniform(0.5, 2, 40)
    design = roots[:, None] * np.hstack([*(np.eye(7)[own] for own in codes), controls])
    projection = Projection(effects, controls, roots)
    np.testing.assert_allclose(projection(values), annihilator(design) @ values, atol=1e-9)
    assert projection.rank == np.linalg.matrix_rank(design)


def effects_within_months(months, rng):
    """Area by month, and day: five areas and four days to a month, with a row in five missing."""
    month, area, day = (own.ravel() for own in np.indices((months, 5, 4)))
    kept = rng.random(len(month)) < 0.8
    codes = [np.unique(own[kept], return_inverse=True)[1] for own in (5 * month + area, 4 * month + day)]
    return [Effect("g", own, [""] * (own.max() + 1), np.ones((len(own), 1))) for own in codes]


def test_effects_that_fall_into_separate_groups_give_the_dense_projection():
    rng = np.random.default_rng(0)
    effects = effects_within_months(80, rng)
    roots = rng.uniform(0.5, 2, len(effects[0].codes))
    design = roots[:, None] * np.hstack([effect.dummies().toarray() for effect in effects])
    projection = Projection(effects, design[:, :0], roots)
    basis = scipy.linalg.orth(design)
    np.testing.assert_allclose(
        projection(np.eye(len(roots))), np.eye(len(roots)) - basis @ basis.T, atol=1e-9
    )
    np.testing.assert_allclose(projection.basis @ projection.basis.T, basis @ basis.T, atol=1e-9)
    assert projection.rank == basis.shape[1]


def test_the_limit_on_levels_holds_for_each_separate_group():
    rng = np.random.default_rng(0)
    effects = effects_within_months(3000, rng)
    fitted = sum(rng.normal(size=effect.width)[effect.codes] for effect in effects)
    projection = Projection(effects, np.ones((len(fitted), 0)), np.ones(len(fitted)))
    np.testing.assert_allclose(projection(fitted), 0, atol=1e-9)


@pytest.mark.parametrize(
    ("value", "label"),
    [
        (1990.0, "1990"),
        (" 007", "007"),
        ("1990.10", "1990.10"),
        ((1990, 7), "1990-07"),
        (np.datetime64("1990-07-01"), "1990-07-01"),
    ],
)
def test_a_label_loses_only_what_means_nothing(value, label):
    assert label_of(value) == label


def test_whole_numbers_sort_by_value_and_before_text():
    assert sorted_labels(["b", "10", "9", "a", "9"]) == ["9", "10", "a", "b"]


def test_a_limit_allows_its_own_size_and_no_more():
    most = LIMITS["bootstrap draws"]
    check_size("It", "bootstrap draws", most, "Ask for fewer.")
    with pytest.raises(bm.SizeLimitError, match=f"{most + 1:,}. Ask for fewer"):
        check_size("It", "bootstrap draws", most + 1, "Ask for fewer.")


def test_a_memo_works_once_for_the_same_options_and_warns_once():
    calls, memo = [], Memo()

    def work(log):
        calls.append(log)
        log.warn("careful")
        return len(calls)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = [memo.result(work, options=options, log=Log()) for options in "aab"]
    assert found == [1, 1, 2]
    assert [str(item.message) for item in caught] == ["careful"] * 2


def test_a_log_raises_a_warning_once_and_at_the_callers_line():
    log = Log()
    with pytest.warns(bm.InferenceWarning) as caught:
        log.warn("careful")
        log.warn("careful")
    assert [item.filename for item in caught] == [__file__]


@pytest.mark.parametrize("value", [True, 2.0, 0, "3"])
def test_a_count_is_a_whole_number_from_one(value):
    with pytest.raises(bm.InputError, match="draws must be a whole number"):
        check_count("draws", value)


def test_a_generator_gives_the_seed_that_its_state_decides():
    seeds = [resolve_seed(np.random.default_rng(seed)) for seed in (1, 1, 2)]
    assert seeds[0] == seeds[1] != seeds[2]


def test_a_misspelt_keyword_is_answered_with_the_closest():
    with pytest.raises(bm.InputError, match="Did you mean 'draws'"):
        checked_keywords(lambda draws=1, tune=1: None)(draw=2)


@pytest.mark.parametrize("cores", [1, 2])
def test_tasks_come_back_in_order(cores):
    assert list(run_tasks(abs, [-3, 1, -2], cores=cores)) == [3, 1, 2]
