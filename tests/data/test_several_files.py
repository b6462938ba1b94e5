import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


SPACE = {"lat": 20.5 + np.arange(4), "lon": 70.5 + np.arange(8)}


def test_a_folder_is_a_grid_in_aggregate(tmp_path):
    """As a pattern of the same files is."""
    for year in (2001, 2002):
        days = pd.date_range(f"{year}-01-01", f"{year}-12-31")
        xr.DataArray(np.full((365, 4, 8), 30.0), {"time": days, **SPACE}, name="tmax").to_netcdf(
            tmp_path / f"tmax_{year}.nc"
        )
    assert bm.aggregate({"tmax_c": str(tmp_path)}, {"hot": "mean(tmax_c)"})["hot"].values == pytest.approx(30)


def test_first_rows_of_traces_are_not_rows_of_units(tmp_path):
    rows = [
        "station,date,rain,snow",
        "A,2020-01-01,T,T",
        "A,2020-01-02,T,T",
        "A,2020-01-03,1.2,0",
        "A,2020-01-04,0,0",
        "A,2020-01-05,3.5,1",
        "A,2020-01-06,2,0",
    ]
    (tmp_path / "a.csv").write_text("\n".join(rows))
    assert len(bm.read_table(tmp_path / "a.csv")) == 6


def test_the_first_file_does_not_decide_whether_numbers_are_read(tmp_path):
    pd.DataFrame({"station": ["A"], "year": [2019], "rain": [3.5]}).to_parquet(tmp_path / "a.parquet")
    (tmp_path / "b.csv").write_text("station,year,rain\nA,2020,980.5\nB,2020,700.25\n")
    assert bm.read_table([tmp_path / "a.parquet", tmp_path / "b.csv"])["rain"].tolist() == [
        3.5,
        980.5,
        700.25,
    ]
