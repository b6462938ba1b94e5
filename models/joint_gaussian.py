"""The joint Gaussian model, from its three builders, with a prior of our own on the slope."""

import pymc as pm

import bayes_misalign as bm


def main(draws=500, tune=500, chains=2, rows=80):
    outcomes, stations = bm.demo_data()
    outcomes, stations = outcomes.query("year == 1990")[:rows], stations.query("year == 1990")
    # The fit decides only the form of the field. Its parameters are sampled below.
    field = bm.fit_field("rain ~ 1", stations, lonlat=("lon", "lat"))
    study = bm.Study("crop ~ rain", outcomes, field)

    with pm.Model() as model:
        gp = bm.gaussian_field(field)
        # The true rain at the farms is integrated out, so NUTS sees only a handful of parameters.
        bm.outcome_regression(study, gp, errors="spatial", priors={"beta": pm.Normal.dist(0, 2)})
        idata = pm.sample(draws, tune=tune, chains=chains, target_accept=0.9, random_seed=1)

    # Rain in Denver, given the gauges and also the farms' yields.
    denver = bm.predict_field(idata, model, {"lon": [-104.99], "lat": [39.74]}, random_seed=1)
    beta = idata["posterior"]["beta"]
    print(f"slope {float(beta.mean()):.2f} (sd {float(beta.std()):.2f}); the truth is 1")
    print(f"rain anomaly in Denver {float(denver.mean()):.2f} (sd {float(denver.std()):.2f})")
    return idata


if __name__ == "__main__":
    main()
