import sys

import numpy as np
import pytest
from scenes.runs import grid_panel, over_squares, squares, within

import bayes_misalign as bm

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning"),
    pytest.mark.skipif(sys.platform != "linux", reason="they fork, and set limits"),
]


def test_a_slope_for_each_of_a_hundred_towns_fits_in_half_a_gigabyte():
    """Field errors of 3,000 rows must not hold arrays of cells by slopes by slopes."""
    grid, rows = grid_panel(periods=30, side=10)
    study = bm.Study("y ~ heat:C(town) | town", rows, bm.grid_field(grid))
    assert within(500, lambda: bm.krige_and_regress(study, se="robust")) == 0
    assert within(500, lambda: bm.krige_and_regress(study)) == 0


def test_polygons_on_a_grid_of_four_megabytes_fit_in_half_a_gigabyte():
    """160 by 160 cells in 20 days are a 600th of the stated limit."""
    places, rows = squares(10, 20)
    field = over_squares(np.random.default_rng(0).normal(20, 2, (20, 160, 160)))
    study = bm.Study("y ~ heat + I(heat**2) | id", rows, field, places=places, on="id")
    assert within(500, lambda: bm.krige_and_regress(study)) == 0


def test_polygons_past_the_limit_are_refused_before_their_cells_are_listed():
    """25 million cells in 20 days pass "points of places times periods"."""
    places, rows = squares(3, 20)
    field = over_squares(
        np.broadcast_to(np.random.default_rng(0).normal(20, 2, (20, 1, 5000)), (20, 5000, 5000))
    )
    assert (
        within(500, lambda: bm.Study("y ~ heat | id", rows, field, places=places, on="id"))
        == "SizeLimitError"
    )
