import numpy as np
import pandas as pd
import pytest
from helpers import quietly

import bayes_misalign as bm
from bayes_misalign.datasets.simulated import birth_survey

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")
WHERE = {"xy": ("x", "y"), "period": "month"}


@pytest.fixture(scope="module")
def survey():
    people, gauges = birth_survey(rows=400, years=6, gauges=40, places=15)
    with quietly():
        return people, bm.fit_field("log(rain) ~ 1", gauges, lasting=False, **WHERE)


@pytest.fixture(scope="module")
def months(survey):
    table = survey[0][["x", "y", "village"]].drop_duplicates()
    table = table.merge(pd.DataFrame({"month": survey[1].stations.table["month"].unique()}), how="cross")
    return table.assign(rain=np.random.default_rng(0).gamma(2, 50, len(table)))


def day_by_day(people, months, values):
    """Each person's sum and mean, with every day standing for its share of its month."""
    found = []
    for person in people.itertuples():
        days = pd.period_range(person.born, person.turned_one)
        own = values[months["village"] == person.village].set_axis(
            months.query("village == @person.village")["month"]
        )
        share = 1 / days.days_in_month.to_numpy()
        total = own[days.strftime("%Y-%m")].to_numpy() @ share
        found.append((total, total / share.sum()))
    return np.array(found)


def test_a_month_that_a_date_cuts_counts_by_its_overlap(survey, months):
    people = survey[0][:40]
    terms = (
        "between(maximum(rain - 90, 0), born, turned_one, total=True) + log(between(rain, born, turned_one))"
    )
    study = bm.Study(f"height ~ {terms}", people, bm.table_field("rain", months, **WHERE))
    np.testing.assert_allclose(
        study.regressors[:, 0], day_by_day(people, months, (months["rain"] - 90).clip(0))[:, 0]
    )
    np.testing.assert_allclose(
        study.regressors[:, 1], np.log(day_by_day(people, months, months["rain"])[:, 1])
    )


@pytest.mark.parametrize("outer", ["{}", "log({})"])
def test_whole_months_are_a_window(survey, outer):
    people, field = survey
    month = people["born"].dt.to_period("M")
    people = people.assign(month=month.astype(str), last=(month + 11).astype(str))
    first, second = (
        bm.Study(f"height ~ {outer.format(term)}", people, field).regressors
        for term in ("between(rain, month, last)", "window(rain, -11, 0)")
    )
    np.testing.assert_allclose(first, second)


def test_the_log_of_a_sum_of_lognormals_is_near_its_simulated_mean(survey, months):
    people, field = survey[0][:10], survey[1]
    study = bm.Study("height ~ log(between(rain, born, turned_one))", people, field)
    law = field.predict(months)
    rng = np.random.default_rng(0)
    draws = [np.exp(law["mean"] + np.sqrt(law["variance"]) * rng.normal(size=len(law))) for _ in range(60)]
    logs = np.mean([np.log(day_by_day(people, months, own)[:, 1]) for own in draws], axis=0)
    np.testing.assert_allclose(study.regressors[:, 0], logs, atol=0.06)


def test_rows_whose_dates_pass_the_readings_are_left_out(survey):
    people = survey[0].copy()
    people.loc[:2, "turned_one"] = pd.Timestamp("1990-01-01")
    assert bm.Study("height ~ between(rain, born, turned_one)", people, survey[1]).left_out == {"lag": 3}


def test_dates_in_the_wrong_order_are_named(survey):
    with pytest.raises(bm.InputError, match="born is before turned_one"):
        bm.Study("height ~ between(rain, turned_one, born)", *survey)


@pytest.mark.parametrize("method", [bm.validate, bm.joint_model])
def test_a_method_that_works_by_period_says_so(survey, method):
    with pytest.raises(bm.InputError, match="takes no between"):
        method(bm.Study("height ~ between(rain, born, turned_one)", *survey))
