import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scenes.farms import CELLS, XY, field, labelled, panel, random_grid, regress, slope

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


def test_a_gridded_control_is_read_in_the_outcomes_own_period():
    farms, gauges = panel()
    rain, period = field(gauges), ["year", "month"]
    heat = random_grid(time=pd.date_range("2000-01-01", "2005-12-01", freq="MS"))
    months = farms.merge(pd.DataFrame({"month": [2, 7]}), how="cross")
    own_heat = bm.sample_grid(heat, months, xy=XY, period=period)
    months["crop"] += 2 * own_heat
    from_column = regress("crop ~ rain + heat", months.assign(heat=own_heat), rain, period=period)
    assert slope(from_column, "heat") == pytest.approx(2, abs=0.5)

    from_grid = regress("crop ~ rain + heat", months, rain, period=period, grids={"heat": heat})
    assert slope(from_grid, "heat") == pytest.approx(slope(from_column, "heat"))


def test_an_even_raster_of_weights_gives_a_small_polygon_its_mean_by_area():
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    product = xr.DataArray(np.tile(10.0 * np.arange(10), (10, 1)), {"y": CELLS, "x": CELLS})
    finer = np.arange(0.3, 10, 0.6)
    even = xr.DataArray(np.ones((len(finer), len(finer))), {"y": finer, "x": finer})
    # Three quarters lie in a cell of 10, and a quarter in one of 20.
    plot = geopandas.GeoDataFrame(geometry=[shapely.box(1.85, 3.2, 2.05, 3.4)], crs=32633)
    assert bm.sample_grid(product, plot).item() == pytest.approx(12.5, rel=1e-4)

    assert bm.sample_grid(product, plot, place_weights=even).item() == pytest.approx(12.5, rel=1e-2)


def test_a_province_named_nan_is_a_province():
    farms, gauges = panel()

    def rows_kept(name):
        provinces = labelled(farms, "province", [name, "Phrae", "Lampang"])
        return len(bm.Study("crop ~ rain | province", provinces, field(gauges)))

    assert rows_kept("Tak") == len(farms)

    assert rows_kept("Nan") == len(farms)


def test_a_field_that_the_formula_does_not_use_is_left_out():
    farms, gauges = panel()
    rain, heat = field(gauges), field(gauges.assign(heat=np.sqrt(gauges["rain"])), "heat ~ 1")
    alone = slope(regress("crop ~ rain", farms, [rain]))

    assert slope(regress("crop ~ rain", farms, [heat, rain])) == pytest.approx(alone)
