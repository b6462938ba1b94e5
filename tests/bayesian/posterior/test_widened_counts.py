import numpy as np
import pytest
from scenes.farms import field, labelled, panel

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


@pytest.mark.slow
def test_a_poisson_posterior_is_widened_by_the_poisson_field_errors(uncompiled):
    farms, gauges = panel(years=8, gauges=20, farms=12, persistence=0.9)
    farms = labelled(farms, "people", [1.0, 20.0])
    farms["cases"] = np.random.default_rng(2).poisson(farms["people"])
    study = bm.Study("cases ~ rain + offset(log(people))", farms, field(gauges))
    # The counts are independent given the exposure, so the panel adds next to nothing to their errors.
    by_model, in_full = (
        bm.krige_and_regress(study, family="poisson", form=form).summary().loc["rain", "se"]
        for form in ("model", "auto")
    )
    assert in_full < 1.3 * by_model

    short = {"draws": 30, "tune": 30, "chains": 1, "cores": 1, "random_seed": 1}
    result = bm.sample_posterior(study, family="poisson", errors="independent", **short)
    own = float(result.group("posterior")["beta"].std())
    assert result.summary().loc["rain", "se"] < 1.7 * own
