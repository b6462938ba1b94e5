import pickle

import numpy as np
import pandas as pd
import pytest

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


def test_a_fit_is_repeated_by_its_own_settings():
    """The settings of a default fit must not name an option that halves its error."""
    farms, gauges = bm.demo_data(raw=True)
    study = bm.Study(
        "crop ~ rain | farm + year",
        farms,
        bm.fit_field("rain ~ 1", gauges, lonlat=("lon", "lat"), period="year"),
    )
    fit = bm.krige_and_regress(study)
    options = {name: fit.settings[name] for name in ("se", "family", "calibrate")}
    assert bm.krige_and_regress(study, **options).summary()["se"].item() == pytest.approx(
        fit.summary()["se"].item()
    )


def test_a_study_can_go_to_a_worker_after_minimum_distance():
    """The field does not level off, so the distance holds its range."""
    rng = np.random.default_rng(0)
    places = pd.DataFrame(rng.uniform(0, 100, (200, 2)), columns=["x", "y"])
    places["heat"] = (
        0.1 * places["x"] + bm.simulate_field(places, bm.Covariance("exponential", 4, 500), random_seed=1)[0]
    )
    places["crop"] = places["heat"] + rng.normal(size=200)
    study = bm.Study(
        "crop ~ heat",
        places[100:].drop(columns="heat"),
        bm.fit_field("heat ~ 1", places[:100], xy=("x", "y")),
    )
    bm.minimum_distance(study)
    assert pickle.loads(pickle.dumps(study)).fingerprint == study.fingerprint
