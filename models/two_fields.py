"""Rain and heat from separate networks, in one regression."""

import numpy as np
import pandas as pd
import pymc as pm

import bayes_misalign as bm


def simulate(gauges, farms, rng):
    """Yield rises by 1 with rain and falls by 0.5 with heat."""
    places = pd.DataFrame(rng.uniform(0, 10, (2 * gauges + farms, 2)), columns=["x", "y"])
    fields = bm.simulate_field(places, bm.Covariance("exponential", 1, 4), draws=2, random_seed=rng)
    places["rain"], places["heat"] = fields
    places["crop"] = places["rain"] - 0.5 * places["heat"] + rng.normal(0, 0.5, len(places))
    return places[2 * gauges :][["x", "y", "crop"]], places[:gauges], places[gauges : 2 * gauges]


def main(draws=500, tune=500, chains=2, rows=80):
    farms, gauges, thermometers = simulate(50, rows, np.random.default_rng(1))
    rain = bm.fit_field("rain ~ 1", gauges, xy=("x", "y"))
    heat = bm.fit_field("heat ~ 1", thermometers, xy=("x", "y"))
    study = bm.Study("crop ~ rain + heat", farms, [rain, heat])

    with pm.Model():
        # The names keep the fields apart: rain_sill, heat_sill, and so on.
        fields = [bm.gaussian_field(rain, name="rain"), bm.gaussian_field(heat, name="heat")]
        bm.outcome_regression(study, fields)
        idata = pm.sample(draws, tune=tune, chains=chains, random_seed=1)

    print(
        idata["posterior"]["beta"].mean(["chain", "draw"]).to_series(), "The truth is 1 and -0.5.", sep="\n"
    )
    return idata


if __name__ == "__main__":
    main()
