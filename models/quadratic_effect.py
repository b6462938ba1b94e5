"""Rain and its square. The square of a Kriged value is not the Kriged square, so rain is latent."""

import numpy as np
import pandas as pd
import pymc as pm

import bayes_misalign as bm


def simulate(gauges, farms, rng):
    """Yield is rain less half its square, plus noise."""
    places = pd.DataFrame(rng.uniform(0, 10, (gauges + farms, 2)), columns=["x", "y"])
    places["rain"] = bm.simulate_field(places, bm.Covariance("exponential", 1, 4), random_seed=rng)[0]
    plots = places[gauges:].copy()
    rain = plots.pop("rain")
    return plots.assign(crop=rain - 0.5 * rain**2 + rng.normal(0, 0.7, farms)), places[:gauges]


def main(draws=500, tune=500, chains=2, rows=80):
    plots, stations = simulate(70, rows, np.random.default_rng(1))
    study = bm.Study("crop ~ rain + I(rain**2)", plots, bm.fit_field("rain ~ 1", stations, xy=("x", "y")))

    with bm.joint_model(study, errors="independent"):
        idata = pm.sample(draws, tune=tune, chains=chains, target_accept=0.9, random_seed=1)

    beta = idata["posterior"]["beta"]
    for term, truth in (("rain", 1), ("I(rain ** 2)", -0.5)):
        own = beta.sel(term=term)
        print(f"{term}: {float(own.mean()):.2f} (sd {float(own.std()):.2f}); the truth is {truth}")
    return idata


if __name__ == "__main__":
    main()
