import re
import runpy
from pathlib import Path

import numpy as np
import pytest

from bayes_misalign.bayesian.pymc_compat import interpreted

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["joint_gaussian", "binary_outcome", "quadratic_effect", "abc_by_hand"])
def test_models_run_at_a_small_size(name):
    idata = runpy.run_path(str(ROOT / "models" / f"{name}.py"))["main"](draws=30, tune=30, chains=1, rows=25)
    beta = idata["posterior"]["beta"].values
    assert beta.shape[:2] == (1, 30) and np.isfinite(beta).all() and np.ptp(beta) > 0


@pytest.mark.slow
def test_wheat_example(real_data):
    table = runpy.run_path(str(ROOT / "models" / "plains_wheat.py"))["main"](real_data / "plains_wheat")
    assert table.set_index("method").loc["field, periods", ["estimate", "se"]].tolist() == pytest.approx(
        [0.433, 0.067], abs=1e-3
    )


@pytest.mark.slow
def test_the_readmes_python_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with interpreted():
        exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)), {})
    assert (tmp_path / "report.html").exists()


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_show_their_outputs_and_run(path, tmp_path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    notebook = nbformat.read(path, 4)

    def pictures():
        return sum(
            "image/png" in output.get("data", {})
            for cell in notebook.cells
            for output in cell.get("outputs", [])
        )

    shown = pictures()
    nbclient.execute(notebook, cwd=tmp_path, timeout=900)
    assert pictures() == shown > 0
