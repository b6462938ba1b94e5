import numpy as np
import pytest
from scenes.reported import fit, near, panel, warnings_of

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


@pytest.mark.parametrize("periods", [2, 3])
def test_logit_with_effects_in_a_short_panel(periods):
    farms, gauges = panel(periods, 100, 2400 // periods)
    shocks = np.random.default_rng(1).logistic(size=len(farms))
    farms = farms.assign(crop=1 * ((farms.true - 50) / 10 + shocks > 0))
    near(fit(farms, gauges, "crop ~ rain | t", family="bernoulli"), 0.1, 0.02)
    assert "incidental-parameter bias" in warnings_of(lambda: fit(farms, gauges, family="bernoulli"))


def test_offset_without_its_log():
    farms, gauges = panel()
    rng = np.random.default_rng(1)
    farms["people"] = rng.uniform(1e3, 1e5, len(farms))
    farms["crop"] = rng.poisson(farms.people / 1e4 * np.exp((farms.true - 50) / 20))
    near(fit(farms, gauges, "crop ~ rain + offset(log(people)) | farm + t", family="poisson"), 0.05, 0.015)
    formula = "crop ~ rain + offset(people) | farm + t"
    with pytest.raises(bm.InputError, match="The offset runs from"):
        fit(farms, gauges, formula, family="poisson")
