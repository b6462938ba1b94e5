import pytest
from scenes.thin import study_of, yearly_shocks

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore")


def test_validation_has_the_studys_own_yearly_shocks_and_years():
    data = yearly_shocks(0, 30).query("gauge or t >= 18")
    study = study_of("crop ~ rain | id", data, nugget=0.05)
    own = bm.krige_and_regress(study).summary()["se"].iloc[0]
    table = bm.validate(study, runs=12, methods=["krige"], random_seed=0, progressbar=False)
    assert 0.7 < table["median_se"].item() / own < 1.6
