"""Which model `sample_posterior` takes, and the effect route's draws."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from helpers import panel_field, panel_tables, varying_panel

import bayes_misalign as bm
from bayes_misalign.core.arviz_compat import set_group

QUIET = {"progressbar": False, "random_seed": 1}
BRIEF = {"draws": 40, "tune": 100, "chains": 1, "errors": "independent", **QUIET}
pytestmark = pytest.mark.filterwarnings("ignore::bayes_misalign.MisalignWarning")


class Taken(Exception):
    pass


def study_of(formula, **options):
    people, field = varying_panel(**{"years": 4, "places": 10} | options)
    return bm.Study(formula, people.assign(count=people["outcome"].round().clip(0)), field)


@pytest.mark.parametrize(
    ("formula", "options", "route"),
    [
        ("outcome ~ rain", {}, "fast"),
        ("outcome ~ rain + I(rain**2)", {}, "effect"),
        ("outcome ~ lag(rain, 1)", {"sampler": "nuts"}, "joint"),
        ("outcome ~ lag(rain, 1)", {"route": "joint"}, "joint"),
        ("outcome ~ rain", {"route": "effect"}, "effect"),
        ("count ~ rain", {"family": "poisson"}, "effect"),
        ("count ~ rain", {"family": "poisson", "errors": "independent"}, "joint"),
        ("count ~ rain", {"family": "poisson", "priors": {"sill": 1.0}}, "joint"),
    ],
)
def test_the_route_that_a_study_takes(formula, options, route, monkeypatch):
    samplers = {
        "fast": "joint._run_fast",
        "effect": "sampling.run_nuts",
        "joint": "joint._run_nuts",
    }
    for name, where in samplers.items():

        def take(*arguments, name=name, **keywords):
            raise Taken(name)

        monkeypatch.setattr(f"bayes_misalign.bayesian.posterior.{where}", take)
    with pytest.raises(Taken, match=route):
        bm.sample_posterior(study_of(formula), **options)


def test_five_periods_go_by_effect(monkeypatch):
    def take(*arguments, **keywords):
        raise Taken

    monkeypatch.setattr("bayes_misalign.bayesian.posterior.sampling.run_nuts", take)
    with pytest.raises(Taken):
        bm.sample_posterior(study_of("outcome ~ rain", years=5))


@pytest.mark.parametrize("option", [{"route": "joint"}, {"cut": True}], ids=str)
def test_on_a_panel_the_joint_model_says_that_it_assumes_one_slope(option):
    result = bm.sample_posterior(study_of("outcome ~ rain", years=5), **BRIEF, **option)
    assert any("assumes one slope" in text for text in result.warnings)


def test_the_effect_route_refuses_the_joint_models_options():
    with pytest.raises(bm.InputError, match="takes no cut"):
        bm.sample_posterior(study_of("outcome ~ rain"), route="effect", cut=True)


def areas(points):
    people, gauges = panel_tables(gauges=15, places=20, years=40, present=1)
    rng = np.random.default_rng(0)
    places = pd.DataFrame(rng.uniform(0, 8, (20 * points, 2)), columns=["x", "y"])
    places["place"] = 15 + np.arange(len(places)) % 20
    rows = people.drop(columns=["x", "y"])
    return bm.Study("outcome ~ rain | place", rows, panel_field(gauges), places=places, on="place")


def test_the_joint_model_refuses_many_periods_of_areas_before_it_builds():
    with pytest.raises(bm.SizeLimitError, match="pairs of places within periods.*bm.effect"):
        bm.joint_model(areas(60))


@pytest.mark.parametrize("effects", ["place + year", "year"])
def test_the_fast_samplers_draws_fit_the_joint_model_under_a_lasting_part(effects):
    people, gauges = panel_tables(years=4)
    people["outcome"] = people["true"] + 0.1 * people["age"]
    study = bm.Study(f"outcome ~ rain | {effects}", people, panel_field(gauges, fixed={}, lasting=True))
    idata = bm.sample_posterior(study, **BRIEF).idata
    set_group(idata, "log_likelihood", xr.Dataset({"survey": idata["posterior"]["sigma"]}))
    found = bm.add_log_likelihood(idata, bm.joint_model(study, errors="independent"), progressbar=False)
    # That sum counts the effective parameters.
    assert found["log_likelihood"]["outcome"].var(["chain", "draw"]).sum() < len(study) / 2
    assert "survey" in found["log_likelihood"]


def test_a_cluster_that_lost_its_zero_is_refused():
    people, field = varying_panel(years=2, places=10, lasting=False, fixed={})
    study = bm.Study("outcome ~ rain", people.assign(place=people["place"].map("0{}".format)), field)
    options = {"errors": "cluster", "cluster": "place"}
    idata = bm.sample_posterior(study, **BRIEF | options).idata
    with pytest.raises(bm.InputError, match="'place' has '60'"):
        bm.predict_outcome(idata, bm.joint_model(study, **options), people[:3], **QUIET)


def test_simulate_field_refuses_a_column_of_keys():
    places = pd.DataFrame({"x": [0.0, 0.01], "y": [0.0, 0.0], "fips": ["01001", "19001"]})
    with pytest.raises(bm.InputError, match="'fips' is not numeric"):
        bm.simulate_field(places, bm.Covariance("exponential", 1, 4))


@pytest.mark.slow
def test_the_effect_route_agrees_with_field_errors_and_serves_arviz(tmp_path):
    study = study_of("outcome ~ rain | place + year", years=30, places=40, spread=0.7)
    # An interval's length is uncertain by 5% after 1,000 draws, and by 2% after these.
    result = bm.sample_posterior(study, route="effect", draws=4000, chains=2, **QUIET)
    own, krige = (fit.summary().iloc[0] for fit in (result, bm.krige_and_regress(study)))
    assert own["estimate"] == pytest.approx(krige["estimate"], abs=krige["se"])
    # A posterior's spread holds the t tails that Krig-and-regress keeps in its quantile.
    assert own["upper"] - own["lower"] == pytest.approx(krige["upper"] - krige["lower"], rel=0.3)
    assert result.settings["route"] == "effect" and result.diagnostics["r_hat"] < 1.02
    saved = bm.load(result.save(tmp_path / "fit.nc"))
    # A program that was written for the joint model goes on working.
    idata = bm.add_log_likelihood(saved.idata, bm.joint_model(study), progressbar=False)
    assert (az.loo(idata, pointwise=True).pareto_k < 0.7).mean() > 0.99
    assert "by effect" in bm.write_report(tmp_path / "report.html", saved, progressbar=False).read_text()


@pytest.mark.slow
def test_nutpie_samples_a_model_of_the_users_own():
    pytest.importorskip("nutpie")
    study = study_of("outcome ~ rain | place + year", years=12, places=30, spread=0.5)
    with pm.Model():
        mu = bm.effect(study, pm.Normal("beta", 0, 3)) + bm.baseline(study)
        pm.StudentT("y", nu=5, mu=mu, sigma=pm.HalfNormal("sigma"), observed=study.y)
        idata = pm.sample(300, tune=300, chains=2, nuts_sampler="nutpie", **QUIET)
    own, krige = (
        fit.summary().iloc[0] for fit in (bm.estimate_from(idata, study), bm.krige_and_regress(study))
    )
    assert own["estimate"] == pytest.approx(krige["estimate"], abs=krige["se"])
    assert bm.estimate_from(idata, study).settings["route"] == "effect"
