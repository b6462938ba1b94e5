import numpy as np
import pandas as pd
import pytest
from helpers import panel_field, panel_tables, quietly, slopes, varying_panel

import bayes_misalign as bm
from bayes_misalign.inference.calibration import SecondStage
from bayes_misalign.replication.replicate import replicate
from bayes_misalign.validation.planting import ErrorLaw
from bayes_misalign.validation.validation import Twins

PEOPLE, GAUGES = panel_tables(gauges=60, places=40, years=8)
FIELD = panel_field(GAUGES)


def test_an_error_law_is_recovered_from_its_own_draws():
    rng, law = np.random.default_rng(0), ErrorLaw(0.7, 2.0, 0.5)
    points, (time, place) = rng.uniform(0, 30, (300, 2)), np.indices((60, 300)).reshape(2, -1)
    found = ErrorLaw.fitted(law.draw(points, place, time, rng), points, place, time)
    assert [found.share, found.length, found.persistence] == pytest.approx([0.7, 2.0, 0.5], rel=0.15)


def test_validation_finds_the_nearest_stations_bias_and_none_of_krigings():
    study = bm.Study("outcome ~ rain | place + year", PEOPLE, FIELD)
    table = bm.validate(study, runs=40, methods=["nearest", "krige"], random_seed=1).set_index("method")
    assert table["truth"].tolist() == pytest.approx([slopes(bm.krige_and_regress(study))[0, 0]] * 2)
    assert table.at["nearest", "bias"] < -0.25 and table.at["nearest", "coverage"] < 0.5
    assert abs(table.at["krige", "bias"]) < 0.12 and table.at["krige", "coverage"] > 0.8


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("outcome ~ bs(rain, df=3) + lag(rain, 1):age | year", "gaussian"),
        ("count ~ rain + offset(age) | place", "poisson"),
    ],
)
def test_terms_and_counts_are_validated_alike_on_any_number_of_cores(formula, family):
    with quietly():
        study = bm.Study(
            formula, PEOPLE.assign(count=np.exp(0.2 * PEOPLE["outcome"] + PEOPLE["age"]).round()), FIELD
        )
        one, two = (bm.validate(study, runs=3, family=family, random_seed=1, cores=cores) for cores in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    assert one["failed"].sum() == 0 and list(one["term"].unique()) == study.terms


def test_the_panels_experiment_runs_on_the_real_gauges(real_data, tmp_path):
    table = replicate(
        "panels",
        tmp_path,
        runs=3,
        data=real_data,
        designs=["Corn belt, temperature"],
        methods=["Krige, field"],
    )
    assert table["failed"].item() == 0 and table["mean"].item() == pytest.approx(1, abs=0.25)


def twins_of(**design):
    study = bm.Study("outcome ~ rain | place + year", *varying_panel(years=60, **design))
    return Twins(study, SecondStage.of(study), 0.5, False)


@pytest.mark.parametrize("spread", [0.0, 0.8])
def test_planted_slopes_vary_as_much_as_the_studys(spread):
    twins = twins_of(spread=spread, errors=0.7)
    assert twins.slopes.covariance.item() == pytest.approx(spread**2, rel=0.4, abs=0.1)
    with quietly():
        planted = [twins(np.random.default_rng(seed)).studies(bm.fit_field)["outcome"] for seed in range(4)]
        errors = [bm.krige_and_regress(study).summary().at["rain", "se"] for study in [twins.study, *planted]]
    assert 0.8 < np.median(errors[1:]) / errors[0] < 2


def test_planted_errors_are_large_where_and_when_the_residuals_are():
    twins = twins_of(noise=lambda t: np.where(t["year"] % 2, 2, 8) * np.where(t["place"] % 2, 1, 3))
    rng = np.random.default_rng(0)
    errors = np.array([twins.study.linear.residualize(twins.residuals.draw(rng)) for _ in range(5)]).reshape(
        5, 60, 40
    )
    # The variances are shrunk, so the ratios of 4 and 3 come out smaller.
    assert errors[:, ::2].std() > 1.7 * errors[:, 1::2].std()
    assert errors[..., ::2].std() > 1.7 * errors[..., 1::2].std()
