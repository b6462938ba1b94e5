"""Models of a user's own on real outcomes, from the files to the draws, with an empty compiler's cache."""

import os
import runpy
import tempfile
from pathlib import Path

import numpy as np
from corn import PLACE, WEATHER, tables
from timing import QUIET, peak_gigabytes, seconds

import bayes_misalign as bm
from bayes_misalign.replication.real_outcomes import drought_study

RUN = {
    "draws": 400,
    "tune": 300,
    "chains": 2,
    "cores": 2,
    "random_seed": 1,
    "nuts_sampler": "nutpie",
    **QUIET,
}
UNITS = {"gdd": 2e-3, "edd": 2e-2, "rain_mm": 5e-3, "I(rain_mm ** 2)": 5e-6}


def timed(work):
    with tempfile.TemporaryDirectory() as cache:
        os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={cache}"
        cold, result = seconds(work)
        warm = seconds(work)[0]
    peak = max(peak_gigabytes(), peak_gigabytes(children=True))
    row = {"first time (s)": cold, "second time (s)": warm, "largest process (GB)": peak}
    return row | {name: result.diagnostics[name] for name in ("ess_bulk", "r_hat", "divergences")}


def over_polygons(folder, heat):
    counties, stations = tables(folder)
    fields = bm.fit_fields(f"{' + '.join(WEATHER)} ~ 1", stations, **PLACE, **QUIET)
    formula = f"log(yield_bu_acre) ~ gdd + {heat} + rain_mm + I(rain_mm**2) | fips + year"
    return bm.Study(formula, counties, fields, places=folder / "corn_belt/counties.geojson", on="fips")


def student_t(folder):
    def work():
        import pymc as pm

        study = over_polygons(folder, "edd")
        with pm.Model(coords={"term": study.terms}):
            beta = pm.Normal("beta", 0, list(UNITS.values()), dims="term")
            mu = bm.effect(study, beta) + bm.baseline(study)
            pm.StudentT("yield", nu=5, mu=mu, sigma=pm.HalfNormal("sigma", 0.3), observed=study.y)
            return bm.estimate_from(pm.sample(**RUN), study)

    return timed(work)


def hierarchy(folder):
    """The model of models/robust_errors.py, with a slope of heat for each state."""

    def work():
        import pymc as pm

        build = runpy.run_path(str(Path(__file__).parents[1] / "models" / "robust_errors.py"))["build"]
        study = over_polygons(folder, "edd:state")
        with build(study, "fips", "edd:", np.array([UNITS[term.partition(":")[0]] for term in study.terms])):
            return bm.estimate_from(pm.sample(**RUN | {"draws": 500}, target_accept=0.9), study)

    return timed(work)


def droughts(folder):
    return timed(
        lambda: bm.sample_posterior(drought_study(folder), family="bernoulli", random_seed=1, **QUIET)
    )
