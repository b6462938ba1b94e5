import os
import resource
import signal
import sys
from pathlib import Path

import pandas as pd
import pytest
from scenes.runs import (
    FIT,
    command,
    ending,
    field_of,
    gauge_panel,
    signalled,
    start,
)

import bayes_misalign as bm
from bayes_misalign.cli.main import main

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning"),
    pytest.mark.skipif(sys.platform != "linux", reason="they fork, and set limits"),
]


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gauges, farms = gauge_panel(periods=8, count=20)
    gauges.to_csv("gauges.csv", index=False)
    farms.to_csv("farms.csv", index=False)


def test_two_runs_into_one_folder_are_not_mixed(files):
    """Whichever run the folder ends with, its estimates and its table are of that one."""
    first = [*FIT, "y ~ rain | farm", "--halves", "20", "--seed", "1", "--out", "out"]
    slow = signalled(lambda: main(first), "out", signal.SIGSTOP)
    ending(start(lambda: main([*FIT, "count ~ rain | farm", "--out", "out"])))
    os.kill(slow, signal.SIGCONT)
    assert ending(slow) == 0
    assert (
        bm.load("out/krige.nc").outcome
        == Path("out/table.md").read_text().split("Outcome")[1].split("|")[1].strip()
    )


def test_a_full_disk_leaves_no_old_result_beside_new_estimates(files):
    """The first file of a run is set aside like all the others, when its successor cannot be written."""
    assert command(*FIT, "y ~ rain | farm", "--out", "out") == 0

    def with_little_room():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (15_000, 15_000))
        main([*FIT, "count ~ rain | farm", "--out", "out"])

    assert ending(start(with_little_room)) == 1 and "count" in Path("out/table.md").read_text()
    assert not Path("out/krige.nc").exists()


def test_an_input_in_the_earlier_runs_folder_is_not_deleted(files):
    """A field that a killed run left in earlier-run/ is still there after it served as an input."""
    Path("out/earlier-run").mkdir(parents=True)
    field_of(pd.read_csv("gauges.csv")).save(saved := "out/earlier-run/field.nc")
    command("fit", "farms.csv", saved, "--formula", "y ~ rain | farm", "--method", "krige", "--out", "out")
    assert Path(saved).exists()


def test_an_unseeded_fit_with_halves_prints_its_seed(files, capsys):
    """Without the seed, --halves and --validate can be neither repeated nor resumed."""
    assert command(*FIT, "y ~ rain | farm", "--halves", "2") == 0
    assert "--seed" in capsys.readouterr().err


def test_two_scenarios_for_one_field_are_refused(files):
    """The first of them is not dropped in silence."""
    assert command(*FIT, "y ~ rain | farm", "--scenario", "rain=rain + 1", "--scenario", "rain=rain + 2") == 2
