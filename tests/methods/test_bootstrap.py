import numpy as np
import pytest
from helpers import dense_kriging, dummies, quietly, slopes, tiny_study, tiny_tables
from scipy.spatial.distance import cdist

import bayes_misalign as bm
from bayes_misalign.datasets import simulated as designs

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(clusters in|field standard errors are):bayes_misalign.InferenceWarning"
)


def plain_bootstrap(people, gauges, field, controls, draws, cluster=None):
    """The paper's pseudocode, with appendix C's draw of the trend."""
    rng, results = np.random.default_rng(0), []
    S, S0 = (np.column_stack([np.ones(len(t)), t[field.stations.trend_names[1:]]]) for t in (gauges, people))
    fitted = field.params[["sill", "range"]].to_numpy()
    spread = np.linalg.inv(S.T @ np.linalg.solve(dense_kriging(gauges, people, *fitted, 0)[1], S)) * (
        S.shape[1] > 1
    )
    groups = (
        [np.flatnonzero(people[cluster] == g) for g in people[cluster].unique()]
        if cluster
        else np.arange(len(people))[:, None]
    )
    logs, rhos = (
        rng.multivariate_normal(np.log(fitted), field.params_cov, draws),
        rng.multivariate_normal(field.trend.iloc[0], spread, draws),
    )
    distances = [cdist(table[["x", "y"]], gauges[["x", "y"]]) for table in (gauges, people)]
    r, y = gauges["rain"].to_numpy(), people["outcome"].to_numpy()
    for (sill, length), rho in zip(np.exp(logs), rhos, strict=True):
        K, C = (sill * np.exp(-d / length) for d in distances)
        kriged = S0 @ rho + C @ np.linalg.solve(K, r - S @ rho)
        rows = np.concatenate([groups[g] for g in rng.integers(len(groups), size=len(groups))])
        results.append(np.linalg.lstsq(np.column_stack([kriged, controls])[rows], y[rows])[0][0])
    return np.array(results)


@pytest.mark.parametrize(
    ("formula", "trend", "cluster"),
    [
        ("outcome ~ rain", "1", None),
        ("outcome ~ rain", "elevation", None),
        ("outcome ~ rain | group", "1", "x"),
    ],
)
def test_has_the_distribution_of_the_papers_pseudocode(formula, trend, cluster):
    people, gauges = tiny_tables(stations=50, sites=50, repeats=3)
    study = tiny_study(formula, f"rain ~ {trend}", (people, gauges), nugget=False)
    ours = slopes(bm.two_step_bootstrap(study, draws=1500, cluster=cluster, random_seed=1))[0]
    controls = dummies(people, "group") if "|" in formula else np.ones(len(people))
    theirs = plain_bootstrap(people, gauges, study.field, controls, 1000, cluster)
    assert ours[0] == pytest.approx(theirs.mean(), abs=0.15 * theirs.std())
    assert ours[1] == pytest.approx(theirs.std(), rel=0.12)


def test_interpolation_gives_the_exact_draws(survey_study):
    fast, exact = (
        bm.two_step_bootstrap(survey_study, draws=600, resample="rows", random_seed=1, interpolate=i)
        for i in (True, False)
    )
    assert fast.diagnostics["interpolated"] and not exact.diagnostics["interpolated"]
    assert np.abs(fast.group()["beta"] - exact.group()["beta"]).max() < 1e-3 * slopes(exact)[:, 1].min()


def test_interpolation_steps_aside_where_kriging_is_not_smooth(sample):
    study = sample.study(covariance="spherical", nugget=True)
    assert not bm.two_step_bootstrap(study, draws=200, random_seed=1).diagnostics["interpolated"]


def test_seed_decides_the_draws_and_cores_do_not(study):
    one, two, other = (
        bm.two_step_bootstrap(study, draws=300, random_seed=s, cores=c) for s, c in [(1, 1), (1, 2), (2, 1)]
    )
    assert one.group().identical(two.group())
    assert not one.group().equals(other.group())


def test_an_unseeded_run_records_the_seed_that_repeats_it(study):
    first = bm.two_step_bootstrap(study, draws=200)
    assert first.group().equals(
        bm.two_step_bootstrap(study, draws=200, random_seed=first.settings["random_seed"]).group()
    )


def test_draws_are_labelled_and_parameters_are_positive(study):
    result = bm.two_step_bootstrap(study, draws=200, random_seed=1)
    assert "not a posterior" in result.idata["posterior"].attrs["draws_are"]
    assert result.idata["posterior"]["range"].min() > 0
    assert "does not cover" in repr(result).replace("\n", " ")


def test_a_rare_category_does_not_spoil_the_slope(sample, study):
    outcomes = sample.outcomes.assign(kind=["rare"] + ["usual"] * 127)
    with quietly():
        result = bm.two_step_bootstrap(
            bm.Study("outcome ~ rain + kind", outcomes, study.field), draws=300, random_seed=1
        )
    assert result.group().sizes["draw"] == 300
    assert any("kind[T.usual]" in note for note in result.notes)


@pytest.mark.parametrize(
    "options",
    [
        {"fixed": {"sill": 4, "range": 3, "nugget": 0}},
        {"per_period": True},
        {"anisotropy": True},
        {"covariance": "matern"},
    ],
    ids=str,
)
def test_every_kind_of_first_stage_is_drawn(options):
    drawn = designs.planar_sample(
        *designs.layout("panel"), np.random.default_rng(1), errors="independent", periods=3
    )
    with quietly():
        study = drawn.study(**options)
        result = bm.two_step_bootstrap(study, draws=200, resample="rows", random_seed=1)
        estimate, se = slopes(bm.krige_and_regress(study, se="robust"))[0, :2]
    assert len(result.group()) == 1 + len(study.field.params_cov)
    assert float(result.group()["beta"].median()) == pytest.approx(estimate, abs=0.5 * se)
