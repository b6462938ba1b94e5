import contextlib
import json
import os
import signal
import time
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import quietly, slopes

import bayes_misalign as bm
from bayes_misalign.core.work import run_tasks
from bayes_misalign.datasets import simulated as designs
from bayes_misalign.replication.replicate import replicate
from bayes_misalign.validation import runner
from bayes_misalign.validation.runner import Design, Journal, Method, run_designs, summarise

SMALL = {"designs": ["50 stations"], "methods": ["Krige, field", "Min. distance"], "progressbar": False}


def test_an_interrupted_run_resumes_to_the_same_table(tmp_path):
    whole = replicate("coverage", tmp_path / "whole", runs=6, jobs=2, **SMALL)
    replicate("coverage", tmp_path / "cut", runs=4, **SMALL)
    journal = tmp_path / "cut" / "coverage.jsonl"
    kept = journal.read_text()[:-40]
    journal.write_text(kept)
    pd.testing.assert_frame_equal(
        replicate("coverage", tmp_path / "cut", runs=6, **SMALL), whole, check_exact=True
    )
    assert journal.read_text().startswith(kept) and len(journal.read_text().splitlines()) == 1 + 2 * 6
    with pytest.raises(bm.InputError, match="another --out"):
        replicate("coverage", tmp_path / "cut", runs=6, seed=2, **SMALL)


def test_failed_fits_are_counted_and_miss(sample, results, tmp_path):
    outcomes = iter([results[0], None, results[0], None])

    def flaky(study, seed):
        if (result := next(outcomes)) is None:
            raise bm.FitError("no luck")
        return result

    records = run_designs(
        [Design("d", lambda rng: sample, [Method("m", flaky)])],
        Journal(tmp_path, "t", {}),
        runs=4,
        sampler_runs=0,
        seed=1,
    )
    with np.errstate(all="ignore"):
        row = summarise(records).iloc[0]
    assert (row["runs"], row["failed"], row["coverage"]) == (4, 2, 0.5)
    assert json.loads((tmp_path / "t.jsonl").read_text().splitlines()[2])["failure"] == "FitError: no luck"


def test_summary_columns_by_hand():
    rows = [
        {"term": "b", "truth": 1, "estimate": b, "se": 0.5, "lower": b - 1, "upper": b + 1, "said": []}
        for b in (0.5, 1.5, 2.5)
    ]
    row = summarise([{"design": "d", "method": "m", "results": [item]} for item in rows]).iloc[0]
    expected = {
        "mean": 1.5,
        "rmse": np.sqrt(2.75 / 3),
        "sd": 1,
        "rmse_se": 0.5,
        "coverage": 2 / 3,
        "width": 2 / 3.92,
        "silent": 1 / 3,
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected)


@pytest.mark.parametrize("kind", designs.ERRORS)
def test_every_kind_of_error_has_variance_two(kind):
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 20, (40, 2))
    draws = np.array([designs.draw_errors(kind, points, 3.0, rng) for _ in range(1500)])
    assert draws.var() == pytest.approx(2, rel=0.15)


def test_the_command_prints_the_papers_figures_beside_ours(command, tmp_path):
    status, out, _ = command(
        "replicate",
        "lattice",
        "--runs",
        2,
        "--method",
        "1-NN, naive",
        "--method",
        "Paper: bootstrap",
        "--out",
        tmp_path,
    )
    assert status == 0 and "0.8642, 0.1488" in out and "24 x 24" in out
    assert command("replicate", "rivers", "--out", tmp_path)[0] == 2


@pytest.mark.slow
def test_every_method_recovers_both_slopes_of_a_survey():
    """The application's shape at a third of its size, with slopes far enough apart to tell."""
    drawn = designs.survey_sample(
        np.random.default_rng(1), rows=3000, periods=8, gauges=130, places=100, districts=60
    )
    study = bm.Study(drawn.formula.replace("height", "good_health"), drawn.outcomes, drawn.study().field)
    shifted = drawn.outcomes.assign(good_health=study.y + study.regressors @ [-0.5, 0.5])
    study, truth = bm.Study(study.formula, shifted, study.field), np.array([0.04 - 0.5, 0.12 + 0.5])
    seeded = {"random_seed": 1, "progressbar": False}
    with quietly():
        estimates = [
            method(study) for method in (bm.krige_and_regress, bm.krige_and_gls, bm.minimum_distance)
        ]
        estimates += [
            method(study, **seeded)
            for method in (bm.two_step_bootstrap, bm.sample_abc, bm.sample_quasi_posterior)
        ]
        estimates.append(bm.sample_posterior(study, draws=200, tune=200, chains=2, **seeded))
    for estimate in estimates:
        found = slopes(estimate)
        assert (np.abs(found[:, 0] - truth) < 3.5 * found[:, 1]).all() and found[:, 1].max() < 0.15, (
            estimate.label
        )


@pytest.fixture
def dask_client():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client


@pytest.mark.slow
def test_dask_gives_the_serial_numbers_even_when_a_worker_is_lost(study, tmp_path, dask_client):
    address, marker, here = dask_client.scheduler.address, tmp_path / "killed", os.getpid()
    remote, serial = (
        bm.two_step_bootstrap(study, random_seed=1, scheduler=s).group() for s in (address, None)
    )
    assert remote.identical(serial)

    def kill_one_worker(study, seed):
        if os.getpid() != here:
            with contextlib.suppress(FileExistsError):
                marker.touch(exist_ok=False)
                os.kill(os.getpid(), signal.SIGKILL)
        return bm.two_step_bootstrap(study, draws=100, random_seed=seed, progressbar=False)

    design = Design(
        "d", partial(designs.planar_sample, *designs.layout("sparse")), [Method("m", kill_one_worker)]
    )
    remote, serial = (
        run_designs(
            [design], Journal(tmp_path, name, {}), runs=8, sampler_runs=0, seed=1, scheduler=scheduler
        )
        for name, scheduler in (("dask", address), ("serial", None))
    )
    assert marker.exists() and remote == serial and len(serial) == 8


@pytest.mark.slow
@pytest.mark.parametrize("where", ["cores", "dask"])
def test_finished_tasks_do_not_wait_for_an_earlier_one(where, tmp_path, request):
    release = tmp_path / "release"

    def wait_if_first(task):
        for _ in range(1200 * (task == 0)):
            if not release.exists():
                time.sleep(0.1)
        return task

    options = {"cores": 2} if where == "cores" else {"scheduler": request.getfixturevalue("dask_client")}
    results = run_tasks(wait_if_first, [0, 1], ordered=False, **options)
    first = next(results)
    release.touch()
    assert [first, *results] == [1, 0]


def test_designs_that_share_a_stream_share_a_fit_and_keep_their_own_results(tmp_path, monkeypatch):
    fits, fit_field = [], runner.fit_field
    monkeypatch.setattr(runner, "fit_field", lambda *args, **kw: fits.append(1) or fit_field(*args, **kw))
    names, options = ["panel, spatial", "panel, heavy"], SMALL | {"runs": 3}
    together = replicate("coverage", tmp_path, **options | {"designs": names})
    assert len(fits) == 3 and together["mean"].nunique() == 4
    apart = [replicate("coverage", tmp_path / name, **options | {"designs": [name]}) for name in names]
    pd.testing.assert_frame_equal(together, pd.concat(apart, ignore_index=True), check_exact=True)
