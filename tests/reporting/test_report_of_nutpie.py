"""Each docstring gives the fault that its test guards against."""

import pytest
from scenes.one_period import fit, tables

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


def test_a_report_takes_a_posterior_that_nutpie_drew(tmp_path):
    """PyMC 6 runs NUTS by nutpie where it is installed, and the report then fails on 'acceptance_rate'."""
    pytest.importorskip("pymc", minversion="6")
    pytest.importorskip("nutpie")
    stations, outcomes = tables(15, 12)
    study = bm.Study("h ~ rain", outcomes, fit("rain ~ 1", stations))
    options = {"draws": 30, "tune": 30, "chains": 2, "random_seed": 1, "progressbar": False}
    posterior = bm.sample_posterior(study, errors="independent", sampler="nuts", **options)
    bm.write_report(tmp_path / "report.html", posterior, progressbar=False)
    assert posterior.label in (tmp_path / "report.html").read_text(encoding="utf-8")
