"""The paper's ABC sampler as a step method under pm.sample, with a prior of our own."""

import pymc as pm

import bayes_misalign as bm


def main(draws=2500, tune=0, chains=4, rows=500):
    outcomes, stations = bm.demo_data()
    field = bm.fit_field("rain ~ 1", stations, lonlat=("lon", "lat"), period="year")
    study = bm.Study("crop ~ rain | year", outcomes[:rows], field)

    # The model holds priors and the distance l, but no likelihood: the step brings in the data.
    with bm.distance_model(study, priors={"beta": pm.TruncatedNormal.dist(0.5, 1, lower=0)}):
        step = bm.ABCMetropolis(xi="calibrated")  # xi=0.1 is the paper's rule
        starts = step.initial_values(chains, random_seed=1)
        idata = pm.sample(draws, tune=tune, chains=chains, cores=1, step=step, initvals=starts, random_seed=1)

    beta = idata["posterior"]["beta"]
    print(f"slope {float(beta.mean()):.2f} (sd {float(beta.std()):.2f}); the truth is 1")
    print(f"accepted {float(idata['sample_stats']['accepted'].mean()):.0%} of proposals")
    return idata


if __name__ == "__main__":
    main()
