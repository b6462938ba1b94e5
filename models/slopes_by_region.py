"""A slope for each region, pooled by a hierarchical prior, with a random intercept."""

import numpy as np
import pandas as pd
import pymc as pm

import bayes_misalign as bm


def simulate(gauges, farms, rng):
    """Four regions from west to east, with slopes of 0.6, 0.9, 1.2 and 1.5."""
    places = pd.DataFrame(rng.uniform(0, 12, (gauges + farms, 2)), columns=["x", "y"])
    places["rain"] = bm.simulate_field(places, bm.Covariance("exponential", 1, 3), random_seed=rng)[0]
    places["region"] = (places["x"] // 3).astype(int)
    places["crop"] = (0.6 + 0.3 * places["region"]) * places["rain"] + rng.normal(0, 0.5, len(places))
    return places[gauges:].drop(columns="rain"), places[:gauges]


def main(draws=500, tune=500, chains=2, rows=120):
    farms, stations = simulate(60, rows, np.random.default_rng(1))
    study = bm.Study("crop ~ rain:C(region)", farms, bm.fit_field("rain ~ 1", stations, xy=("x", "y")))

    with pm.Model():
        # A prior may be any expression of the model's own variables.
        deviations = pm.Normal("deviation", shape=len(study.terms))
        slopes = pm.Normal("typical", 0, 2) + pm.HalfNormal("spread", 0.5) * deviations
        gp = bm.gaussian_field(study.field)
        bm.outcome_regression(study, gp, errors="cluster", cluster="region", priors={"beta": slopes})
        idata = pm.sample(draws, tune=tune, chains=chains, target_accept=0.9, random_seed=1)

    print(idata["posterior"]["beta"].mean(["chain", "draw"]).to_series())
    return idata


if __name__ == "__main__":
    main()
