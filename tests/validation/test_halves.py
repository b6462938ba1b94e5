import numpy as np
import pandas as pd
import pytest
from helpers import quietly, slopes, varying_panel

import bayes_misalign as bm
from bayes_misalign.validation.halves import Splits, summarise_halves

FORMULA = "outcome ~ rain | place + year"


@pytest.fixture(scope="module")
def study():
    return bm.Study(FORMULA, *varying_panel(spread=1.0, noise=lambda _: 0.3))


def test_halves_tell_an_honest_interval_from_a_short_one(study):
    with pytest.warns(bm.InferenceWarning, match="By krige-naive.*too short to replicate"):
        table = bm.split_halves(study, methods=["krige", "krige-naive"], splits=30, random_seed=1)
    honest, short = table.to_dict("records")
    assert honest["agreement"] >= 0.85 and 0.7 < honest["ratio"] < 1.4
    assert short["agreement"] < 0.6 and short["spread"] == honest["spread"]


def test_a_half_is_the_study_of_its_own_rows(study):
    split = Splits(study)(np.random.default_rng(0))
    people, field = varying_panel(spread=1.0, noise=lambda _: 0.3)
    assert people["year"][split.first].nunique() == people["year"][~split.first].nunique() == 15
    direct = bm.krige_and_regress(bm.Study(FORMULA, people[~split.first], field))
    np.testing.assert_allclose(slopes(bm.krige_and_regress(split.studies(None)["second"])), slopes(direct))


def test_a_long_record_is_split_in_runs():
    study = bm.Study(FORMULA, *varying_panel(years=90, places=20))
    first = Splits(study)(np.random.default_rng(0)).first.reshape(30, 3 * 20)
    assert (first == first[:, :1]).all() and first.mean() == 0.5


def test_each_interval_counts_with_the_side_that_faces_the_other():
    def record(first, second):
        keys = ("estimate", "lower", "upper")
        rows = [{"term": "a: x", "se": 1.0} | dict(zip(keys, own, strict=True)) for own in (first, second)]
        return {"design": "d", "method": "m", "results": rows}

    records = [record((0, -0.1, 3), (4.9, 0.9, 5)), record((0, -9, 3), (5.1, 1.1, 20))]
    row = summarise_halves([*records, {"design": "d", "method": "m", "results": []}]).iloc[0]
    assert (row["agreement"], row["failed"], row["term"]) == (pytest.approx(1 / 3), 1, "x")
    assert row["spread"] == pytest.approx(np.sqrt((4.9**2 + 5.1**2) / 4))


def test_the_cores_change_nothing(study):
    with quietly():
        one, two = (bm.split_halves(study, splits=2, random_seed=1, cores=cores) for cores in (1, 2))
    assert list(one["method"]) == ["krige", "efficient"]
    pd.testing.assert_frame_equal(one, two)


def test_too_few_periods_are_refused():
    with pytest.raises(bm.InputError, match="at least 4 of a field's periods, and this study has them in 3"):
        bm.split_halves(bm.Study(FORMULA, *varying_panel(years=3)))
