"""A binary outcome in a model of your own.

A logit on the Kriged mean would be biased towards zero, so the true rain stays a latent variable.
"""

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import expit

import bayes_misalign as bm


def simulate(gauges, villages, rng):
    """Ten households in each village; the log odds of a good harvest rise by 1.5 per unit of rain."""
    places = pd.DataFrame(rng.uniform(0, 10, (gauges + villages, 2)), columns=["x", "y"])
    places["rain"] = bm.simulate_field(places, bm.Covariance("exponential", 1, 3), random_seed=rng)[0]
    households = pd.concat([places[gauges:]] * 10, ignore_index=True)
    households["good"] = rng.binomial(1, expit(1.5 * households.pop("rain")))
    return households, places[:gauges]


def main(draws=500, tune=500, chains=2, rows=40):
    households, stations = simulate(60, rows, np.random.default_rng(1))
    field = bm.fit_field("rain ~ 1", stations, xy=("x", "y"))

    with pm.Model():
        gp = bm.gaussian_field(field)
        # Households of one village share one true value.
        rain = bm.kriging(gp, households, latent=True).latent
        beta = pm.Normal("beta", 0, 2)
        pm.Bernoulli("good", logit_p=pm.Normal("intercept", 0, 2) + beta * rain, observed=households["good"])
        idata = pm.sample(draws, tune=tune, chains=chains, target_accept=0.9, random_seed=1)

    # In one call, with controls and fixed effects: bm.sample_posterior(study, family="bernoulli").
    beta = idata["posterior"]["beta"]
    print(f"slope {float(beta.mean()):.2f} (sd {float(beta.std()):.2f}); the truth is 1.5")
    return idata


if __name__ == "__main__":
    main()
