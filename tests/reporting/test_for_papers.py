"""The table and the report, as a paper needs them."""

import re

import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import quietly
from scenes.gridded import heat_grid, visits

import bayes_misalign as bm

GRID = heat_grid()
ROWS = visits(GRID).eval("crop = 0.05 * (true - 20) ** 2 + noise").eval("area = 1 + place")


@pytest.fixture(scope="module")
def study():
    return bm.Study(
        "crop ~ heat + I(heat**2) + x | date", ROWS, bm.grid_field(GRID, period="date"), weights="area"
    )


@pytest.fixture(scope="module")
def fit(study):
    return bm.krige_and_regress(study)


def rows_of(table):
    return {
        cells[1].strip(): cells[2].strip() for line in table.splitlines() if len(cells := line.split("|")) > 2
    }


def test_the_table_names_the_outcome_the_weights_and_the_fit(fit):
    rows = rows_of(bm.paper_table(fit, labels={"crop": "Yield", "area": "Acres"}))
    assert (rows["Outcome"], rows["Weights"]) == ("Yield", "Acres")
    full, rest = (
        smf.wls(f"crop ~ {own} x + C(date)", ROWS, weights=ROWS["area"]).fit()
        for own in ("true + I(true**2) +", "")
    )
    assert (rows["R²"], rows["Within R²"]) == (f"{full.rsquared:.3f}", f"{1 - full.ssr / rest.ssr:.3f}")


def test_a_square_is_a_power_of_its_variables_label(fit):
    assert "Heat²" in rows_of(bm.paper_table(fit, labels={"heat": "Heat"}))
    assert "\nheat$^{2}$ & " in bm.paper_table(fit, style="latex")


def test_a_label_for_nothing_is_refused(fit):
    with pytest.raises(bm.InputError, match="'heta', which is not in the table"):
        bm.paper_table(fit, labels={"heta": "Heat"})


def test_stars_follow_the_intervals(fit):
    assert fit.summary(0.9).loc["x", ["lower", "upper"]].prod() < 0 < fit.summary(0.99).iloc[1]["lower"]
    lines = bm.paper_table(fit, stars=True, controls=True, style="latex").splitlines()
    assert [line.count("*") for line in lines if line.startswith(("heat$", "x &"))] == [3, 0]


def test_the_report_leads_with_curves_and_names_repeats(fit, study, tmp_path):
    with quietly():
        results = [fit, bm.minimum_distance(study), bm.minimum_distance(study, moments="efficient")]
        impacts = {"Two more degrees.": bm.scenario(fit, study, {"heat": "heat + 2"})}
        page = bm.write_report(tmp_path / "report.html", *results, study=study, impacts=impacts).read_text()
    order = [
        "It is lowest at",
        "Two more degrees.",
        "The response to heat",
        "Estimates, standard errors",
        "variance comes from",
    ]
    assert sorted(order, key=page.index) == order
    assert results[1].label in re.search('id="repeats">(.*?): by construction', page)[1]
    assert f"<td>{results[1].label}</td>" not in page and f"<td>{results[2].label}</td>" in page


@pytest.mark.usefixtures("in_an_empty_folder")
def test_the_command_takes_a_grid_and_writes_the_librarys_tables(command):
    rows = ROWS.assign(deaths=(ROWS["crop"] + 4).round())
    rows.to_csv("deaths.csv", index=False)
    GRID.to_netcdf("heat.nc", engine="h5netcdf")
    formula = "deaths ~ crossbasis(heat, lags=1) | place"
    flags = [
        "--grid-field",
        "heat=heat.nc",
        "--period",
        "date",
        "--family",
        "poisson",
        "--method",
        "krige",
        "--out",
        "results",
    ]
    flags += ["--reference", "heat=20", "--attributable", "heat", "--scenario", "heat=heat + 1", "--stars"]
    assert command("fit", "deaths.csv", "--formula", formula, *flags)[0] == 0
    with quietly():
        study = bm.Study(formula, rows, bm.grid_field(GRID, period="date"))
        fit = bm.krige_and_regress(study, family="poisson")
    wanted = {
        "attributable": bm.attributable(fit, study, "heat", reference=20),
        "scenario": bm.scenario(fit, study, {"heat": "heat + 1"}, scale="ratio"),
        "response": fit.response("heat", reference=20, scale="ratio"),
    }
    for name, table in wanted.items():
        assert pd.read_csv(f"results/{name}.csv")["upper"].tolist() == pytest.approx(table["upper"].tolist())
