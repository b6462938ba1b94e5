"""No work is lost, and no folder mixes two runs."""

import csv
from pathlib import Path

import pandas as pd
import pytest
from scenes.farms import panel
from scenes.sources import network

import bayes_misalign as bm
from bayes_misalign.validation.runner import Journal

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")
STUDY = ["farms.csv", "gauges.csv", "--formula", "crop ~ rain", "--field", "rain ~ 1", "--xy", "x", "y"]
STUDY += ["--period", "year", "--seed", "1", "--method", "krige", "--out", "results"]
AGGREGATE = ["aggregate", "days.csv", "--term", "rain=rain_mm", "--lonlat", "lon", "lat", "--out"]


@pytest.fixture
def brief_report(monkeypatch):
    monkeypatch.setattr(bm, "write_report", lambda path, fit, **_: Path(path).write_text(repr(fit)))


def write(farms, gauges):
    farms.to_csv("farms.csv", index=False)
    gauges.to_csv("gauges.csv", index=False)


def interrupt(*arguments, **options):
    raise KeyboardInterrupt


def test_aggregate_does_not_write_over_its_readings(command):
    network(last=2001).to_csv("days.csv", index=False)
    before = Path("days.csv").read_bytes()
    status, _, said = command(*AGGREGATE, "./days.csv")
    assert status == 2 and "days.csv" in said
    assert Path("days.csv").read_bytes() == before


def test_a_gauge_named_like_a_formula_stays_text(command):
    network(last=2001).astype({"station": str}).replace({"station": {"1": "=1+1"}}).to_csv(
        "days.csv", index=False
    )
    assert command(*AGGREGATE, "years.csv")[0] == 0
    assert "'=1+1" in [cell for row in csv.reader(Path("years.csv").read_text().splitlines()) for cell in row]


def test_a_failed_validation_does_not_cost_a_fit_its_report(command, brief_report):
    write(*panel(gauges=12))
    status, _, said = command("fit", *STUDY, "--validate", "2")
    assert status == 1 and "error: validation" in said
    assert Path("results/report.html").exists()


def test_an_interrupted_validation_goes_on_from_its_finished_runs(command, monkeypatch):
    write(*panel())
    append = Journal.append
    written = []

    def append_three(journal, records):
        append(journal, records)
        written.append(records)
        if len(written) == 3:
            interrupt()

    monkeypatch.setattr(Journal, "append", append_three)
    assert command("validate", *STUDY, "--runs", "5")[0] == 130
    assert command("validate", *STUDY, "--runs", "5")[0] == 0
    assert len(written) == 5
    assert pd.read_csv("results/validation.csv")["runs"].tolist() == [5]


def test_a_fit_that_is_cut_off_leaves_no_old_report_beside_new_estimates(command, brief_report, monkeypatch):
    farms, gauges = panel()
    write(farms, gauges)
    command("fit", *STUDY)
    old = Path("results/report.html").read_text()
    write(farms.assign(crop=-farms["crop"]), gauges)
    monkeypatch.setattr(bm, "two_step_bootstrap", interrupt)
    assert command("fit", *STUDY, "--method", "bootstrap")[0] == 130
    assert pd.read_csv("results/estimates.csv")["estimate"].item() < 0
    assert not Path("results/report.html").exists()
    assert Path("results/earlier-run/report.html").read_text() == old
