import pytest
from scenes.downloads import attributed_share, heat_field, one_town, seasonal_study

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


def test_summer_deaths_on_gauges_that_read_all_year():
    """Winter readings that no outcome uses do not change the share of summer deaths that is attributable."""
    gauges, towns, truth = seasonal_study(7, [6, 7, 8], 19, 0.01)
    assert attributed_share("ns(heat, df=4)", gauges, towns) == pytest.approx(truth, abs=0.03)


def test_summer_spline_is_identified_on_gauges_that_read_all_year():
    """Default knots lie among the values that the outcomes meet, so a summer's spline has its four slopes."""
    gauges, towns, _ = seasonal_study(5, [6, 7, 8], 19, 0.01)
    field = heat_field(gauges)
    assert len(bm.Study("deaths ~ ns(heat, df=4) | town", towns, field).terms) == 4


def test_lag_into_an_empty_day_of_a_grid():
    """Rows whose lags reach a day that a grid leaves empty are left out, as for a day that it lacks."""
    rows, grid = one_town(1, 200)
    rows, formula = rows.drop(100).iloc[3:], "deaths ~ crossbasis(heat, lags=3)"
    assert len(bm.Study(formula, rows, bm.grid_field(grid.drop_isel(date=100)))) == 193
    assert len(bm.Study(formula, rows, bm.grid_field(grid.where(grid["date"] != grid["date"][100])))) == 193
