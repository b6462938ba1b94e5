"""Partial pooling by region, with intervals that allow for any correlation of the errors."""

import pymc as pm

import bayes_misalign as bm
from bayes_misalign.datasets.simulated import planted_panel


def region_of(table):
    return (table["x"] // 4 + 3 * (table["y"] // 6)).astype(int)


def main(draws=1000, tune=1000, chains=2, rows=80):
    farms, rain = planted_panel(rows, lambda table: (0.75 + 0.1 * region_of(table)) * table["rain"])
    study = bm.Study("crop ~ rain:C(region) | place + year", farms.assign(region=region_of(farms)), rain)

    with pm.Model(coords={"term": study.terms}):
        deviations = pm.HalfNormal("spread", 0.5) * pm.Normal("deviation", dims="term")
        bm.moment_likelihood(study, pm.Normal("typical", 0, 2) + deviations)
        idata = pm.sample(draws, tune=tune, chains=chains, target_accept=0.95, random_seed=1)

    print(bm.compare(bm.krige_and_regress(study), bm.estimate_from(idata, study, label="Partly pooled")))
    return idata


if __name__ == "__main__":
    main()
