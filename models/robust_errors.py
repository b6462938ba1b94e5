"""Student-t errors with a scale for each farm, and slopes pooled by region, on Colorado's real rain."""

import numpy as np
import pymc as pm

import bayes_misalign as bm


def build(study, place, pooled, unit):
    """The terms that start with `pooled` share a mean. `unit` is the size that a slope might have."""
    codes, places = study.codes(place)
    shares_mean = np.array([term.startswith(pooled) for term in study.terms])
    with pm.Model(coords={"term": study.terms, "place": places}) as model:
        deviation = pm.Normal("deviation", dims="term")
        regional = pm.Normal("typical") + pm.HalfNormal("spread", 0.5) * deviation
        beta = pm.Deterministic("beta", unit * pm.math.where(shares_mean, regional, deviation), dims="term")
        # The baseline's largest effect, here the places', is random: its scale is learnt.
        mu = bm.effect(study, beta) + bm.baseline(study)
        usual = pm.HalfNormal("usual_sigma", study.y.std())
        sigma = usual * pm.math.exp(pm.HalfNormal("sigma_spread", 0.5) * pm.Normal("sigma_z", dims="place"))
        pm.StudentT("outcome", nu=pm.Gamma("nu", 2, 0.1), mu=mu, sigma=sigma[codes], observed=study.y)
    return model


def main(draws=500, tune=500, chains=2, rows=2000):
    farms, gauges = bm.demo_data(raw=True)
    farms["region"] = np.where(farms["lon"] < -105.5, "west", "east")
    field = bm.fit_field("rain ~ 1", gauges, lonlat=("lon", "lat"), period="year")
    study = bm.Study("crop ~ rain:region | farm + year", farms[: max(rows, 600)], field)
    with build(study, "farm", "rain:", 2.0):
        idata = pm.sample(draws, tune=tune, chains=chains, target_accept=0.9, random_seed=1)
    print(bm.compare(bm.krige_and_regress(study), bm.estimate_from(idata, study, label="Robust, pooled")))
    return idata


if __name__ == "__main__":
    main()
