import numpy as np
import pytest
import xarray as xr

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


YEARS = np.arange(1991, 2011)


def test_efficient_moments_are_unbiased_for_a_rare_event_in_a_linear_model():
    """A row's weight must not be learnt from its own error. The true slope is -0.05."""
    gaps = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        axes = {"year": YEARS, "lat": 3.0 * np.arange(6), "lon": 3.0 * np.arange(7)}
        grid = xr.DataArray(rng.uniform(-1, 1, (20, 6, 7)), axes, name="z")
        rows = grid.to_dataframe().reset_index().assign(place=np.tile(range(42), 20))
        rows["event"] = 1.0 * (
            rng.random(len(rows)) < np.where(rows["place"] % 3, 0.06, 0.4) - 0.05 * rows.pop("z")
        )
        study = bm.Study("event ~ z | place", rows, bm.grid_field(grid))
        fits = bm.minimum_distance(study, moments="efficient"), bm.krige_and_regress(study)
        gaps.append(np.subtract(*(fit.summary().loc["z", "estimate"] for fit in fits)))
    assert abs(np.mean(gaps)) < 0.007
