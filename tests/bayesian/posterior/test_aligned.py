"""The aligned slope, and the model by scale behind it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import slopes, tiny_study, tiny_tables, varying_panel

import bayes_misalign as bm
from bayes_misalign.datasets import simulated

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")
BRIEF = {"draws": 250, "chains": 2, "random_seed": 1, "progressbar": False}


def aligned(study, **options):
    return bm.sample_posterior(study, target="aligned", **BRIEF | options)


def on_the_gauges(years=1):
    """Outcomes where the gauges are, so that least squares knows the answer. Their slope varies."""
    rng = np.random.default_rng(0)
    gauges = tiny_tables(stations=120 // years, years=years)[1]
    gauges["rain"] += rng.normal(size=len(gauges)) / 2
    rows = gauges.assign(
        age=rng.normal(size=len(gauges)),
        sex=rng.choice(["f", "m"], len(gauges)),
        town=np.arange(len(gauges)) // 3,
    )
    rows["weight"] = np.where(rows["x"] > 3, 6.0, 1.0)
    rows["outcome"] = rows["rain"] * (1 + (rows["x"] > 3)) + rows["age"] + rng.normal(size=len(rows))
    return rows, gauges


@pytest.mark.parametrize(
    ("ours", "theirs", "options"),
    [
        ("rain + age", "rain + age", {}),
        ("rain + age", "rain + age", {"weights": "weight"}),
        ("rain:sex + sex", "rain:sex + sex", {}),
        ("rain | year", "rain + C(year)", {"years": 3}),
        ("rain", "rain", {"covariance": "gaussian", "nugget": True}),
    ],
)
def test_on_the_gauges_it_is_least_squares_with_robust_errors(ours, theirs, options):
    options = dict(options)
    rows, gauges = on_the_gauges(options.pop("years", 1))
    found = aligned(
        tiny_study(f"outcome ~ {ours}", tables=(rows.drop(columns="rain"), gauges), **options)
    ).summary()
    wanted = smf.wls(
        f"outcome ~ {theirs}", rows, weights=rows["weight"] if "weights" in options else 1.0
    ).fit(cov_type="HC0")
    np.testing.assert_allclose((found["estimate"] - wanted.params[found.index]) / found["se"], 0, atol=0.25)
    np.testing.assert_allclose(found["se"], wanted.bse[found.index], rtol=0.2)


def test_clusters_are_weighted_whole():
    rows, gauges = on_the_gauges()
    rows = pd.concat([rows] * 4, ignore_index=True)
    rows["outcome"] += np.random.default_rng(0).normal(size=len(rows))
    found = aligned(tiny_study(tables=(rows.drop(columns="rain"), gauges)), cluster="town")
    wanted = smf.ols("outcome ~ rain", rows).fit(cov_type="cluster", cov_kwds={"groups": rows["town"]})
    assert slopes(found)[0, 1] == pytest.approx(wanted.bse["rain"], rel=0.2)


def test_both_targets_come_from_the_same_draws(sample):
    first, second = aligned(sample.study()), bm.sample_posterior(sample.study(), **BRIEF)
    np.testing.assert_array_equal(first.group()["beta"], second.group()["beta_aligned"])
    np.testing.assert_array_equal(first.group()["beta_model"], second.group()["beta"])
    assert "least squares would have found" in first.assumption and "near neighbours" in second.assumption


def test_predictions_follow_the_models_own_slope_under_either_target():
    people, gauges = tiny_tables()
    study = tiny_study("outcome ~ rain + age", tables=(people, gauges))
    first, second = (
        bm.predict_outcome(
            bm.sample_posterior(study, target=target, **BRIEF).idata,
            bm.joint_model(study),
            people[:2],
            thin=100,
            random_seed=1,
        )
        for target in ("model", "aligned")
    )
    np.testing.assert_array_equal(first, second)


def test_the_rows_order_and_units_change_nothing():
    people, gauges = tiny_tables(stations=25, sites=15, repeats=2)
    other = (
        people[::-1].assign(x=people["x"] * 1000, y=people["y"] * 1000),
        gauges.assign(x=gauges["x"] * 1000, y=gauges["y"] * 1000, rain=gauges["rain"] * 1e6),
    )
    first, second = (slopes(aligned(tiny_study(tables=own), draws=2000)) for own in ((people, gauges), other))
    np.testing.assert_allclose(first[0, :2], second[0, :2] * 1e6, atol=0.12 * first[0, 1])


def regional(share):
    """A local slope of one. The regional pattern of the rain has `share` more."""
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 20, (360, 2))
    wide = 1.5 * np.sin(points[:, 0] / 2) * np.cos(points[:, 1] / 2)
    rain = wide + simulated.draw_field(points, bm.Covariance("exponential", 1, 1), rng)
    table = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "rain": rain})
    table["outcome"] = rain + share * wide + rng.normal(0, 0.2, 360)
    return bm.Study(
        "outcome ~ rain",
        table[:180].drop(columns="rain"),
        bm.fit_field("rain ~ 1", table[180:], xy=("x", "y")),
    )


@pytest.mark.parametrize(("share", "said"), [(0, False), (-4, True)])
def test_it_says_when_no_one_slope_fits(share, said):
    assert any("No one slope" in text for text in aligned(regional(share)).warnings) == said


def test_a_control_that_follows_the_field_does_not_take_its_slope():
    ratios = []
    for seed in range(4):
        sample = simulated.planar_sample(
            *simulated.layout("irregular"), np.random.default_rng(seed), control=0.85
        )
        study = sample.study()
        fits = aligned(study, draws=100), bm.krige_and_regress(study)
        ratios.append([slopes(fit)[0, 0] / sample.truth["rain"] for fit in fits])
    # One map's ratio is off by a quarter by chance, so the two are compared on the same maps.
    posterior, kriged = np.abs(np.mean(ratios, axis=0) - 1)
    assert posterior < kriged / 2


@pytest.mark.parametrize("skewed", [False, True])
def test_only_a_heavy_tailed_field_has_an_uncertain_spread(skewed):
    sample = simulated.planar_sample(*simulated.layout("irregular"), np.random.default_rng(3), skewed=skewed)
    draws = aligned(sample.study(), draws=100).group()
    assert (float(draws.get("field_spread", 1.0 + 0 * draws["sigma"]).std()) > 0.08) == skewed


@pytest.mark.parametrize(
    ("formula", "years", "options", "message"),
    [
        ("outcome ~ rain", 5, {}, "up to 4 periods.*krige_and_regress"),
        ("outcome ~ I(rain**2)", 2, {}, "The aligned slope takes.*krige_and_regress"),
        ("outcome ~ rain", 2, {"family": "student_t"}, "no family='student_t'"),
        ("outcome ~ rain", 2, {"route": "effect"}, "belong to the joint model"),
    ],
)
def test_any_other_study_is_told_what_to_use(formula, years, options, message):
    with pytest.raises(bm.InputError, match=message):
        aligned(bm.Study(formula, *varying_panel(years=years, places=10)), **options)


@pytest.mark.parametrize(
    ("fitted", "priors", "by_scale"),
    [
        ({}, None, True),
        ({"covariance": "scales"}, None, True),
        ({"covariance": "exponential"}, None, False),
        ({"fixed": {"range": 3}}, None, False),
        ({}, {"sill": 2.0}, False),
    ],
)
def test_the_covariance_is_by_scale_unless_the_user_chose_another(fitted, priors, by_scale, tmp_path):
    study = tiny_study(**fitted)
    again = bm.Study(study.formula, tiny_tables()[0], bm.load(study.field.save(tmp_path / "field.nc")))
    assert ("sills" in bm.joint_model(again, priors=priors).named_vars) == by_scale


def test_the_rivers(real_data):
    field = bm.fit_field("forest ~ 1", real_data / "rivers/stations.csv", lonlat=("lon", "lat"))
    result = aligned(bm.Study("log(chloride) ~ forest", real_data / "rivers/outcomes.csv", field))
    # Krig-and-regress gives -0.63 on this split.
    assert -0.52 < slopes(result)[0, 0] < -0.33
