"""Record the seeded outputs of every method, or compare them with an earlier record.

    python benchmarks/seeded.py record before.npz
    python benchmarks/seeded.py compare before.npz

A change that moves none of them beyond rounding leaves the evidence as it is. It needs no data.
"""

import argparse
import functools
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import bayes_misalign as bm

SEEDED = {"random_seed": 1, "progressbar": False}
SHORT = {"draws": 200, "chains": 2, **SEEDED}
PLACE = {"lonlat": ("lon", "lat"), "period": "year", "progressbar": False}
ROUNDING = 1e-6


@functools.cache
def tables(years: int, gauges: int | None = None) -> tuple[pd.DataFrame, pd.DataFrame]:
    farms, stations = (table[table["year"] > 1997 - years] for table in bm.demo_data(raw=True))
    rng = np.random.default_rng(0)
    farms = farms.assign(age=rng.normal(size=len(farms)), weight=rng.uniform(1, 3, len(farms)))
    farms["count"] = rng.poisson(np.exp((farms["crop"] - farms["crop"].mean()) / farms["crop"].std() / 3))
    farms["good"] = 1 * (farms["count"] > 0)
    farms["product"] = np.sin(farms["lon"] + farms["year"])
    stations = stations.assign(product=np.sin(stations["lon"] + stations["year"]))
    stations["rain"] += 30 * stations["product"]
    return farms, stations[stations["lon"].isin(stations["lon"].unique()[:gauges])]


@functools.cache
def field_of(formula: str, years: int, gauges: int | None = None, **options: object) -> bm.Field:
    return bm.fit_field(formula, tables(years, gauges)[1], **PLACE, **options)


def study_of(formula: str, years: int, field: bm.Field | None = None, **options: object) -> bm.Study:
    return bm.Study(formula, tables(years)[0], field or field_of("rain ~ 1", years), **options)


def fields() -> Iterator[tuple[str, object]]:
    kinds = {
        "lasting": field_of("rain ~ 1", 8),
        "shared trend": field_of("rain ~ product", 8),
        "vecchia": field_of("rain ~ lat", 2, approximation="vecchia", lasting=False),
        "per period": field_of("sqrt(rain) ~ 1", 2, per_period=True),
    }
    for name, field in kinds.items():
        yield f"field, {name}: fit", field.params
        yield f"field, {name}: predict", field.predict(tables(2)[0])
        yield f"field, {name}: simulate", field.simulate(tables(2)[0], draws=2, random_seed=1)
        yield f"field, {name}: cross-validate", field.cross_validate()
        study = study_of(f"crop ~ {field.term} | year", 2, field)
        yield f"field, {name}: krige", bm.krige_and_regress(study)
        yield f"field, {name}: rows", bm.two_step_bootstrap(study, resample="rows", draws=50, **SEEDED)
        yield f"field, {name}: distance", bm.minimum_distance(study, progressbar=False)
    with tempfile.TemporaryDirectory() as scratch:
        folder = bm.demo_files(scratch)
        terms = {"ozone": "mean(ozone_ppb)", "high": "ozone_ppb > 60"}
        yield (
            "aggregate",
            bm.aggregate(folder / "ozone.csv", terms, places=folder / "monitors.csv", by="week"),
        )


def two_step() -> Iterator[tuple[str, object]]:
    studies = {
        "panel": study_of("crop ~ rain + age | farm + year", 24, weights="weight"),
        "short": study_of("crop ~ rain | year", 8),
        "one period": study_of("crop ~ rain", 1),
        "thin": study_of("crop ~ rain | farm + year", 24, field_of("rain ~ 1", 24, 30)),
        "curved": study_of("crop ~ I(rain < 300) + window(rain, 0, 2) | farm + year", 24, displacement=5),
        "product": study_of("crop ~ rain + lag(rain, 1) | farm + year", 8, field_of("rain ~ product", 8)),
    }
    for name, study in studies.items():
        yield f"{name}: krige", bm.krige_and_regress(study)
        yield f"{name}: Conley", bm.krige_and_regress(study, se="conley")
        yield f"{name}: bootstrap", bm.two_step_bootstrap(study, draws=200, **SEEDED)
        yield f"{name}: efficient", bm.minimum_distance(study, moments="efficient", progressbar=False)
        yield f"{name}: nearest", bm.nearest_neighbor(study, k=2)
        yield f"{name}: inverse distance", bm.inverse_distance(study)
    for family, outcome in {"poisson": "count", "bernoulli": "good"}.items():
        yield family, bm.krige_and_regress(study_of(f"{outcome} ~ rain | farm + year", 8), family=family)
    yield "instruments", bm.station_iv(studies["short"])
    yield "product as truth", bm.product_as_truth(study_of("crop ~ rain", 8, field_of("rain ~ product", 8)))
    yield "GLS", bm.krige_and_gls(studies["short"], progressbar=False)
    yield "response", bm.krige_and_regress(studies["curved"]).response("rain")
    yield "sensitivity", bm.first_stage_sensitivity(studies["one period"])
    yield "validate", bm.validate(studies["product"], runs=2, **SEEDED)
    yield "halves", bm.split_halves(studies["short"], splits=2, **SEEDED)


