import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import panel_field, panel_tables, quietly, slopes, tiny_study, tiny_tables
from scipy import sparse, stats

import bayes_misalign as bm
from bayes_misalign.bayesian.posterior import collapsed
from bayes_misalign.bayesian.pymc_compat import interpreted
from bayes_misalign.inference.error_models import weighted_gram

PEOPLE, GAUGES = panel_tables(gauges=20, places=10, years=4)


def test_the_sparse_gram_matrix_equals_the_dense():
    rng = np.random.default_rng(0)
    root, design, others = (
        np.tril(rng.normal(size=(9, 9))) + 4 * np.eye(9),
        rng.integers(2, size=(9, 5)) * 1.0,
        rng.normal(size=(9, 2)),
    )
    both = np.hstack([design, others])
    np.testing.assert_allclose(
        weighted_gram(root, sparse.csr_array(design), others),
        both.T @ np.linalg.solve(root @ root.T, both),
        atol=1e-12,
    )


def test_a_panels_draws_serve_the_model_and_carry_the_data():
    with quietly():
        study = bm.Study("outcome ~ rain | year", PEOPLE, panel_field(GAUGES, fixed=None))
        result = bm.sample_posterior(
            study, route="joint", cluster="place", draws=200, tune=600, chains=2, random_seed=1
        )
        model = bm.joint_model(study, cluster="place")
    assert bm.predict_outcome(result.idata, model, PEOPLE[:3], thin=100, random_seed=1).shape == (2, 2, 3)
    np.testing.assert_array_equal(result.idata["observed_data"]["outcome"], PEOPLE["outcome"])
    np.testing.assert_array_equal(
        result.group("observed_data")["stations"].sel(reading=GAUGES.index), GAUGES["rain"]
    )


def test_a_cut_posterior_keeps_a_wrong_outcome_from_the_field():
    people, gauges = tiny_tables(stations=25, sites=60)
    # An outcome that is far rougher than the field pulls the joint posterior's range down.
    people["outcome"] = 3 * people["outcome"] + 8 * np.sin(3 * people["x"])
    study = tiny_study(tables=(people, gauges), nugget=False)
    options = {"errors": "independent", "priors": {"sigma": pm.LogNormal.dist(0, 0.1)}, "random_seed": 1}
    with quietly():
        cut, joint = (bm.sample_posterior(study, cut=choice, **options) for choice in (True, False))
    # The stations' own posterior, on a grid, with the mean integrated out.
    priors = collapsed.Collapsed(study, "independent", None).priors
    logs = np.stack(np.meshgrid(np.linspace(-2, 4, 40), np.linspace(-2, 4, 40)), axis=2).reshape(-1, 2)
    distances, level = (
        np.linalg.norm(gauges[["x", "y"]].to_numpy()[:, None] - gauges[["x", "y"]].to_numpy(), axis=2),
        priors["mean"],
    )
    weights = [
        stats.multivariate_normal(np.full(25, level.mu), s * np.exp(-distances / r) + level.sigma**2).pdf(
            gauges["rain"]
        )
        for s, r in np.exp(logs)
    ]
    weights *= np.prod(
        [stats.norm(priors[n].mu, priors[n].sigma).pdf(logs[:, k]) for k, n in enumerate(["sill", "range"])],
        axis=0,
    )
    expected = np.average(logs @ [1, -1], weights=weights)
    ratios = [
        float(np.log(result.group()["sill"] / result.group()["range"]).mean()) for result in (cut, joint)
    ]
    assert ratios[0] == pytest.approx(expected, abs=0.05) and abs(ratios[1] - expected) > 0.15


def test_with_a_known_field_the_cut_is_the_posterior():
    study = tiny_study(tables=tiny_tables(stations=30, sites=30), fixed={"sill": 2, "range": 3, "nugget": 0})
    with quietly():
        cut, joint = (
            bm.sample_posterior(study, errors="independent", cut=choice, random_seed=1)
            for choice in (True, False)
        )
    assert (
        stats.ks_2samp(*(result.group()["beta"].values.ravel() for result in (cut, joint))).statistic < 0.07
    )


@pytest.mark.slow
def test_the_fast_sampler_agrees_with_nuts_on_a_panel():
    study = bm.Study("outcome ~ rain | year", PEOPLE, panel_field(GAUGES))
    with quietly():
        options = {"route": "joint", "errors": "independent", "random_seed": 1, "progressbar": False}
        fast = bm.sample_posterior(study, **options)
        nuts = bm.sample_posterior(
            study, sampler="nuts", chains=2, draws=400, tune=300, target_accept=0.8, **options
        )
    np.testing.assert_allclose(slopes(fast)[0, :2], slopes(nuts)[0, :2], atol=0.25 * slopes(nuts)[0, 1])


@pytest.mark.slow
def test_calibration_on_data_from_the_prior_predictive(monkeypatch):
    people, gauges = tiny_tables(stations=12, sites=8, years=2)
    known, ranks = {"sill": 2, "range": 3, "nugget": 0}, []
    study = tiny_study("outcome ~ 0 + rain", tables=(people, gauges), fixed=known)
    # Calibration needs priors that stay those of the model that drew the data.
    priors = collapsed.Collapsed(study, "spatial", None).priors
    monkeypatch.setattr(collapsed, "field_priors", lambda *_: dict(priors))
    monkeypatch.setattr(collapsed, "outcome_priors", lambda *_: {})
    with bm.joint_model(study), interpreted():
        prior = pm.sample_prior_predictive(120, random_seed=1)
    drawn, truths = prior["prior_predictive"], prior["prior"]["beta"].values[0, :, 0]
    for index, truth in enumerate(truths):
        readings = pd.Series(drawn["stations"].values[0, index], drawn["reading"].values)
        tables = people.assign(outcome=drawn["outcome"].values[0, index]), gauges.assign(rain=readings)
        with quietly():
            result = bm.sample_posterior(
                tiny_study(study.formula, tables=tables, fixed=known),
                draws=150,
                tune=200,
                chains=2,
                random_seed=index,
            )
        ranks.append(float((result.group()["beta"] < truth).mean()))
    assert stats.kstest(ranks, "uniform").pvalue > 0.01
