import contextlib
import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_misalign as bm
from bayes_misalign.bayesian.pymc_compat import interpreted

ROOT = Path(__file__).parents[1]
PAGES = [
    path
    for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if "```python" in path.read_text()
]
WITH_OWN_TESTS = ("plains_wheat", "london_heat", "argentina_soy", "conflict", "first_year_rain")
pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [path.stem for path in sorted((ROOT / "models").glob("*.py")) if path.stem not in WITH_OWN_TESTS]
)
def test_models_run_at_a_small_size(name):
    idata = runpy.run_path(str(ROOT / "models" / f"{name}.py"))["main"](draws=30, tune=30, chains=1, rows=25)
    beta = idata["posterior"]["beta"].values
    assert beta.shape[:2] == (1, 30) and np.isfinite(beta).all() and np.ptp(beta) > 0


def test_conflict_example(real_data):
    clustered = runpy.run_path(str(ROOT / "models" / "conflict.py"))["main"](real_data / "conflict")[
        0
    ].summary()
    assert clustered["estimate"].round(2).tolist() == [-1.13, -2.55]
    # The paper counts its 41 countries' dummies among the coefficients, and fixest counts one.
    assert (clustered["se"] * np.sqrt((743 - 44) / (743 - 84))).round(2).tolist() == [1.40, 1.10]


def test_first_year_example():
    fit = runpy.run_path(str(ROOT / "models" / "first_year_rain.py"))["main"](years=10, gauges=100, places=80)
    slope = fit.summary().iloc[0]
    assert 0 < slope["lower"] < 3 < slope["upper"]


@pytest.mark.slow
def test_wheat_example(real_data):
    table = runpy.run_path(str(ROOT / "models" / "plains_wheat.py"))["main"](real_data / "plains_wheat")
    assert table.set_index("method").loc["by year", ["estimate", "se"]].tolist() == pytest.approx(
        [0.433, 0.074], abs=1e-3
    )


@pytest.mark.slow
def test_london_example(real_data):
    fit, deaths, smooth = runpy.run_path(str(ROOT / "models" / "london_heat.py"))["main"](
        real_data / "london", 300, 2
    )
    published = pd.read_csv(real_data / "london" / "dlnm.csv")
    curve = {"at": published["tmean"], "reference": 16, "scale": "ratio"}
    np.testing.assert_allclose(fit.response("tmean", **curve)["estimate"], published["rr"], rtol=0.02)
    assert fit.turning_point("tmean")["estimate"].item() == pytest.approx(16.6, abs=0.1)
    assert deaths["estimate"].iloc[0] == pytest.approx(1540, rel=0.02)
    # On the few cold days the prior straightens the curve.
    warm = published.query("tmean > 16")
    band = smooth.response("tmean", **curve | {"at": warm["tmean"]})
    assert warm["rr"].between(band["lower"].to_numpy() - 0.01, band["upper"].to_numpy() + 0.01).all()


@pytest.mark.slow
def test_argentina_example(real_data):
    example = runpy.run_path(str(ROOT / "models" / "argentina_soy.py"))
    fit, warmer = example["main"](real_data / "argentina")
    now, then = (example["weather"](real_data / "argentina", warming)[0] for warming in (0, 2))
    at_gauges = np.exp(
        fit.summary().loc["edd", "estimate"] * (then.stations.values.mean() - now.stations.values.mean())
    )
    assert 1 - warmer["estimate"].iloc[0] == pytest.approx(1 - at_gauges, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.stem)
def test_the_manuals_python_runs(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", path.read_text(), re.S):
        # Only a likelihood of every row is worth compiling.
        with contextlib.nullcontext() if "bm.effect(" in block else interpreted():
            exec(block, names)
    assert "bm" in names


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README.md", "docs/command.md"])
def test_the_manuals_commands_run(page, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    for name, table in zip(("farms", "gauges"), bm.demo_data(raw=True), strict=True):
        table.query("year >= 1990").to_csv(f"{name}.csv", index=False)
    lines = re.findall(
        r"^bayes-misalign ((?:fit|validate) .*)", (ROOT / page).read_text().replace("\\\n", ""), re.M
    )
    assert lines and [command(*shlex.split(line.replace("--runs 200", "--runs 2")))[0] for line in lines] == [
        0
    ] * len(lines)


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


@pytest.mark.slow
def test_a_type_checker_sees_the_public_signatures(tmp_path):
    api = pytest.importorskip("mypy.api")
    lines = [
        "import bayes_misalign as bm",
        "bm.gausian_field",
        "bm.sample_abc(3)",
        "def f(s: bm.Study) -> bm.Estimate:",
    ]
    (tmp_path / "use.py").write_text(
        "\n".join([*lines, "    bm.krige_and_regress(s, se='feild')", "    return bm.minimum_distance(s)"])
    )
    options = [
        "--config-file",
        ROOT / "pyproject.toml",
        "--cache-dir",
        tmp_path,
        tmp_path / "use.py",
        ROOT / "bayes_misalign",
    ]
    assert re.findall(r"use.py:(\d+): error", api.run(list(map(str, options)))[0]) == ["2", "3", "5"]
