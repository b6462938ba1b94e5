"""Time the package, and its peers, in one run. Each case has a fresh process, so memory is its own.

    python benchmarks/run.py --data FOLDER [CASE ...]

Without a case it runs those that have a goal, and prints their table.
FOLDER holds the real data, as docs/evidence.md describes them.
The peers come with the "benchmark" extra.
"""

import argparse
import json
import os
import platform
import subprocess
import sys
import warnings
from pathlib import Path

import corn
import daily
import deaths
import grids
import london
import numpy as np
import own_models
import peers
import targets
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist
from timing import QUIET, peak_gigabytes, seconds

import bayes_misalign as bm
from bayes_misalign.core.work import blas_threads
from bayes_misalign.datasets.simulated import birth_survey, survey_sample


def rivers_study(folder):
    options = {"lonlat": ("lon", "lat"), "method": "ml", "nugget": False}
    field = bm.fit_field("forest ~ 1", folder / "rivers/stations.csv", **options, **QUIET)
    return bm.Study("log(chloride) ~ forest", folder / "rivers/outcomes.csv", field)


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
        np.testing.assert_allclose(kriged, study.field.mean_at(study.covariates[0].sites), atol=0.05)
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
    """Both slopes on the rivers, in a process of their own, so that the imports count."""
    code = f"""
import json, bayes_misalign as bm
field = bm.fit_field("forest ~ 1", r"{folder}/rivers/stations.csv", lonlat=("lon", "lat"))
study = bm.Study("log(chloride) ~ forest", r"{folder}/rivers/outcomes.csv", field)
fits = [bm.sample_posterior(study, target=target, random_seed=1) for target in ("model", "aligned")]
sizes = bm.mcmc_summary(fits[0], var_names=["beta", "beta_aligned"])["ess_bulk"]
print(json.dumps([*sizes, fits[0].diagnostics["r_hat"], len(fits[0].warnings)]))
"""
    elapsed, done = seconds(
        lambda: subprocess.run([sys.executable, "-c", code], capture_output=True, check=True), 5
    )
    names = ["bulk ESS, model", "bulk ESS, aligned", "R-hat", "warnings"]
    return {"time with imports (s)": elapsed} | dict(zip(names, json.loads(done.stdout), strict=True))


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


def first_year(_):
    people, gauges = birth_survey()
    fitting, rain = seconds(
        lambda: bm.fit_field("log(rain) ~ 1", gauges, xy=("x", "y"), period="month", **QUIET)
    )
    formula = "height ~ log(between(rain, born, turned_one)) | village + cohort"
    rest = seconds(lambda: bm.krige_and_regress(bm.Study(formula, people, rain)))[0]
    return {"fit (s)": fitting, "Study and Krig-and-regress (s)": rest, "peak memory (GB)": peak_gigabytes()}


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
    "survey": survey,
    "first-year": first_year,
    "corn": corn.library,
    "corn-command": corn.default_command,
    "corn-terms": corn.command_with_terms,
    "corn-efficient": corn.efficient,
    "corn-posterior": corn.posterior,
    "corn-own": own_models.student_t,
    "corn-own-hierarchy": own_models.hierarchy,
    "droughts": own_models.droughts,
    "corn-peer": corn.against_pykrige,
    "corn-scale": corn.scaling,
    "latent-binary": lambda _: corn.latent_binary(_, "independent"),
    "latent-binary-spatial": lambda _: corn.latent_binary(_, "spatial"),
    **{f"stations-{n}": lambda _, n=n: peers.against_gpboost(n) for n in (500, 2_000, 10_000, 50_000)},
    "panel-fit": targets.panel_fit,
    "india-halves": targets.india_halves,
    "lag-columns": targets.lag_columns,
    "corn-daily": daily.corn_belt,
    "national-daily": daily.national,
    "corn-samplers": corn.samplers,
    "corn-deaths": deaths.daily_deaths,
    "corn-deaths-efficient": deaths.efficient_deaths,
    "corn-deaths-270": lambda folder: deaths.daily_deaths(folder, lags=270),
    "corn-deaths-30-years": lambda folder: deaths.daily_deaths(folder, years=30),
    "corn-windows": deaths.function_of_a_window,
    "london": london.files_to_curve,
    "grid-4gb": grids.four_gigabytes,
    "grid-peer": grids.against_xagg,
    "million-rows": peers.against_pyfixest,
}
NEED_DATA = (
    "rivers",
    "posterior",
    "droughts",
    *(name for name in CASES if name.startswith(("corn", "london", "india"))),
)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    parser.add_argument("--data", type=Path)
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown cases: {', '.join(unknown)}")
    if arguments.child:
        warnings.simplefilter("ignore")
        return print(json.dumps(CASES[arguments.cases[0]](arguments.data)))
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    figures = {}
    for case in arguments.cases or targets.CASES:
        if case in NEED_DATA and arguments.data is None:
            print(f"\n{case}: skipped without --data")
            continue
        command = [sys.executable, __file__, case, "--child", f"--data={arguments.data}"]
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
        row = json.loads(output.splitlines()[-1])
        figures |= {f"{case}: {name}": value for name, value in row.items()}
        print(f"\n{case}", *(f"  {name}: {value:.4g}" for name, value in row.items()), sep="\n", flush=True)
    if not arguments.cases:
        print(f"\n{targets.table(figures)}")


if __name__ == "__main__":
    main()
