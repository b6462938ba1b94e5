"""Each docstring gives the fault that its test guards against."""

import inspect
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


def test_replicate_does_not_reuse_runs_that_other_code_made(tmp_path):
    """The journal knows only the version number, so after a change to the code it gives the old table."""
    package = Path(bm.__file__).parent
    copy = shutil.copytree(package, tmp_path / package.name, ignore=shutil.ignore_patterns("__pycache__"))

    def replicate():
        command = [sys.executable, "-m", "bayes_misalign", "replicate", "lattice", "--runs", "1"]
        command += ["--method", "1-NN, naive", "--out", "out"]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    assert replicate().returncode == 0
    with open(copy / Path(inspect.getfile(bm.Estimate)).relative_to(package), "a") as source:
        source.write("\n_plain = Estimate.summary\nEstimate.summary = lambda *a, **k: 2 * _plain(*a, **k)\n")
    again = replicate()
    assert again.returncode == 2 and "Choose another --out" in again.stderr
