import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import panel_field, panel_tables, quietly, slopes, varying_panel

import bayes_misalign as bm
from bayes_misalign.cli.analysis import in_flags


@pytest.fixture
def fit(sample, tmp_path, command):
    sample.outcomes.to_csv(tmp_path / "outcomes.csv", index=False)
    sample.stations.to_csv(tmp_path / "stations.csv", index=False)
    common = [
        "--formula",
        "outcome ~ rain",
        "--field",
        "rain ~ 1",
        "--xy",
        "x",
        "y",
        "--seed",
        1,
        "--out",
        tmp_path / "out",
    ]
    return lambda *flags: command(
        "fit", tmp_path / "outcomes.csv", tmp_path / "stations.csv", *common, *flags
    )


@pytest.fixture
def no_report(monkeypatch):
    """Drawing takes most of a run, and other tests cover it."""
    monkeypatch.setattr(
        bm, "write_report", lambda path, *_, **options: path.write_text(repr(options["failures"]))
    )


def test_default_run_prints_and_writes_the_librarys_numbers(fit, study, tmp_path):
    status, out, err = fit()
    table = pd.read_csv(tmp_path / "out" / "estimates.csv")
    assert status == 0 and "warning" not in out
    assert list(table.columns) == ["method", "term", "estimate", "se", "lower", "upper"]
    expected = bm.compare(
        bm.krige_and_regress(study),
        bm.two_step_bootstrap(study, random_seed=1),
        bm.minimum_distance(study),
        bm.sample_abc(study, engine="batch", random_seed=1),
        bm.sample_posterior(study, target="aligned", random_seed=1),
    )
    pd.testing.assert_frame_equal(table, expected, check_dtype=False)
    for row in table.itertuples():
        assert re.search(rf"{row.method} +rain +{row.estimate:#.4g}", out)
        assert slopes(bm.load(tmp_path / "out" / f"{row.method}.nc"))[0, 0] == pytest.approx(row.estimate)
    assert (tmp_path / "out" / "report.html").read_text().count("<img") >= 10


def test_one_failing_method_leaves_the_others_written(fit, tmp_path, no_report):
    status, out, err = fit("--method", "nearest", "--neighbors", 500, "--method", "krige")
    assert status == 1 and "error: nearest: 500 stations are needed" in err
    assert list(pd.read_csv(tmp_path / "out" / "estimates.csv")["method"]) == ["krige"]
    assert "500 stations" in (tmp_path / "out" / "report.html").read_text()


def test_ctrl_c_keeps_what_is_finished(fit, tmp_path, monkeypatch):
    def interrupt(*_, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(bm, "minimum_distance", interrupt)
    status, out, err = fit()
    assert status == 130 and "bootstrap" in out and "Interrupted" in err
    assert {path.name for path in (tmp_path / "out").iterdir()} == {
        "krige.nc",
        "bootstrap.nc",
        "estimates.csv",
    }


def test_a_file_that_cannot_be_written_does_not_stop_the_rest(fit, tmp_path, no_report):
    (tmp_path / "out" / "krige.nc").mkdir(parents=True)
    status, out, err = fit("--method", "krige", "--method", "idw")
    assert status == 1 and "Could not write" in err and "krige" in out
    assert bm.load(tmp_path / "out" / "idw.nc").method == "idw"


def test_a_saved_field_is_reused_and_stale_files_are_named(fit, command, tmp_path, no_report):
    first = fit("--method", "krige", "--method", "idw")[1]
    status, out, err = command(
        "fit",
        tmp_path / "outcomes.csv",
        tmp_path / "out" / "field.nc",
        "--formula",
        "outcome ~ rain",
        "--method",
        "krige",
        "--out",
        tmp_path / "out",
    )
    assert status == 0 and re.search("krige +rain.*", out)[0] in first
    assert "idw.nc" in err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--method", "krig"], "Did you mean 'krige'"),
        (["--methd", "krige"], "--method"),
        (["--method", "krige", "--xi", "0.1"], "--xi applies only to"),
        (["--se", "cluster"], "--cluster"),
        (["--level", "95"], "between 0 and 1"),
        (["--fix", "sill"], "--fix needs a number"),
        (["--lonlat", "x", "y"], "not both"),
        (["--encoding", "klingon"], "not in klingon"),
    ],
)
def test_mistakes_exit_with_two_and_write_nothing(fit, tmp_path, flags, message):
    status, out, err = fit(*flags)
    assert (status, out) == (2, "") and message in err
    assert not (tmp_path / "out").exists()


