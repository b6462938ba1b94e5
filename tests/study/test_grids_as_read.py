import os

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scenes.runs import (
    fitted,
    grid_panel,
)
from scipy.signal import lfilter

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


def test_numbered_days_get_the_interval_of_dated_ones():
    """With frequency="day", days 1 to 600 take the block jackknife, as their dates do."""
    rng = np.random.default_rng(0)
    heat, shock = 3 * lfilter([0.37], [1, -0.93], rng.normal(size=(2, 600)))
    values = 20 + heat[:, None, None] + rng.normal(0, 0.3, (600, 2, 3))
    y = (values + shock[:, None, None] + rng.normal(size=values.shape)).ravel()

    def interval(days):
        grid = xr.DataArray(values, {"day": days, "lat": [50, 50.25], "lon": [0, 0.25, 0.5]}, name="heat")
        rows = grid.to_dataframe("h").reset_index().assign(y=y, town=np.tile(range(6), 600))
        fit = fitted("y ~ heat | town", rows, bm.grid_field(grid, frequency="day"), frequency="day")[0]
        return fit.summary().loc["heat"].to_numpy()

    assert interval(np.arange(1, 601)) == pytest.approx(
        interval(pd.date_range("2001-01-01", periods=600)), rel=1e-6
    )


def test_a_grid_that_was_written_again_is_read_again(tmp_path):
    """A new grid_field reads what its file holds now, also while an earlier field of that path lives."""
    grid, rows = grid_panel()
    grid.to_netcdf(path := tmp_path / "heat.nc")
    before = bm.Study("y ~ heat", rows, bm.grid_field(path))
    (grid + 5).to_netcdf(tmp_path / "new.nc")
    os.replace(tmp_path / "new.nc", path)
    assert (
        bm.Study("y ~ heat", rows, bm.grid_field(path)).kriged - before.kriged
    ).mean().item() == pytest.approx(5)


def test_a_value_on_a_threshold_stays_on_it_in_a_grid_of_float32():
    """20.1 stored as float32 is not above 20.1."""
    grid, rows = grid_panel()
    study = bm.Study("y ~ I(heat > 20.1)", rows, bm.grid_field(grid.round(1).astype("float32")))
    assert study.kriged.sum().item() == (rows["h"].round(1) > 20.1).sum()
