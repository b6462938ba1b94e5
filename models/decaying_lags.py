"""A distributed lag that decays: five slopes from one effect and one rate."""

import numpy as np
import pymc as pm

import bayes_misalign as bm
from bayes_misalign.datasets.simulated import planted_panel

LAGS = np.arange(5)


def effect(table):
    return sum(0.6**lag * table.groupby("place")["rain"].shift(lag) for lag in LAGS)


def main(draws=1000, tune=1000, chains=2, rows=80):
    farms, rain = planted_panel(rows, effect)
    terms = " + ".join(f"lag(rain, {lag})" for lag in LAGS)
    study = bm.Study(f"crop ~ {terms} | place + year", farms, rain)

    with pm.Model():
        bm.moment_likelihood(study, pm.Normal("at_once", 0, 2) * pm.Beta("decay", 2, 2) ** LAGS)
        idata = pm.sample(draws, tune=tune, chains=chains, random_seed=1)

    decaying = bm.estimate_from(idata, study, label="Decaying")
    print(bm.compare(bm.krige_and_regress(study), decaying))
    print(decaying.contrast(dict.fromkeys(study.terms, 1)).rename(index=lambda _: "long run"))
    return idata


if __name__ == "__main__":
    main()
