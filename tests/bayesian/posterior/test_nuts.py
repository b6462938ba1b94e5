import numpy as np
import pymc as pm
import pytest
from helpers import quietly, tiny_study, tiny_tables
from scipy import stats

import bayes_misalign as bm
from bayes_misalign.bayesian.posterior.memo import remembered
from bayes_misalign.bayesian.posterior.nuts import whitened, whitening
from bayes_misalign.bayesian.pymc_compat import interpreted, pt, pytensor


def binary_study(**sizes):
    people, gauges = tiny_tables(**sizes)
    people["outcome"] = 1 * (people["outcome"] > people["outcome"].median())
    return tiny_study(tables=(people, gauges), nugget=False)


def test_whitening_finds_a_quadratics_minimum_and_curvature():
    root, least = np.array([[50.0, 50, 0], [0, 1, 0], [3, 0, 0.2]]), np.array([1.0, -2.0, 30.0])
    curvature = root.T @ root

    def loss(point):
        return (point - least) @ curvature @ (point - least) / 2, curvature @ (point - least)

    centre, axes = whitening(loss, np.zeros(3))
    assert np.linalg.norm(root @ (centre - least)) < 0.2
    np.testing.assert_allclose(axes.T @ curvature @ axes, np.eye(3), atol=1e-3)
    axes = whitening(loss, np.zeros(3), split=1)[1]
    np.testing.assert_allclose(axes[1:, 1:].T @ curvature[1:, 1:] @ axes[1:, 1:], np.eye(2), atol=1e-3)


def test_a_remembered_graph_gives_the_same_values_and_computes_a_point_once():
    slow, fast, calls = pt.vector(shape=(2,)), pt.vector(shape=(2,)), []
    plain = (pt.outer(pt.exp(slow), slow) @ fast).sum() + slow.sum()
    with interpreted():
        kept = remembered(plain, slow, fast)
        function = pytensor.function(
            [slow, fast], [plain, kept, *(pytensor.grad(x, fast) for x in (plain, kept))]
        )
    (memo,) = {node.op for node in function.maker.fgraph.apply_nodes if hasattr(node.op, "known")}
    inner = memo.function
    memo.function = lambda point: calls.append(point[0]) or inner(point)
    for step, first in enumerate([1.0, 2.0, 1.0, 3.0, 1.0, 2.0]):
        values = function([first, 0.5], [step, 1.0])
        assert values[1] == pytest.approx(values[0]) and values[3] == pytest.approx(values[2])
    assert calls == [1.0, 2.0, 3.0, 2.0]


@pytest.mark.parametrize("gibbs", [False, True])
def test_the_whitened_model_has_the_models_density_at_its_variables(gibbs):
    model, rng = (
        bm.joint_model(binary_study(stations=12, sites=8, years=2), family="bernoulli"),
        np.random.default_rng(0),
    )
    with interpreted():
        other = whitened(model, gibbs)
        point = {name: 0.3 * rng.normal(size=value.shape) for name, value in other.initial_point().items()}
        outputs = other.replace_rvs_by_values([other[item.name] for item in model.free_RVs])
        values = dict(
            zip(model.free_RVs, other.compile_fn(outputs, inputs=other.value_vars)(point), strict=True)
        )
        own = {
            model.rvs_to_values[item].name: np.log(value) if model.rvs_to_transforms[item] else value
            for item, value in values.items()
        }
        assert other.compile_logp()(point) == pytest.approx(model.compile_logp()(own))
    assert point.get("scales", np.zeros(0)).size == 3 * gibbs


def test_gibbs_is_refused_without_latent_values():
    with pytest.raises(bm.InputError, match="latent values"):
        bm.sample_posterior(tiny_study(), sampler="gibbs")


@pytest.mark.slow
def test_gibbs_agrees_with_pymcs_own_nuts_on_any_number_of_cores():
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
        one, two = (bm.sample_posterior(study, sampler="gibbs", cores=n, **options, **run) for n in (1, 2))
    with bm.joint_model(study, **options):
        plain = pm.sample(cores=1, compute_convergence_checks=False, **run)["posterior"]
    assert one.group().identical(two.group()) and one.settings["sampler"] == "gibbs"
    for name in ("beta", "sill", "range", "intercept", "mean", "true_value"):
        assert one.group()[name].dims == plain[name].dims
        ours, theirs = (draws[name].values.reshape(2000, -1)[:, 0] for draws in (one.group(), plain))
        assert stats.ks_2samp(ours, theirs).statistic < 0.1, name
