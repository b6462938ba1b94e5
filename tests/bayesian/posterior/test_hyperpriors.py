import numpy as np
import pytest
from scenes.thin import panel, study_of

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore")


def test_a_hyperprior_in_sample_posterior_is_sent_to_the_builders():
    pm = pytest.importorskip("pymc")
    data = panel(0, farms=20, periods=2).assign(crop=lambda d: d["rain"] + d["noise"])
    study = study_of("crop ~ rain:side", data.assign(side=np.where(data["x"] < 50, "w", "e")))
    with pm.Model():
        slopes = pm.Normal("typical") + pm.HalfNormal("spread") * pm.Normal("gap", shape=2)
        with pytest.raises(bm.InputError, match="moment_likelihood|outcome_regression"):
            bm.sample_posterior(study, priors={"beta": slopes}, draws=50, random_seed=0, progressbar=False)
