"""A smooth curve over bins: each bin's effect is expected to continue the last two."""

import numpy as np
import pymc as pm

import bayes_misalign as bm
from bayes_misalign.datasets.simulated import planted_panel


def main(draws=1000, tune=1000, chains=2, rows=80):
    farms, rain = planted_panel(rows, lambda table: np.tanh(table["rain"]))
    study = bm.Study("crop ~ bins(rain, [-1.2, -0.6, 0, 0.6, 1.2]) | place + year", farms, rain)

    with pm.Model(coords={"term": study.terms}):
        # The lowest bin is the reference, so the curve starts from zero.
        bends = pm.HalfNormal("roughness", 0.3) * pm.Normal("bend", dims="term")
        steps = pm.Normal("first_step", 0, 1) + bends.cumsum()
        bm.moment_likelihood(study, steps.cumsum())
        idata = pm.sample(draws, tune=tune, chains=chains, target_accept=0.95, random_seed=1)

    print(bm.compare(bm.krige_and_regress(study), bm.estimate_from(idata, study, label="Smooth")))
    return idata


if __name__ == "__main__":
    main()
