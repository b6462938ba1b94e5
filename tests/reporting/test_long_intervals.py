import re

import pytest
from scenes.thin import study_of, yearly_shocks

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore")


def test_a_paper_table_does_not_contradict_the_interval():
    fit = bm.krige_and_regress(study_of("crop ~ rain | id", yearly_shocks(1, 10), nugget=0.05))
    row = fit.summary().iloc[0]
    assert row["upper"] - row["lower"] > 1.3 * 3.92 * row["se"], "the case needs a long interval"
    assert re.search(r"interval|\[.*,.*\]", bm.paper_table(fit, style="markdown"), re.IGNORECASE)
