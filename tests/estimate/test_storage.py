import errno
import json
import os
import pickle
from pathlib import Path

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import quietly, tiny_study, tiny_tables

import bayes_misalign as bm
from bayes_misalign.core.arviz_compat import arviz, to_groups

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("which", range(5))
def test_estimates_round_trip(results, which, tmp_path):
    saved = results[which]
    loaded = bm.load(saved.save(tmp_path / "résultat.nc"))
    for name in (
        "method",
        "label",
        "kind",
        "assumption",
        "outcome",
        "warnings",
        "notes",
        "settings",
        "diagnostics",
        "versions",
    ):
        assert getattr(loaded, name) == getattr(saved, name)
    with quietly():
        pd.testing.assert_frame_equal(loaded.summary(0.8), saved.summary(0.8), check_exact=True)
    assert loaded.has_draws == saved.has_draws
    opened = to_groups(arviz().from_netcdf(tmp_path / "résultat.nc"))
    assert opened["coefficients"]["estimate"].values[0] == saved.summary()["estimate"].iloc[0]
    for name, group in (to_groups(saved.idata) if saved.has_draws else {}).items():
        assert loaded.group(name).identical(group)
        assert opened[name].equals(group)


def test_fields_round_trip_and_are_reusable(tmp_path):
    tables = [
        t.assign(**{"soil / type": np.where(t["x"] > 3, "sablé", "clay")})
        for t in tiny_tables(stations=30, years=2)
    ]
    study = tiny_study(
        "outcome ~ log(rain)", "log(rain) ~ center(elevation) + `soil / type`", tables, per_period=True
    )
    loaded = bm.load(study.field.save(tmp_path / "field.nc"))
    for name in ("period_params", "params_cov", "trend"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(study.field, name))
    assert (loaded.loglik, loaded.warnings, loaded.settings) == (
        study.field.loglik,
        study.field.warnings,
        study.field.settings,
    )
    with quietly():
        again = bm.Study(study.formula, tables[0], loaded)
        pd.testing.assert_frame_equal(
            bm.krige_and_regress(again).summary(), bm.krige_and_regress(study).summary()
        )


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("pair", ["pymc5", "pymc6"])
def test_files_of_every_format_open(pair, version):
    expected = json.loads((FIXTURES / f"format{version}-{pair}.json").read_text())
    estimate, field = (bm.load(FIXTURES / f"format{version}-{pair}-{name}.nc") for name in ("abc", "field"))
    np.testing.assert_allclose(estimate.summary(), expected["summary"])
    assert list(estimate.warnings) == expected["warnings"]
    assert estimate.idata["posterior"]["beta"].shape == (2, 100, 1)
    np.testing.assert_allclose(field.predict(pd.DataFrame(expected["sites"])), expected["kriged"])


@pytest.mark.parametrize("pair", ["pymc5", "pymc6"])
def test_the_periods_of_format_4_open(pair):
    expected = json.loads((FIXTURES / f"format4-{pair}.json").read_text())["by_period"]
    found = bm.load(FIXTURES / f"format4-{pair}-efficient.nc").by_period()
    pd.testing.assert_frame_equal(found.reset_index(), pd.DataFrame(expected))


def test_an_exact_grid_and_its_curve_from_format_4_open():
    expected = json.loads((FIXTURES / "format4-exact.json").read_text())
    grid, fit = (bm.load(FIXTURES / f"format4-exact{ending}.nc") for ending in ("", "-fit"))
    np.testing.assert_allclose(fit.lag_response("heat", at=25, reference=15), expected["by_lag"])
    again = bm.krige_and_regress(bm.Study(expected["formula"], pd.DataFrame(expected["rows"]), grid))
    np.testing.assert_allclose(again.summary()["estimate"], fit.summary()["estimate"])


