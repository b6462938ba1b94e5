import warnings

import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr

import bayes_misalign as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


QUIET = {"random_seed": 1, "progressbar": False}


@pytest.fixture(autouse=True)
def no_compiling():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


@pytest.fixture(scope="module")
def panel():
    farms, gauges = bm.demo_data(raw=True)
    field = bm.fit_field("rain ~ 1", gauges, lonlat=("lon", "lat"), period="year", progressbar=False)
    return farms, field, bm.Study("crop ~ rain | farm + year", farms, field)


def container(**groups):
    if int(pm.__version__.split(".")[0]) >= 6:
        return xr.DataTree.from_dict(groups)
    import arviz as az

    return az.InferenceData(**groups)


def dataset(group):
    return group.to_dataset() if isinstance(group, xr.DataTree) else group


@pytest.fixture
def fitted(panel):
    """An effect model with draws whose slope is 1. Prior draws stand in for a posterior, to spare NUTS."""
    study = panel[2]
    with pm.Model() as model:
        beta = pm.Normal("beta", 1, 0.01, shape=1)
        mu = bm.effect(study, beta) + bm.baseline(study)
        pm.Normal("y", mu, pm.HalfNormal("sigma", 50), observed=study.y)
        prior = pm.sample_prior_predictive(60, random_seed=1)
    return model, container(posterior=dataset(prior["prior"]), observed_data=dataset(prior["observed_data"]))


def within_slope(panel, values):
    farms, _, study = panel
    rows = farms.loc[study.index].assign(x=np.asarray(study.kriged).ravel())
    for _ in range(30):
        for key in ("farm", "year"):
            rows["x"] -= rows.groupby(key)["x"].transform("mean")
    x = rows["x"].to_numpy()
    return float(x @ values / (x @ x))


@pytest.fixture(scope="module")
def confounded():
    """One period whose outcome has a regional trend that follows the rain, as on the rivers."""
    import pandas as pd

    rng = np.random.default_rng(0)
    places = pd.DataFrame(rng.uniform(0, 20, (300, 2)), columns=["x", "y"])
    local = bm.simulate_field(places, bm.Covariance("exponential", 1, 1), random_seed=rng)[0]
    places["rain"] = local + 0.08 * places["x"] + rng.normal(0, 0.4, 300)
    places["crop"] = places["rain"] + 0.4 * places["x"] + rng.normal(0, 0.5, 300)
    field = bm.fit_field("rain ~ 1", places[:150], xy=("x", "y"), nugget=True, progressbar=False)
    return bm.Study("crop ~ rain", places[150:].drop(columns="rain"), field)


def by_hand(study, step=bm.ABCMetropolis):
    with bm.distance_model(study, progressbar=False):
        idata = pm.sample(100, tune=0, chains=2, cores=1, step=step(), **QUIET)
    return bm.estimate_from(idata, study)


def test_do_on_the_slope_removes_the_effect_from_the_posterior_predictive(panel, fitted):
    model, idata = fitted
    drawn = pm.sample_posterior_predictive(idata, model=pm.do(model, {"beta": np.zeros(1)}), **QUIET)
    slope = within_slope(panel, drawn["posterior_predictive"]["y"].mean(["chain", "draw"]).values)
    assert abs(slope) < 0.15


def test_do_on_the_slope_removes_the_effect_from_predict_outcome(panel, fitted):
    """docs/pymc.md: predict_outcome works after pm.do too."""
    model, idata = fitted
    rows = panel[0].loc[panel[2].index]
    drawn = bm.predict_outcome(idata, pm.do(model, {"beta": np.zeros(1)}), rows, **QUIET)
    assert abs(within_slope(panel, drawn.mean(["chain", "draw"]).values)) < 0.15


def test_a_saved_estimate_keeps_the_groups_that_loo_and_ppc_need(panel, fitted, tmp_path):
    model, idata = fitted
    bm.add_log_likelihood(idata, model, progressbar=False)
    bm.estimate_from(idata, panel[2]).save(tmp_path / "own.nc")
    back = bm.load(tmp_path / "own.nc")
    assert [back.has_group(name) for name in ("observed_data", "log_likelihood")] == [True, True]


def test_a_random_place_effect_predicts_a_new_place(panel, fitted):
    """baseline gives the farms a normal prior with a learnt scale, so a new farm has a predictive law."""
    model, idata = fitted
    drawn = bm.predict_outcome(idata, model, panel[0][:2].assign(farm="new"), **QUIET)
    assert np.isfinite(drawn).all()


def test_many_slopes_do_not_need_a_dense_square_of_periods_times_slopes(panel):
    from pytensor.graph.traversal import ancestors

    farms, field, _ = panel
    farms = farms.assign(zone=farms["farm"].astype("category").cat.codes % 30)
    study = bm.Study("crop ~ rain:C(zone) | farm + year", farms, field)
    with pm.Model() as model:
        pm.Normal("y", bm.effect(study, pm.Normal("b", shape=30)), 100, observed=study.y)
    largest = max(np.size(getattr(v, "data", 0)) for v in ancestors([model.logp()]))
    assert largest <= 2 * len(study) * len(study.terms)


def test_plot_pair_draws_abc_from_plain_pm_sample(panel):
    assert bm.plot_pair(by_hand(panel[2])).axes


def test_abc_by_hand_keeps_the_bias_warning_that_sample_abc_keeps(confounded):
    def has(result):
        return any("regional pattern" in str(text) for text in result.warnings)

    assert has(bm.sample_abc(confounded, draws=100, chains=2, **QUIET))
    assert has(by_hand(confounded))


def test_abc_without_priors_is_not_labelled_own_priors(confounded):
    assert "own priors" not in by_hand(confounded).label


def test_draws_of_a_distance_model_without_its_step_are_refused(confounded):
    """They are draws of the flat prior."""
    with pytest.raises(bm.InputError):
        by_hand(confounded, step=lambda: pm.Metropolis())


def test_text_ids_with_leading_zeros_raise_no_warning(panel):
    farms, field, _ = panel
    farms = farms.assign(state=np.where(farms["lon"] < -105.5, "08", "20"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        bm.Study("crop ~ rain:state | farm + year", farms, field)
    assert not [w for w in caught if "padded" in str(w.message)]
