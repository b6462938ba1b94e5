import numpy as np
import pytest
from scenes.farms import field, labelled, panel, regress, slope

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


@pytest.fixture
def by_soil():
    """A fit with a slope on clay, and a steeper one on sand."""
    farms, gauges = panel()
    farms = labelled(farms, "soil", ["clay", "sand"])
    farms["crop"] *= np.where(farms["soil"] == "sand", 1.3, 1)
    return regress("crop ~ rain:soil + soil", farms, field(gauges))


def test_a_joint_test_takes_contrasts(by_soil):
    difference = {"rain:soil[sand]": 1, "rain:soil[clay]": -1}
    alone = by_soil.contrast(difference).iloc[0]

    joint = by_soil.joint_test([difference]).iloc[0]
    assert joint["df"] == 1
    assert joint["statistic"] == pytest.approx((alone["estimate"] / alone["se"]) ** 2, rel=0.15)


def test_a_response_may_be_given_a_category(by_soil):
    on_sand = 10 * slope(by_soil, "rain:soil[sand]")

    table = by_soil.response("rain", at=[60], reference=50, given={"soil": "sand"})
    assert table["estimate"].item() == pytest.approx(on_sand)


def test_a_joint_test_of_pooled_slopes_says_that_it_rejects_too_often(uncompiled):
    import pymc as pm

    farms, gauges = panel()
    study = bm.Study("crop ~ rain:soil + soil", labelled(farms, "soil", list("abcd")), field(gauges))
    with pm.Model():
        bm.moment_likelihood(study, pm.Normal("beta", 1, 0.05, shape=4))
        idata = pm.sample(100, tune=100, chains=1, step=pm.Metropolis(), random_seed=1, progressbar=False)
    with pytest.warns(bm.MisalignWarning, match="joint test of them rejects too often"):
        bm.estimate_from(idata, study).joint_test()
