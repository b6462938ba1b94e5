"""Summer heat and deaths in London, from a grid with no gauges: `python london_heat.py FOLDER`.

The data are those of A. Gasparrini, "A tutorial on the case time series design for small-area analysis"
(2022): deaths.csv.gz, areas.geojson and tmean.nc. The Bayesian curve has more knots, and a prior that
keeps neighbouring B-splines' coefficients near a line.
"""

import sys

import pymc as pm

import bayes_misalign as bm

REST = " + ns(doy, df=3):C(year) + C(dow) | MSOA11CD^year^month"
PUBLISHED = (
    "deaths ~ crossbasis(tmean, lags=3, knots=[18.273, 22.917], boundary=[8.552, 27.176], lag_knots=[1])"
)
FLEXIBLE = "deaths ~ crossbasis(tmean, lags=3, fun='bs', degree=2, df=5, lag_df=2)"


def main(folder, draws=1000, chains=4):
    tmean = bm.grid_field(f"{folder}/tmean.nc", period="date")
    areas = {"places": f"{folder}/areas.geojson", "on": "MSOA11CD"}
    study = bm.Study(PUBLISHED + REST, f"{folder}/deaths.csv.gz", tmean, **areas)
    fit = bm.krige_and_regress(study, family="poisson")
    deaths = bm.attributable(fit, study, "tmean", reference=16, by="year")

    flexible = bm.Study(FLEXIBLE + REST, f"{folder}/deaths.csv.gz", tmean, **areas)
    with pm.Model():
        bends = pm.HalfNormal("roughness", 0.05) * pm.Normal("bends", shape=(5, 2))
        beta = (pm.Normal("trend", 0, 0.1, shape=2) + bends.cumsum(axis=0)).cumsum(axis=0)
        bm.moment_likelihood(flexible, beta.ravel(), family="poisson")
        idata = pm.sample(draws, chains=chains, target_accept=0.99, random_seed=1)
    return fit, deaths, bm.estimate_from(idata, flexible)


if __name__ == "__main__":
    fit, deaths, smooth = main(sys.argv[1])
    print(fit.turning_point("tmean"), deaths, sep="\n")
    for name, result in (("published", fit), ("smooth", smooth)):
        bm.plot_response(result, "tmean", reference=16, scale="ratio").savefig(f"london_{name}.png")
