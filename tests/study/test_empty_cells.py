import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


SPACE = {"lat": 20.5 + np.arange(4), "lon": 70.5 + np.arange(8)}


YEARS = np.arange(1991, 2011)


def districts(truth):
    """Districts of two cells each, and an outcome with a slope of 1 on their true means."""
    boxes = [shapely.box(x, y, x + 2, y + 1) for x in range(70, 78, 2) for y in range(20, 24)]
    means = [
        truth.sel(lon=slice(*box.bounds[::2]), lat=slice(*box.bounds[1::2])).mean(["lon", "lat"])
        for box in boxes
    ]
    rows = pd.DataFrame({"id": np.repeat(range(16), 20), "year": np.tile(YEARS, 16), "y": np.ravel(means)})
    rows["y"] += np.random.default_rng(1).normal(0, 0.1, len(rows))
    return rows, gpd.GeoDataFrame({"id": range(16)}, geometry=boxes, crs=4326)


def test_a_cell_that_is_empty_in_some_years_does_not_move_its_districts_level():
    """A district's cold cell is missing in five years. That is no warm year."""
    values = np.random.default_rng(0).normal(0, 0.5, (20, 4, 8)) + np.tile([20.0, 28.0], 4)
    truth = xr.DataArray(values, {"year": YEARS, **SPACE}, name="heat")
    seen = truth.where(~((truth.lon == 70.5) & (truth.lat < 22) & (truth.year % 4 == 0)))
    rows, places = districts(truth)
    study = bm.Study("y ~ heat | id + year", rows, bm.grid_field(seen), places=places, on="id")
    assert bm.krige_and_regress(study).summary().loc["heat", "estimate"] == pytest.approx(1, abs=0.08)