def test_a_table_and_its_instrumented_fit_from_format_5_open():
    expected = json.loads((FIXTURES / "format5-table.json").read_text())
    table, fit = (bm.load(FIXTURES / f"format5-table{ending}.nc") for ending in ("", "-fit"))
    again = bm.krige_and_regress(bm.Study(expected["formula"], pd.DataFrame(expected["rows"]), table))
    np.testing.assert_allclose(fit.summary(), expected["summary"])
    np.testing.assert_allclose(again.summary()["estimate"], fit.summary()["estimate"])
    assert fit.remarks == expected["remarks"]


def test_a_field_by_scale_from_format_5_opens():
    expected = json.loads((FIXTURES / "format5-scales.json").read_text())
    found = bm.load(FIXTURES / "format5-scales.nc").predict(pd.DataFrame(expected["sites"]))
    np.testing.assert_allclose(found, expected["kriged"])


def test_a_field_with_a_grid_from_format_3_opens():
    expected, field = (
        json.loads((FIXTURES / "format3-grid.json").read_text()),
        bm.load(FIXTURES / "format3-grid.nc"),
    )
    grids = {"satellite": xr.DataArray.from_dict(expected["grid"])}
    assert field.params.to_dict() == pytest.approx(expected["params"])
    np.testing.assert_allclose(
        field.predict(pd.DataFrame(expected["sites"]), grids=grids), expected["kriged"]
    )


def test_a_response_from_format_2_is_the_one_that_its_release_gave():
    """Of bs(rain, df=3) + I(rain < 300) + lag(sqrt(rain), 1) + rain:lat, with the field in roots."""
    found = bm.load(FIXTURES / "format2-curve.nc").response("rain", at=[250, 400, 600], reference=350)
    expected = np.array(json.loads((FIXTURES / "format2-curve.json").read_text()))
    # That release gave a response a symmetric normal interval, whatever its slopes' were.
    np.testing.assert_allclose(found[["estimate", "se"]], expected[:, :2])


def test_foreign_damaged_and_newer_files_are_refused(results, tmp_path):
    whole = results[3].save(tmp_path / "newer.nc").read_bytes()
    (tmp_path / "cut.nc").write_bytes(whole[: len(whole) // 2])
    results[3].group().to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    with h5netcdf.File(tmp_path / "newer.nc", "a") as file:
        file.attrs["bayes_misalign_format"] = 99
    for name, message in {
        "cut": "cut short",
        "foreign": "not saved by",
        "newer": "Upgrade",
        "absent": "no file",
    }.items():
        with pytest.raises(bm.StorageError, match=message):
            bm.load(tmp_path / f"{name}.nc")


def test_a_saved_formula_cannot_run_code(study, tmp_path):
    with h5netcdf.File(study.field.save(tmp_path / "field.nc"), "a") as file:
        metadata = json.loads(file.attrs["bayes_misalign_metadata"])
        metadata["settings"]["formula"] = f"rain ~ I(open('{tmp_path}/marker', 'w'))"
        file.attrs["bayes_misalign_metadata"] = json.dumps(metadata)
    with pytest.raises(bm.InputError, match="Unknown function 'open'"):
        bm.load(tmp_path / "field.nc")
    assert not (tmp_path / "marker").exists()


@pytest.mark.parametrize(
    ("fault", "raised"),
    [(OSError(errno.ENOSPC, "No space left"), bm.StorageError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failed_write_leaves_the_earlier_file_whole(results, tmp_path, monkeypatch, fault, raised):
    before = results[0].save(tmp_path / "result.nc").read_bytes()

    def fail(descriptor):
        raise fault

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised):
        results[1].save(tmp_path / "result.nc")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_estimates_are_immutable_and_can_go_to_workers(results):
    result, before = results[1], results[1].summary()
    with pytest.raises(AttributeError):
        result.label = "other"
    with pytest.raises(TypeError):
        result.diagnostics["rows"] = 0
    result.group()["beta"].values[:] = 0
    copy = pickle.loads(pickle.dumps(result))
    copy.idata["posterior"]["beta"].values[:] = 0
    assert result.summary().equals(before) and copy.summary().equals(before)