def moments() -> Iterator[tuple[str, object]]:
    single = study_of("crop ~ rain", 1)
    panel = study_of("crop ~ rain | farm + year", 8)
    variants = {
        "lags": {"moments": "lags", "errors": "independent"},
        "variogram": {"form": "variogram", "simulations": 400},
        "limit": {"moments": "lags", "errors": "spatial", "covariance": "limit"},
    }
    for name, options in variants.items():
        yield f"distance, {name}", bm.minimum_distance(single, progressbar=False, **options)
    prior = {"beta": pm.Normal.dist(0.5, 0.1)}
    for name, study in {"one period": single, "panel": panel}.items():
        yield f"{name}: ABC", bm.sample_abc(study, **SHORT)
        yield f"{name}: ABC, batch", bm.sample_abc(study, engine="batch", proposal="bootstrap", **SHORT)
        yield f"{name}: quasi-posterior", bm.sample_quasi_posterior(study, priors=prior, **SHORT)
    yield "conditional, prior", bm.sample_quasi_posterior(panel, moments="conditional", priors=prior, **SHORT)


def posteriors() -> Iterator[tuple[str, object]]:
    studies = {
        "one period": study_of("crop ~ rain + age", 1),
        "panel": study_of("crop ~ rain | year", 5, field_of("rain ~ product", 5, 40)),
    }
    for name, study in studies.items():
        fit = bm.sample_posterior(study, route="joint", draws=40, tune=200, chains=1, **SEEDED)
        yield f"{name}: posterior", fit
        yield f"{name}: cut", bm.sample_posterior(study, cut=True, draws=20, tune=200, chains=1, **SEEDED)
        for latent in (False, True):
            model = bm.joint_model(study, latent=latent)
            yield (
                f"{name}: density, {latent=}",
                model.compile_logp(mode="FAST_COMPILE")(model.initial_point()),
            )
        model = bm.joint_model(study)
        rows = tables(1)[0][:3]
        yield f"{name}: outcome", bm.predict_outcome(fit.idata, model, rows, **SEEDED)
        yield f"{name}: field", bm.predict_field(fit.idata, model, rows, **SEEDED)


def numbers(output: object) -> np.ndarray:
    if isinstance(output, bm.Estimate):
        return np.append(output.summary(), len(output.warnings))
    return np.asarray(output.select_dtypes("number") if isinstance(output, pd.DataFrame) else output, float)


def gap(found: np.ndarray, expected: np.ndarray) -> float:
    """The largest difference, relative to the size of each value or, near zero, of its neighbours."""
    finite = np.isfinite(expected)
    if found.shape != expected.shape or (np.isfinite(found) != finite).any():
        return np.inf
    size = np.abs(expected[finite]) + 1e-3 * np.abs(expected[finite]).mean()
    return float(np.max(np.abs(found[finite] - expected[finite]) / size))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("path", type=Path)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    groups = (fields, two_step, moments, posteriors)
    outputs = {name: numbers(output) for group in groups for name, output in group()}
    if arguments.action == "record":
        np.savez(arguments.path, **outputs)
        return
    gaps = {name: gap(outputs[name], expected) for name, expected in np.load(arguments.path).items()}
    moved = {name: size for name, size in gaps.items() if size > ROUNDING}
    for name, size in moved.items():
        print(f"{name}: moved by {size:.2g}")
    print(f"{len(moved)} of {len(gaps)} outputs moved; the largest relative gap is {max(gaps.values()):.2g}.")
    raise SystemExit(bool(moved))


if __name__ == "__main__":
    main()
