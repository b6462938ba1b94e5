"""Time the package, and its peers, in one run. Each case has a fresh process, so memory is its own.

    python benchmarks/run.py --rivers FOLDER [CASE ...]

FOLDER holds a split of the rivers data: stations.csv (lon, lat, forest) and outcomes.csv (lon, lat,
chloride). The peers come with the "benchmark" extra.
"""

import argparse
import json
import os
import platform
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

import bayes_misalign as bm
from bayes_misalign.core.arviz_compat import arviz
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.experiments.designs import survey_sample

QUIET = {"progressbar": False}


def seconds(function, repeats=1):
    """The median time of a call, and its last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def rivers_study(folder):
    options = {"lonlat": ("lon", "lat"), "method": "ml", "nugget": False}
    field = bm.fit_field("forest ~ 1", folder / "stations.csv", **options, **QUIET)
    return bm.Study("log(chloride) ~ forest", folder / "outcomes.csv", field)


def rivers(folder):
    import gstools
    from pykrige import OrdinaryKriging

    study = rivers_study(folder)
    block, sites = study.field.blocks[0], study.covariates[0].sites.points
    sill, length, _, mean = study.field.params
    among, across = cdist(block.points, block.points), cdist(sites, block.points)

    def cholesky():
        factor = cho_factor(sill * np.exp(-among / length), check_finite=False)
        return mean + sill * np.exp(-across / length) @ cho_solve(factor, block.values - mean)

    def pykrige():
        parameters = {"psill": sill, "range": 3 * length, "nugget": 0}
        model = OrdinaryKriging(*block.points.T[:2], block.values, "exponential", parameters)
        return model.execute("points", *sites.T[:2])[0]

    def gs():
        model = gstools.Exponential(dim=3, var=sill, len_scale=length)
        return gstools.krige.Ordinary(model, block.points.T, block.values)(sites.T, return_var=False)

    row = {}
    for name, peer in {"Cholesky loop": cholesky, "PyKrige": pykrige, "GSTools": gs}.items():
        # Each peer gets the better of one BLAS thread and all.
        with blas_threads():
            single, kriged = seconds(peer, 21)
        # PyKrige is planar, so it drops the Earth's curvature.
        np.testing.assert_allclose(kriged, study.field.krige(study.covariates[0].sites), atol=0.05)
        row[f"{name}, 1,000 Krigings (s)"] = 1000 * min(single, seconds(peer, 21)[0])

    def fresh(method, **options):
        study.cache.clear()
        return method(study, **options, **QUIET)

    row["bootstrap, 1,000 draws (s)"] = seconds(lambda: fresh(bm.two_step_bootstrap, random_seed=1), 7)[0]
    row["read, fit and bootstrap (s)"] = seconds(
        lambda: bm.two_step_bootstrap(rivers_study(folder), random_seed=1), 5
    )[0]
    row["minimum distance (s)"] = seconds(lambda: fresh(bm.minimum_distance), 5)[0]
    row["ABC, first call with imports (s)"] = seconds(lambda: fresh(bm.sample_abc, random_seed=1))[0]
    row["ABC, later calls (s)"], abc = seconds(lambda: fresh(bm.sample_abc, random_seed=1), 3)
    row["ABC, batch engine (s)"] = seconds(lambda: fresh(bm.sample_abc, engine="batch", random_seed=1), 3)[0]
    return row | {"ABC, bulk ESS of the slope": abc.diagnostics["ess_bulk_beta"]}


def posterior(folder):
    study = rivers_study(folder)
    elapsed, result = seconds(lambda: bm.sample_posterior(study, cores=2, random_seed=1, **QUIET))
    ess = result.diagnostics["ess_bulk_beta"]
    row = {
        "time (s)": elapsed,
        "bulk ESS": ess,
        "ESS per second": ess / elapsed,
        "R-hat": result.diagnostics["r_hat"],
    }
    return row | result.summary(controls=False).iloc[0, :2].to_dict()


def nuts(folder):
    """The same model as one hand-written MvNormal over stations and outcomes."""
    import pymc as pm

    study = rivers_study(folder)
    block, sites = study.field.blocks[0], study.covariates[0].sites
    points = np.vstack([block.points, sites.points[sites.of_row]])
    distances, outcome = cdist(points, points), np.r_[np.zeros(len(block)), np.ones(len(study))]

    def sample():
        with pm.Model():
            beta, mean, intercept = (pm.Normal(name, 0, 10) for name in ("beta", "mean", "intercept"))
            centres = {"sill": 4, "range": 100, "sigma": 0.5, "error_sd": 0.5, "error_range": 100}
            sill, length, sigma, error_sd, error_range = (
                pm.LogNormal(n, np.log(c), 1.5) for n, c in centres.items()
            )
            load = 1 + (beta - 1) * outcome
            covariance = sill * pm.math.exp(-distances / length) * load * load[:, None] + sigma**2 * np.diag(
                outcome
            )
            covariance += error_sd**2 * pm.math.exp(-distances / error_range) * np.outer(outcome, outcome)
            pm.MvNormal(
                "data", mean * load + intercept * outcome, covariance, observed=np.r_[block.values, study.y]
            )
            return pm.sample(300, tune=300, chains=2, cores=2, random_seed=1, **QUIET)

    elapsed, idata = seconds(sample)
    ess = float(arviz().ess(idata["posterior"]["beta"].values))
    return {"time (s)": elapsed, "bulk ESS": ess, "ESS per second": ess / elapsed}


def survey(_, **size):
    drawn = survey_sample(np.random.default_rng(1), **size)
    row = {}
    fitting, study = seconds(drawn.study)
    row["fit and bootstrap (s)"] = (
        fitting + seconds(lambda: bm.two_step_bootstrap(study, random_seed=1, **QUIET))[0]
    )
    row["minimum distance and ABC (s)"] = seconds(
        lambda: (bm.minimum_distance(study, **QUIET), bm.sample_abc(study, random_seed=1, **QUIET))
    )[0]
    return row | {"peak memory (GB)": peak_gigabytes()}


def wavy_field(points, rng):
    """An exponential field of range 50, by a thousand random Fourier features."""
    frequencies = rng.standard_normal((1000, 2)) / np.abs(rng.standard_normal((1000, 1))) / 50
    phases = rng.uniform(0, 2 * np.pi, 1000)
    return np.concatenate(
        [np.cos(part @ frequencies.T + phases).sum(axis=1) for part in np.array_split(points, 50)]
    ) / np.sqrt(500)


def large(stations, places, rows):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.uniform(0, 1000, (stations + places, 2)), columns=["x", "y"])
    table["rain"] = wavy_field(table.to_numpy(), rng)
    gauges = table[:stations].assign(rain=lambda t: t["rain"] + 0.3 * rng.standard_normal(stations))
    people = table.iloc[stations + np.arange(rows) % places].reset_index(drop=True)
    people["outcome"] = people.pop("rain") + rng.standard_normal(rows)
    fitting, field = seconds(lambda: bm.fit_field("rain ~ 1", gauges, xy=("x", "y"), **QUIET))
    regressing, result = seconds(lambda: bm.krige_and_regress(bm.Study("outcome ~ rain", people, field)))
    row = {"fit (s)": fitting, "Krig-and-regress (s)": regressing, "peak memory (GB)": peak_gigabytes()}
    return row | result.summary(controls=False).iloc[0, :2].to_dict()


def startup(_):
    commands = {
        "import": ["-c", "import bayes_misalign"],
        "--help": ["-m", "bayes_misalign", "--help"],
        "demo": ["-m", "bayes_misalign", "demo"],
    }
    return {
        f"{name} (s)": seconds(
            lambda a=arguments: subprocess.run([sys.executable, *a], check=True, capture_output=True),
            1 if name == "demo" else 3,
        )[0]
        for name, arguments in commands.items()
    }


CASES = {
    "startup": startup,
    "rivers": rivers,
    "posterior": posterior,
    "nuts": nuts,
    "survey": survey,
    "rows-x10": lambda folder: survey(folder, rows=88_920),
    "periods-x10": lambda folder: survey(folder, periods=220),
    "million-rows": lambda _: large(2_000, 100_000, 1_000_000),
    "many-stations": lambda _: large(50_000, 10_000, 10_000),
}
NEED_RIVERS = ("rivers", "posterior", "nuts")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    parser.add_argument("--rivers", type=Path)
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown cases: {', '.join(unknown)}")
    if arguments.child:
        warnings.simplefilter("ignore")
        return print(json.dumps(CASES[arguments.cases[0]](arguments.rivers)))
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for case in arguments.cases or CASES:
        if case in NEED_RIVERS and arguments.rivers is None:
            print(f"\n{case}: skipped without --rivers")
            continue
        command = [sys.executable, __file__, case, "--child", f"--rivers={arguments.rivers}"]
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
        print(
            f"\n{case}",
            *(f"  {name}: {value:.4g}" for name, value in json.loads(output.splitlines()[-1]).items()),
            sep="\n",
            flush=True,
        )


if __name__ == "__main__":
    main()
