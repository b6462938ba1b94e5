import numpy as np
import pytest
from hypothesis import given, strategies as st
from hypothesis.extra.numpy import arrays

from bayes_misalign.core.arrays import distinct_rows

SHAPES = st.tuples(st.integers(1, 12), st.integers(1, 4))


@pytest.mark.parametrize("spacing", [1, 10**9, 0.5])
@given(cells=arrays(int, SHAPES, elements=st.integers(-2, 2)), repeated=st.booleans())
def test_distinct_rows_are_numpys(spacing, cells, repeated):
    keys = np.column_stack([cells[:, : int(repeated)], -cells]) * spacing
    _, first, index = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    found = distinct_rows(keys)
    assert found[0].tolist() == first.tolist()
    assert found[1].tolist() == index.ravel().tolist()
