"""A slope that varies smoothly over the map: a Gaussian process over the places."""

import numpy as np
import pymc as pm

import bayes_misalign as bm
from bayes_misalign.datasets.simulated import planted_panel


def true_slope(table):
    return 1 + 0.5 * np.sin(table["x"] / 3) * np.cos(table["y"] / 4)


def build(study, places):
    """`places` holds each slope's coordinates, in the order of the study's terms."""
    places = (places - places.mean(axis=0)) / places.std()
    with pm.Model(coords={"term": study.terms}) as model:
        kernel = pm.gp.cov.Matern52(2, ls=pm.LogNormal("length", 0, 0.5))
        surface = pm.gp.HSGP(m=[8, 8], c=2.0, cov_func=pm.HalfNormal("spread", 0.5) ** 2 * kernel)
        beta = pm.Normal("typical", 0, 2) + surface.prior("surface", X=places)
        # A period's departure is shared by all the slopes, so the model grows in proportion to them.
        mu = bm.effect(study, beta) + bm.baseline(study)
        pm.Normal("outcome", mu, pm.HalfNormal("sigma", 2), observed=study.y)
    return model


def main(draws=1000, tune=500, chains=2, rows=70, seed=1):
    farms, rain = planted_panel(rows, lambda table: true_slope(table) * table["rain"], seed=seed)
    study = bm.Study("crop ~ rain:C(place) | place + year", farms, rain)
    places = farms.groupby("place")[["x", "y"]].first()
    run = {"tune": tune, "chains": chains, "target_accept": 0.95, "nuts_sampler": "nutpie"}
    idata = pm.sample(draws, model=build(study, places.to_numpy()), random_seed=1, **run)
    table = bm.estimate_from(idata, study).summary()
    print(table.assign(truth=true_slope(places).to_numpy()).round(2).to_string())
    return idata


if __name__ == "__main__":
    main()
