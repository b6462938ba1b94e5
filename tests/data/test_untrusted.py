import json
import tracemalloc

import numpy as np
import pytest
from scenes.worlds import KNOWN, peak_while_refusing, saved_field, skewed_rain

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore")


def test_nested_windows_are_refused_before_they_are_expanded(tmp_path):
    formula = "crop ~ window(window(window(rain, 0, 399), 0, 399), 0, 399)"
    farms, field = skewed_rain()[1], bm.load(saved_field(tmp_path / "field.nc"))
    tracemalloc.start()
    try:
        with pytest.raises(bm.InputError, match="window"):
            bm.Study(formula, farms, field)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_one_long_label_in_a_saved_file_does_not_fill_memory(tmp_path):
    h5netcdf, h5py = pytest.importorskip("h5netcdf"), pytest.importorskip("h5py")
    path = saved_field(tmp_path / "field.nc")
    bm.load(path)
    with h5netcdf.File(path, "a") as file:
        group = file.create_group("extra")
        group.dimensions = {"n": 2000}
        labels = group.create_variable("labels", ("n",), dtype=h5py.string_dtype())
        labels[:] = np.array(["a" * 20_000] + [""] * 1999, dtype=object)
    assert peak_while_refusing(path, "claims data") < 300 * path.stat().st_size


def test_a_saved_fields_formula_cannot_ask_for_more_columns_than_it_has_readings(tmp_path):
    h5py = pytest.importorskip("h5py")
    path = saved_field(tmp_path / "field.nc")
    bm.load(path)
    with h5py.File(path, "a") as file:
        metadata = json.loads(file.attrs["bayes_misalign_metadata"])
        metadata["settings"]["formula"] = "rain ~ bs(x, df=150):bs(y, df=150)"
        file.attrs["bayes_misalign_metadata"] = json.dumps(metadata)
    assert peak_while_refusing(path, "22,501 columns") < 1000 * path.stat().st_size


def test_a_geojson_file_cannot_read_another_file(tmp_path):
    pytest.importorskip("geopandas")
    (tmp_path / "other.csv").write_text("a,b\nmarker,1\n")
    (tmp_path / "places.geojson").write_text(
        f'<OGRVRTDataSource><OGRVRTLayer name="other"><SrcDataSource>{tmp_path / "other.csv"}'
        "</SrcDataSource></OGRVRTLayer></OGRVRTDataSource>"
    )
    with pytest.raises(bm.InputError):
        bm.read_table(tmp_path / "places.geojson")


@pytest.mark.parametrize("term", ["lag(rain, 10**19)", "I(rain**'a')"])
def test_an_absurd_term_is_an_input_error(term):
    gauges, farms = skewed_rain()
    field = bm.fit_field("rain ~ 1", gauges, period="year", **KNOWN)
    with pytest.raises(bm.InputError):
        bm.Study(f"crop ~ {term}", farms, field)
