"""A harvest graded from poor to excellent: an ordered logit."""

import pandas as pd
import pymc as pm

import bayes_misalign as bm
from bayes_misalign.datasets.simulated import planted_panel


def main(draws=500, tune=500, chains=2, rows=60):
    farms, rain = planted_panel(rows, lambda table: table["rain"])
    farms["grade"] = pd.qcut(farms["crop"], 4, labels=False)
    study = bm.Study("grade ~ rain | place + year", farms, rain)

    with pm.Model(coords={"term": study.terms}):
        beta = pm.Normal("beta", 0, 3, dims="term")
        # For this family the baseline has no intercept, since the cutpoints take its place.
        eta = bm.effect(study, beta, family="ordered") + bm.baseline(study)
        cuts = pm.Normal("cuts", [-1, 0, 1], 3, transform=pm.distributions.transforms.ordered)
        pm.OrderedLogistic("grade", eta=eta, cutpoints=cuts, compute_p=False, observed=study.y)
        idata = pm.sample(draws, tune=tune, chains=chains, random_seed=1)

    print(bm.estimate_from(idata, study))
    return idata


if __name__ == "__main__":
    main()
