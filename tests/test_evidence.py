"""The evidence's page is drawn from the kept results, and a kept result does not outlive its code."""

from functools import partial

import pandas as pd
import pytest

from bayes_misalign.datasets import simulated
from bayes_misalign.validation.methods import method
from bayes_misalign.validation.runner import Design, Journal
from evidence import page
from evidence.__main__ import PAGE, RESULTS, bring_up_to_date, designs_of
from evidence.cells import Cell, Experiment
from evidence.layout import Column, Grid, Row, measures
from evidence.tables import runs_by_experiment

DRAW = partial(simulated.planar_sample, *simulated.layout("sparse"))
FIRST = Cell("sparse", "first")
SECOND = Cell("sparse", "second")


def experiment(folder, runs=4, **options):
    methods = [method("first", "krige"), method("second", "krige", **options)]
    return Experiment("trial", [Design("sparse", DRAW, methods)], {FIRST: 4, SECOND: runs}, folder, Journal())


@pytest.fixture
def kept(tmp_path):
    bring_up_to_date(experiment(tmp_path))
    return tmp_path


def test_cells_that_have_not_moved_cost_two_runs(kept):
    again = experiment(kept)
    bring_up_to_date(again)
    assert {run for _, _, run in again.journal.records} == {0, 1}


@pytest.mark.parametrize("change", [{"se": "naive"}, {"level": 0.9}, {"runs": 5}])
def test_a_cell_moves_with_its_errors_its_bounds_or_its_runs(kept, change):
    assert experiment(kept, **change).moved([FIRST, SECOND]) == [SECOND]


def test_redoing_one_cell_gives_what_a_fresh_run_gives(kept):
    for folder in (kept, kept / "fresh"):
        bring_up_to_date(experiment(folder, se="naive"))
    pd.testing.assert_frame_equal(pd.read_csv(kept / "trial.csv"), pd.read_csv(kept / "fresh/trial.csv"))


def test_a_grid_runs_and_shows_the_cells_where_its_rows_and_columns_meet():
    rows = [Row("a", method="m"), Row("b", "B", "m", runs=10, blank=("Other",))]
    columns = [Column("Own", measures("mean", "coverage")), Column("Other", measures("mean"), "n", ": k", 5)]
    grid = Grid("trial", "Design", rows, columns)
    results = pd.DataFrame(
        [("a", "m", 1.0, 0.955), ("a: k", "n", 2.0, 0.5), ("b", "m", 3.0, 0.9)],
        columns=["design", "method", "mean", "coverage"],
    )
    assert grid.runs == {("a", "m"): 200, ("a: k", "n"): 5, ("b", "m"): 10}
    assert grid.draw(results).splitlines()[2:] == ["| a | 1.00, 0.955 | 2.00 |", "| B | 3.00, 0.9 |  |"]


@pytest.mark.parametrize("name", ["halves", "panels", "coverage", "corrections", "lattice", "survey"])
def test_the_catalogue_has_every_cell_that_a_table_shows(name, tmp_path):
    known = {(design.name, own.name) for design in designs_of(name, tmp_path) for own in design.methods}
    assert set(runs_by_experiment()[name]) <= known


def test_the_page_shows_the_kept_results():
    text = PAGE.read_text(encoding="utf-8")
    assert page.redrawn(text, RESULTS) == text