def test_survey_shape_with_other_column_names_anomalies_weights_and_two_outcomes(
    survey, tmp_path, command, no_report
):
    gauges = survey.stations.assign(rain=500 * np.exp(survey.stations["rain"]))
    gauges.to_csv(tmp_path / "gauges.csv", index=False)
    survey.outcomes.rename(columns={"x": "east", "y": "north", "year": "born"}).to_csv(
        tmp_path / "people.csv", index=False
    )
    flags = "--xy x y --period year --outcome-coords east north --outcome-period born"
    flags += " --log-anomaly --weights weight"
    flags += " --method krige --method iv --method bootstrap --cluster district --draws 50 --seed 1"
    formula = "height + schooling ~ rain:sex + sex | district + born"
    status, *_ = command(
        "fit",
        tmp_path / "people.csv",
        tmp_path / "gauges.csv",
        "--formula",
        formula,
        "--field",
        "rain ~ 1",
        *flags.split(),
        "--out",
        tmp_path,
    )
    with quietly():
        field = bm.fit_field(
            "rain ~ 1",
            bm.log_anomaly(gauges, "rain", station=["x", "y"], name="rain"),
            xy=("x", "y"),
            period="year",
        )
        study = bm.Study(
            "schooling ~ rain:sex + sex | district + year", survey.outcomes, field, weights="weight"
        )
        np.testing.assert_allclose(
            slopes(bm.load(tmp_path / "schooling" / "krige.nc")), slopes(bm.krige_and_regress(study))
        )
    assert status == 0 and bm.load(tmp_path / "height" / "bootstrap.nc").settings["cluster"] == "district"


def test_two_covariates_from_two_tables(sample, tmp_path, command):
    rng = np.random.default_rng(5)
    points = rng.uniform(0, 20, (100, 2))
    heat = bm.simulate_field(points, bm.Covariance("exponential", 1, 3), random_seed=rng)[0]
    tables = (
        sample.outcomes,
        sample.stations,
        pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "heat": heat}),
    )
    paths = [tmp_path / f"{index}.csv" for index in range(3)]
    for table, path in zip(tables, paths, strict=True):
        table.to_csv(path, index=False)
    status, out, _ = command(
        "fit",
        *paths,
        "--formula",
        "outcome ~ rain + heat",
        "--field",
        "rain ~ 1",
        "--field",
        "heat ~ 1",
        "--xy",
        "x",
        "y",
        "--draws",
        200,
    )
    assert status == 0 and re.findall(r"([\w-]+) +heat +-?\d", out) == ["krige", "bootstrap"]
    assert "min-distance, abc: the same interval as krige" in out


def test_demo_says_what_is_planted_and_shows_the_truth(command):
    status, out, _ = command("demo")
    assert status == 0 and "The outcome is simulated" in out
    for method in ("krige", "bootstrap", "min-distance", "abc"):
        assert re.search(rf"{method} +rain( +\S+){{4}} +1.000 +(yes|no)", out)


