import numpy as np
import pytest
from helpers import quietly, tiny_study, tiny_tables

from bayes_misalign.bayesian.builders.process import on_tensors
from bayes_misalign.bayesian.pymc_compat import interpreted, pt, pytensor


@pytest.mark.parametrize(
    "term",
    [
        "bs(rain, df=5)",
        "bs(rain, df=3, degree=1, extrapolation='clip')",
        "bs(rain, df=3, degree=2, extrapolation='extend')",
        "cr(rain, df=3, constraints='center')",
        "bins(rain, [5])",
        "bins(rain, [4, 5, 6])",
        "poly(rain, 3)",
    ],
)
def test_a_basis_has_the_same_values_and_slopes_on_tensors_as_on_arrays(term):
    with quietly():
        imputation = tiny_study(f"outcome ~ {term}", tables=tiny_tables(stations=40, sites=40)).imputation
    # Far past the knots on both sides, and on the bins' edges.
    values, rain = (
        np.r_[np.random.default_rng(0).uniform(-20, 30, 20), 4, 5, 6, np.linspace(2.01, 8.01, 31)],
        pt.vector(),
    )
    for feature in imputation.features:

        def on_arrays(values, tree=feature.tree):
            return imputation.evaluator(tree, lambda _: values)

        column = on_tensors(feature.tree, lambda _: rain, imputation.evaluator)
        with interpreted():
            found, slope = pytensor.function([rain], [column, pytensor.grad(column.sum(), rain)])(values)
        np.testing.assert_allclose(found, on_arrays(values), atol=1e-8)
        np.testing.assert_allclose(slope, (on_arrays(values + 1e-7) - on_arrays(values)) / 1e-7, atol=1e-4)
