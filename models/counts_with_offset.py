"""Cases in towns of different sizes: a Poisson model with an offset, beside its two-step counterpart."""

import numpy as np
import pandas as pd

import bayes_misalign as bm


def simulate(monitors, towns, rng):
    """The rate rises by 30% with each unit of ozone, on the log scale."""
    places = pd.DataFrame(rng.uniform(0, 10, (monitors + towns, 2)), columns=["x", "y"])
    places["ozone"] = bm.simulate_field(places, bm.Covariance("exponential", 1, 4), random_seed=rng)[0]
    places["people"] = rng.integers(1_000, 5_000, len(places))
    places["cases"] = rng.poisson(places["people"] * np.exp(-6 + 0.3 * places["ozone"]))
    return places[monitors:].drop(columns="ozone"), places[:monitors]


def main(draws=500, tune=500, chains=2, rows=80):
    towns, monitors = simulate(60, rows, np.random.default_rng(1))
    ozone = bm.fit_field("ozone ~ 1", monitors, xy=("x", "y"))
    study = bm.Study("cases ~ ozone + offset(log(people))", towns, ozone)

    run = {"draws": draws, "tune": tune, "chains": chains, "random_seed": 1}
    posterior = bm.sample_posterior(study, family="poisson", errors="independent", **run)
    print(bm.compare(bm.krige_and_regress(study, family="poisson"), posterior))
    return posterior.idata


if __name__ == "__main__":
    main()
