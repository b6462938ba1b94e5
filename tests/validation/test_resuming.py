import os
import signal
import sys
import time

import numpy as np
import pytest
from scenes.runs import (
    ending,
    field_of,
    gauge_panel,
    grid_panel,
    signalled,
    start,
)

import bayes_misalign as bm

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning"),
    pytest.mark.skipif(sys.platform != "linux", reason="they fork, and set limits"),
]


def test_validate_does_not_resume_from_runs_under_another_offset(tmp_path):
    """After the populations are corrected, a resumed validation equals a fresh one."""
    gauges, farms = gauge_panel()
    field = field_of(gauges)

    def run(people, **options):
        study = bm.Study("count ~ rain + offset(log(people)) | farm", farms.assign(people=people), field)
        return bm.validate(study, runs=8, methods=["krige"], family="poisson", random_seed=1, **options)

    ending(signalled(lambda: run(np.exp(farms["true"] / 5), resume=tmp_path), tmp_path, signal.SIGINT))
    assert run(1.0, resume=tmp_path)["mean"].item() == pytest.approx(run(1.0)["mean"].item())


def test_a_check_finishes_although_the_same_one_ended_in_its_folder(tmp_path):
    """A second start of the same call must not leave the first a journal that cannot be resumed."""
    grid, rows = grid_panel()
    study = bm.Study("y ~ heat | town", rows, bm.grid_field(grid))

    def run():
        return bm.split_halves(study, splits=25, methods=["krige"], random_seed=1, resume=tmp_path)

    first = signalled(run, tmp_path, signal.SIGSTOP)
    ending(start(run))
    os.kill(first, signal.SIGCONT)
    began = time.time()
    while (
        not any(path.read_text().count("\n") for path in tmp_path.glob("*.jsonl")) and time.time() - began < 3
    ):
        time.sleep(0.005)
    os.kill(first, signal.SIGKILL)
    ending(first)
    assert run()["splits"].item() == 25


def test_resume_takes_a_folder_under_the_home(tmp_path, monkeypatch):
    """resume="~/runs" works, as "~" does in save."""
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    grid, rows = grid_panel()
    study = bm.Study("y ~ heat | town", rows, bm.grid_field(grid))
    assert len(bm.split_halves(study, splits=2, methods=["krige"], random_seed=1, resume="~/runs")) == 1
