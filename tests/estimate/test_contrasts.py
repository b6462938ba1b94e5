import json

import h5py
import numpy as np
import pandas as pd
import pytest
from helpers import panel_field, panel_tables, quietly, slopes

import bayes_misalign as bm

PEOPLE, GAUGES = panel_tables(places=40)
PEOPLE["girl"] = PEOPLE["place"] % 2
FIELD = panel_field(GAUGES)


def fit(right, method=bm.krige_and_regress, field=FIELD, **options):
    with quietly():
        return method(bm.Study(f"outcome ~ {right}", PEOPLE, field), **options)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (bm.krige_and_regress, {}),
        (bm.krige_and_regress, {"se": "robust"}),
        (bm.two_step_bootstrap, {"random_seed": 1, "resample": "rows"}),
        (bm.krige_and_gls, {}),
    ],
)
def test_a_contrast_is_the_slope_of_the_reparametrised_model(method, options, tmp_path):
    apart = bm.load(fit("rain:C(girl) | girl", method, **options).save(tmp_path / "fit.nc"))
    difference = apart.contrast({"rain:C(girl)[1]": 1, "rain:C(girl)[0]": -1}).to_numpy()[0]
    np.testing.assert_allclose(
        difference[:2], slopes(fit("rain + rain:girl | girl", method, **options))[1, :2], rtol=1e-3
    )
    np.testing.assert_allclose(
        apart.contrast({"rain:C(girl)[0]": -2}).to_numpy()[0, [3, 2]], -2 * slopes(apart)[0, 2:]
    )


def test_a_quadratics_response_holds_the_lag():
    result, at = fit("rain + I(rain**2) + lag(rain, 1)"), np.array([8.0, 10, 13])
    weights, beta = np.column_stack([at - 10, at**2 - 100, 0 * at]), slopes(result)[:, 0]
    expected = np.column_stack(
        [weights @ beta, np.sqrt(np.diag(weights @ result.vcov.to_numpy() @ weights.T))]
    )
    np.testing.assert_allclose(result.response("rain", at=at, reference=10)[["estimate", "se"]], expected)
    sustained = result.response("rain", at=at, reference=10, lags=[0, 1])["estimate"]
    np.testing.assert_allclose(sustained, weights @ beta + beta[2] * (at - 10))
    np.testing.assert_allclose(
        bm.plot_response(result, "rain", at=at, reference=10).axes[0].lines[0].get_ydata(), weights @ beta
    )


@pytest.mark.parametrize(
    "term",
    ["poly(rain, 2)", "scale(rain) + I(center(rain)**2)", "bs(rain, df=2, degree=2, extrapolation='extend')"],
)
def test_a_saved_basis_gives_the_same_curve_as_plain_powers(term, tmp_path):
    expected = fit("rain + I(rain**2)").response("rain")
    found = bm.load(fit(term).save(tmp_path / "fit.nc")).response("rain")
    pd.testing.assert_frame_equal(
        found[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-3, atol=1e-6
    )


def test_a_response_is_in_the_readings_own_unit():
    result = fit("log(rain)", field=panel_field(GAUGES.assign(rain=np.exp(GAUGES["rain"])), "log(rain) ~ 1"))
    assert result.response("rain", at=[2000], reference=1000)["estimate"].item() == pytest.approx(
        np.log(2) * slopes(result)[0, 0]
    )


@pytest.mark.parametrize("as_text", [False, True])
def test_a_saved_term_cannot_run_code(tmp_path, as_text):
    with h5py.File(path := fit("rain").save(tmp_path / "fit.nc"), "r+") as file:
        metadata = json.loads(file.attrs["bayes_misalign_metadata"])
        metadata["terms"]["trees"] = [
            ["Call", ["open"], ["Constant", f"{tmp_path}/marker"], ["Constant", "w"]]
        ]
        if as_text:
            del metadata["terms"]["trees"]
            metadata["terms"]["fields"][0] |= {"tree": "I(rain)", "mean": 1.0}
            metadata["terms"]["features"] = [[[f"I(open('{tmp_path}/marker', 'w'))", ""]]]
        file.attrs["bayes_misalign_metadata"] = json.dumps(metadata)
    with pytest.raises(bm.InputError, match="damaged"):
        bm.load(path).response("rain")
    assert not (tmp_path / "marker").exists()


@pytest.mark.parametrize("damage", ["huge", "link", "sill"])
def test_a_file_cannot_claim_more_than_it_holds(tmp_path, damage):
    with h5py.File(path := FIELD.save(tmp_path / "field.nc"), "r+") as file:
        if damage == "huge":
            file.create_dataset("stations/more", (10**12,), "f8", chunks=(1000,))
        elif damage == "link":
            file["stations/more"] = h5py.ExternalLink("other.nc", "/")
        else:
            file.attrs["bayes_misalign_metadata"] = file.attrs["bayes_misalign_metadata"].replace(
                '"sill": 1.0', '"sill": -1'
            )
    with pytest.raises(bm.StorageError, match="damaged|link"):
        bm.load(path)


def test_the_papers_table():
    first, second = (fit(right) for right in ("rain | year", "rain + I(rain**2) | place + year"))
    body, notes = bm.paper_table(first, second).split("\n\n")
    rows = [[cell.strip() for cell in line.split(" | ")] for line in body.splitlines()]
    assert "Errors: field errors" in notes
    assert rows[2][1] == f"{slopes(first)[0, 0]:#.3g}" and rows[3][1] == f"({slopes(first)[0, 1]:#.3g})"
    assert [row[1] for row in rows[4:-2]] == ["", "", "outcome", "yes", "no", "200", "40", "5"]
    latex = bm.paper_table(first, style="latex", beneath="interval")
    assert "$[{:#.3g}, {:#.3g}]$".format(*slopes(first)[0, 2:]) in latex and latex.count(r"\midrule") == 2
