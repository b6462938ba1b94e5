import contextlib

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from hypothesis import given, settings, strategies as st

import bayes_misalign as bm
from bayes_misalign.core.errors import Log
from bayes_misalign.data.formula.design import Design, add_variables
from bayes_misalign.data.formula.parser import factors_of, parse_formula
from bayes_misalign.data.table import Table

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.uniform(1, 5, (60, 2)), columns=["a", "b"])
FRAME = FRAME.assign(
    g=RNG.choice(list("pqr"), 60), h=RNG.choice(["f", "m"], 60), k=RNG.choice([2, 10, 1], 60)
)


def design(right):
    table, terms = Table(FRAME, "test", Log()), parse_formula(f"y ~ {right}").terms
    add_variables(table, factors_of(terms))
    fitted = Design(table, terms)
    return pd.DataFrame(fitted.matrix(table), columns=fitted.names)


@pytest.mark.parametrize(
    "right",
    [
        "a + g",
        "0 + g + h",
        "a:g + g",
        "a*g*h",
        "g:h",
        "(a + b + g)**2 - a:b",
        "g/a",
        "C(k) + np.log(a)",
        "C(g, contr.treatment('q'))",
        "I(a**2 / b) + {a + b} + I((a > 2) & (b < 4))",
        "center(a) + scale(b) + poly(a, 3)",
        "bs(a, df=5) + bs(b, knots=[2, 3], degree=2):h",
        "cr(a, df=4, constraints='center')",
    ],
)
def test_names_and_columns_are_formulaics(right):
    theirs = pd.DataFrame(model_matrix(right, FRAME.astype({"g": object, "h": object})))
    pd.testing.assert_frame_equal(design(right), theirs, check_dtype=False, check_column_type=False)


@pytest.mark.parametrize(
    ("right", "advice"),
    [
        ("a^2", r"I\(a\*\*2\)"),
        ("a:a", r"I\(a\*\*2\)"),
        ("a/b", r"I\(a / b\)"),
        ("a - b", r"I\(a - b\)"),
        ("2*a", r"I\(2 \* a\)"),
        ("a + (1|g)", "cluster="),
    ],
)
def test_what_looks_like_arithmetic_gets_its_spelling(right, advice):
    with pytest.raises(bm.InputError, match=advice):
        design(right)


ARITHMETIC = st.recursive(
    st.sampled_from(["a", "b", "2", "0.5", "(a > 3)"]),
    lambda parts: (
        st.tuples(parts, st.sampled_from(["+", "-", "*"]), parts).map(" ".join)
        | parts.map("({})^2".format)
        | parts.map("abs({})".format)
    ),
    max_leaves=8,
)


@settings(max_examples=150)
@given(ARITHMETIC)
def test_arithmetic_means_what_it_says(text):
    python = text.replace("^", "**").replace("(a > 3)", "(1.0 * (a > 3))")
    np.testing.assert_allclose(design(f"0 + I({text})").iloc[:, 0], eval(python, {}, dict(FRAME.items())))


PIECES = (
    "a b g k 0 1 2 1e400 + - * / : ^ ** | & ~ , = == < . ( ) ( ) [ ] { } ` ' 'p' I( C( log( bs( poly( cr( "
)
PIECES += "bins( scale( where( lag( offset( df= open( __import__( lambda for None True %in% ; \\ # é"


def test_any_text_gives_finite_numbers_or_an_input_error():
    finite = []

    @settings(max_examples=1500)
    @given(
        st.lists(st.sampled_from(PIECES.split()), max_size=7).map(" ".join),
        st.sampled_from(["{}", "I({})", "bs(a, {})", "C(g, {})"]),
    )
    def evaluate(text, frame):
        with contextlib.suppress(bm.InputError):
            finite.append(np.isfinite(design(frame.format(text)).to_numpy(dtype=float)).all())

    evaluate()
    assert len(finite) > 10 and all(finite)
