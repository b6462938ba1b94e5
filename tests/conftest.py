import os
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from helpers import quietly
from hypothesis import HealthCheck, Phase, settings

import bayes_misalign as bm
from bayes_misalign.cli.main import main
from bayes_misalign.core.work import blas_threads
from bayes_misalign.datasets import simulated as designs

matplotlib.use("agg")
# Parallel workers share the compiler's lock, and on a first run one may hold it for minutes.
os.environ.setdefault("PYTENSOR_FLAGS", "compile__timeout=1800")
settings.register_profile(
    "quick",
    derandomize=True,
    phases=[Phase.explicit, Phase.generate],
    deadline=None,
    max_examples=20,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    with blas_threads():
        yield


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("BAYES_MISALIGN_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the rivers and wheat data do not ship; set BAYES_MISALIGN_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def rivers(real_data):
    with quietly():
        options = {"lonlat": ("lon", "lat"), "method": "ml", "nugget": False}
        field = bm.fit_field("forest ~ 1", real_data / "rivers" / "stations.csv", **options)
        return bm.Study("log(chloride) ~ forest", real_data / "rivers" / "outcomes.csv", field)


@pytest.fixture(scope="session")
def sample():
    """One period, 128 stations and 128 sites, independent errors, slope 1."""
    return designs.planar_sample(*designs.layout("irregular"), np.random.default_rng(1), errors="independent")


@pytest.fixture(scope="session")
def study(sample):
    return sample.study()


@pytest.fixture(scope="session")
def survey():
    """A small panel whose rows share places, with weights and a continuous control."""
    rng = np.random.default_rng(2)
    drawn = designs.survey_sample(rng, rows=500, periods=4, gauges=90, places=40, districts=12)
    drawn.outcomes["weight"] = rng.uniform(0.5, 3, 500)
    drawn.outcomes["age"] = rng.normal(40, 8, 500)
    return drawn


@pytest.fixture(scope="session")
def survey_field(survey):
    return bm.fit_field("rain ~ 1", survey.stations, xy=("x", "y"), period="year", nugget=True)


@pytest.fixture(scope="session")
def survey_study(survey, survey_field):
    return bm.Study("height ~ rain:sex + sex + age | district + year", survey.outcomes, survey_field)


@pytest.fixture(scope="session")
def results(study):
    """One estimate of each kind."""
    with quietly():
        return [
            bm.krige_and_regress(study),
            bm.two_step_bootstrap(study, draws=200, random_seed=1),
            bm.minimum_distance(study),
            bm.sample_abc(study, draws=400, chains=2, engine="batch", random_seed=1),
            bm.sample_posterior(study, errors="independent", draws=100, tune=100, chains=2, random_seed=1),
        ]


@pytest.fixture
def command(capsys):
    """Run the command in this process; give its exit status, output and error output."""

    def run(*arguments):
        with pytest.raises(SystemExit) as ending:
            main([str(argument) for argument in arguments])
        return (ending.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def uncompiled():
    """Graphs this small run faster in Python than they compile."""
    import pytensor

    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@pytest.fixture
def in_an_empty_folder(tmp_path_factory, monkeypatch):
    """Files have short names there, so that no test's name finds its way into a message."""
    monkeypatch.chdir(tmp_path_factory.mktemp("files"))
