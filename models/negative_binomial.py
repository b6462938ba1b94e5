"""Counts that vary more than a Poisson allows, and a comparison of the two by LOO."""

import arviz as az
import numpy as np
import pymc as pm

import bayes_misalign as bm
from bayes_misalign.datasets.simulated import planted_panel


def main(draws=500, tune=500, chains=2, rows=60):
    towns, rain = planted_panel(rows, lambda table: 0.5 * table["rain"])
    # The log rate rises by 0.25 with each unit of rain.
    towns["cases"] = np.random.default_rng(1).poisson(10 * np.exp(towns["crop"] / 2))
    study = bm.Study("cases ~ rain | place + year", towns, rain)

    fits = {}
    for family in ("poisson", "negative_binomial"):
        with pm.Model(coords={"term": study.terms}) as model:
            beta = pm.Normal("beta", 0, 1, dims="term")
            mu = pm.math.exp(bm.effect(study, beta, family=family) + bm.baseline(study))
            if family == "poisson":
                pm.Poisson("cases", mu, observed=study.y)
            else:
                pm.NegativeBinomial("cases", mu=mu, alpha=pm.Gamma("alpha", 2, 0.2), observed=study.y)
            idata = pm.sample(draws, tune=tune, chains=chains, random_seed=1)
        fits[family] = bm.add_log_likelihood(idata, model)

    print(az.compare(fits), bm.estimate_from(idata, study), sep="\n")
    return idata


if __name__ == "__main__":
    main()