def test_help_and_frequentist_work_load_no_pymc():
    script = """
import sys, bayes_misalign as bm, bayes_misalign.cli.main
assert not {"numpy", "pandas"} & set(sys.modules)
outcomes, stations = (table.query("year == 1987") for table in bm.demo_data())
study = bm.Study("crop ~ rain", outcomes, bm.fit_field("rain ~ 1", stations, lonlat=("lon", "lat")))
bm.compare(bm.krige_and_regress(study), bm.two_step_bootstrap(study), bm.minimum_distance(study))
assert not {"pymc", "pytensor", "arviz"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", script], check=True)


@pytest.fixture
def published(tmp_path):
    """Readings a column a year, coordinates apart, and outcomes by district."""
    people, gauges = panel_tables(gauges=40, places=24, years=6)
    people = people.assign(district=people["place"] // 2, count=np.exp(0.3 * people["outcome"]).round())
    gauges.pivot(index="place", columns="year", values="rain").to_csv(tmp_path / "wide.csv.gz", na_rep="NA")
    gauges[["place", "x", "y"]].drop_duplicates().to_csv(tmp_path / "gauges.csv", index=False)
    people[["district", "x", "y", "place"]][:24].to_csv(tmp_path / "districts.csv", index=False)
    people[["district", "year", "count"]].to_csv(tmp_path / "counts.csv", index=False)
    formula = "count ~ rain + I(rain**2) | district"
    study = bm.Study(
        formula,
        people,
        panel_field(gauges, fixed=None),
        places=people[:24],
        on="district",
        place_weights="place",
    )
    flags = [tmp_path / "counts.csv", tmp_path / "wide.csv.gz", "--formula", formula, "--field", "rain ~ 1"]
    flags += [
        "--station-places",
        tmp_path / "gauges.csv",
        "--places",
        tmp_path / "districts.csv",
        "--out",
        tmp_path / "out",
    ]
    words = "--xy x y --period year --station-wide year rain --station-on place --on district"
    return study, flags + f"{words} --place-weights place --family poisson --seed 1".split()


def test_published_files_with_terms_areas_and_counts(published, command, tmp_path):
    study, flags = published
    status, out, err = command("fit", *flags, "--draws", 200, "--validate", 2)
    table = pd.read_csv(tmp_path / "out" / "estimates.csv")
    assert status == 0 and list(table["method"].unique()) == ["krige", "bootstrap", "min-distance", "abc"]
    with quietly():
        np.testing.assert_allclose(table.iloc[:2, 2:], slopes(bm.krige_and_regress(study, family="poisson")))
    page = (tmp_path / "out" / "report.html").read_text()
    assert all(
        text in page for text in ("The response to rain", "What lasts", "Validation", "variance comes from")
    )
    assert "Not shown" not in page and "district effects" in (tmp_path / "out" / "table.tex").read_text()


def test_validate_prints_the_librarys_table(published, command, tmp_path):
    study, flags = published
    assert command("validate", *flags, "--runs", 2, "--method", "krige")[0] == 0
    with quietly():
        expected = bm.validate(study, runs=2, methods=["krige"], family="poisson", random_seed=1)
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "out" / "validation.csv")["mean"], expected["mean"], rtol=1e-5
    )


@pytest.mark.parametrize(
    ("library", "command_line"),
    [
        ('Use krige_and_regress with se="field".', "Use --method krige with --se field."),
        ("Fit the field with lasting=True.", "Fit the field with --lasting yes."),
        (
            "Give each gauge one place, with places= and on=.",
            "Give each gauge one place, with --places and --on.",
        ),
        ("If they are degrees, use lonlat= (--lonlat).", "If they are degrees, use --lonlat."),
        ("The slope of I(rain_se==1) is weak.", "The slope of I(rain_se==1) is weak."),
    ],
)
def test_advice_is_given_in_flags(library, command_line):
    assert in_flags(library) == command_line


@pytest.fixture
def fit_panel(tmp_path, command):
    def run(years, *flags):
        people, field = varying_panel(years=years, places=15)
        people.drop(columns="true").to_csv(tmp_path / "people.csv", index=False)
        files = tmp_path / "people.csv", field.save(tmp_path / "rain.nc")
        formula = "outcome ~ rain | place + year"
        return command("fit", *files, "--formula", formula, "--seed", 1, "--out", tmp_path / "out", *flags)

    return run


@pytest.mark.parametrize(("years", "included"), [(9, False), (10, True)])
def test_a_long_panel_gets_the_efficient_method_by_default(fit_panel, tmp_path, no_report, years, included):
    assert fit_panel(years, "--draws", 300)[0] == 0
    assert ("efficient" in set(pd.read_csv(tmp_path / "out" / "estimates.csv")["method"])) == included


def test_halves_reach_the_report_beside_both_weightings(fit_panel, tmp_path):
    status, out, _ = fit_panel(12, "--method", "krige", "--method", "efficient", "--halves", 3)
    table = pd.read_csv(tmp_path / "out" / "halves.csv")
    assert status == 0 and "random halves" in out
    assert table[["method", "splits"]].to_numpy().tolist() == [["krige", 3], ["efficient", 3]]
    page = (tmp_path / "out" / "report.html").read_text()
    assert "Random halves" in page and "Efficient weights take from" in page and "whether chance" in page


def test_halves_that_cannot_run_leave_the_report(fit_panel, tmp_path, no_report):
    status, _, err = fit_panel(3, "--halves", "--method", "krige")
    assert status == 1 and "error: halves: Splitting in halves needs" in err
    assert "halves" in (tmp_path / "out" / "report.html").read_text()
