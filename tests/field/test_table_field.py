import numpy as np
import pytest
import xarray as xr
from helpers import slopes

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")
WHERE = {"lonlat": ("lon", "lat"), "period": "year"}
FORMULA = "crop ~ heat + I(heat**2) + lag(heat, 1) | place + year"


@pytest.fixture(scope="module")
def grid():
    axes = {"year": np.arange(1990, 2010), "lat": np.arange(40.0, 45), "lon": np.arange(6.0)}
    return xr.DataArray(np.random.default_rng(0).normal(20, 2, (20, 5, 6)), axes, name="heat")


@pytest.fixture(scope="module")
def rows(grid):
    rows = grid.to_dataframe().reset_index().assign(place=np.tile(np.arange(30), 20))
    return rows.assign(crop=rows["heat"] + np.random.default_rng(1).normal(size=len(rows)))


@pytest.fixture(scope="module")
def study(rows):
    return bm.Study(FORMULA, rows, bm.table_field("heat", rows, **WHERE))


def test_a_column_gives_what_its_grid_gives(grid, rows, study):
    of_grid = bm.krige_and_regress(bm.Study(FORMULA, rows, bm.grid_field(grid)))
    np.testing.assert_allclose(slopes(bm.krige_and_regress(study))[:, 0], slopes(of_grid)[:, 0])
    np.testing.assert_allclose(slopes(bm.krige_and_regress(study))[:, 1], slopes(of_grid)[:, 1], rtol=0.05)


def test_it_is_saved_whole(rows, study, tmp_path):
    again = bm.Study(FORMULA, rows, bm.load(study.field.save(tmp_path / "heat.nc")))
    np.testing.assert_array_equal(again.regressors, study.regressors)


def test_rows_of_one_place_and_period_must_agree(rows):
    with pytest.raises(bm.InputError, match="differ from others of their place and period"):
        bm.table_field("heat", rows, lonlat=("lon", "lat"))


def test_a_place_that_the_table_lacks_is_named(rows):
    with pytest.raises(bm.InputError, match="none of its places has their coordinates"):
        bm.Study(FORMULA, rows, bm.table_field("heat", rows.query("place != 7"), **WHERE))


def test_a_scenario_reads_the_rows_columns(rows):
    study = bm.Study("crop ~ I(heat**2) | place", rows, bm.table_field("heat", rows, **WHERE))
    fit = bm.krige_and_regress(study)
    change = ((rows["heat"] - 0.03 * (rows["year"] - 1991)) ** 2 - rows["heat"] ** 2).mean()
    found = bm.scenario(fit, study, {"heat": "heat - 0.03 * (year - 1991)"})["estimate"].item()
    assert found == pytest.approx(change * slopes(fit)[0, 0])


def test_a_place_whose_weather_varies_little_does_not_widen_a_log_slope(rows):
    rain = rows["heat"] * np.where(rows["place"] % 3, 1, 0.05)
    rows = rows.assign(rain=rain, logs=np.log(rain))
    fits = (
        bm.krige_and_regress(
            bm.Study(f"crop ~ {term} | place + year", rows, bm.table_field(name, rows, **WHERE))
        )
        for term, name in (("log(rain)", "rain"), ("logs", "logs"))
    )
    np.testing.assert_allclose(*(slopes(fit)[0, 1] for fit in fits), rtol=0.25)


def test_the_command_takes_a_column_and_says_nothing_of_kriging(rows, command, tmp_path):
    rows.to_csv("rows.csv", index=False)
    flags = ["--table-field", "heat", "--lonlat", "lon", "lat", "--period", "year", "--out", tmp_path]
    methods = ["--method", "krige", "--method", "min-distance"]
    status, printed = command("fit", "rows.csv", "--formula", "crop ~ heat | place", *flags, *methods)[:2]
    texts = printed, *((tmp_path / name).read_text() for name in ("report.html", "table.tex"))
    assert status == 0 and not any("Krig-" in text or "Kriged" in text for text in texts)
    assert [text.count("min-distance") for text in texts[::2]] == [1, 1]
