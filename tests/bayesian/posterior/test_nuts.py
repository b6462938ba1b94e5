import pymc as pm
import pytest
from helpers import quietly, tiny_study, tiny_tables
from scipy import stats

import bayes_misalign as bm


def binary_study(**sizes):
    people, gauges = tiny_tables(**sizes)
    people["outcome"] = 1 * (people["outcome"] > people["outcome"].median())
    return tiny_study(tables=(people, gauges), nugget=False)


@pytest.mark.slow
def test_a_latent_posterior_agrees_with_pymcs_own_nuts_on_any_number_of_cores():
    study = binary_study(stations=25, sites=15, years=2)
    # Firm priors keep the plain sampler, on the model as it is, clear of divergences.
    priors = {"range": pm.LogNormal.dist(1.0, 0.4), "beta": pm.Normal.dist(0, 1)}
    options = {"family": "bernoulli", "errors": "independent", "priors": priors}
    run = {
        "chains": 2,
        "draws": 1000,
        "tune": 300,
        "target_accept": 0.8,
        "random_seed": 1,
        "progressbar": False,
    }
    with quietly():
        one, two = (bm.sample_posterior(study, cores=n, **options, **run) for n in (1, 2))
    with bm.joint_model(study, **options):
        plain = pm.sample(cores=1, compute_convergence_checks=False, **run)["posterior"]
    assert one.group().identical(two.group()) and one.settings["sampler"] == "nuts"
    for name in ("beta", "sill", "range", "intercept", "mean", "true_value"):
        assert one.group()[name].dims == plain[name].dims
        ours, theirs = (draws[name].values.reshape(2000, -1)[:, 0] for draws in (one.group(), plain))
        assert stats.ks_2samp(ours, theirs).statistic < 0.1, name
