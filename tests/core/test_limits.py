import sys

import pytest
from scenes.farms import content, field, panel, posix_only, python, regress

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


@pytest.mark.slow
@posix_only
def test_a_save_that_runs_out_of_room_is_an_error_and_no_crash(tmp_path):
    farms, gauges = panel()
    regress("crop ~ rain", farms, field(gauges)).save(tmp_path / "fit.nc")
    script = """
import resource, sys
import bayes_misalign as bm

result = bm.load("fit.nc")
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[1]),) * 2)
try:
    result.save("fit.nc")
    print("saved")
except bm.StorageError:
    print("refused")
"""
    roomy = python(tmp_path, script, "10000000")
    assert (roomy.returncode, roomy.stdout.strip()) == (0, "saved")
    earlier = content(tmp_path / "fit.nc")

    cramped = python(tmp_path, script, "1000")

    assert content(tmp_path / "fit.nc") == earlier
    assert (cramped.returncode, cramped.stdout.strip()) == (0, "refused")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on memory that is enforced")
def test_aggregate_refuses_a_grid_whose_result_cannot_be_held(tmp_path):
    script = """
import resource, sys
import numpy as np, pandas as pd, xarray as xr
import bayes_misalign as bm

resource.setrlimit(resource.RLIMIT_AS, (5 * 2**30, resource.getrlimit(resource.RLIMIT_AS)[1]))
days, cells = pd.date_range("2001-01-01", "2001-12-31"), np.arange(0.5, int(sys.argv[1]))
ones = np.broadcast_to(np.float32(1), (len(days), len(cells), len(cells)))
grid = xr.DataArray(ones, {"time": days, "y": cells, "x": cells}, name="rain_mm")
try:
    bm.aggregate(grid, {"rain": "rain_mm"})
    print("summed")
except bm.InputError as error:
    print(error)
"""
    assert python(tmp_path, script, "10").stdout.strip() == "summed"

    done = python(tmp_path, script, "200000")

    assert done.returncode == 0, done.stderr
    assert "periods times cells times terms" in done.stdout
