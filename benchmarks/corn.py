"""The corn panel: the library, the command, the posterior, a peer, and ten times its size."""

import subprocess
import sys
import tempfile
import tracemalloc

import numpy as np
import pandas as pd
from timing import QUIET, REPEATS, peak_gigabytes, seconds

import bayes_misalign as bm
from bayes_misalign.datasets.simulated import planar_sample
from bayes_misalign.replication.real_outcomes import corn_study

PLAIN = "log(yield_bu_acre) ~ edd | fips + year"
TERMS = "log(yield_bu_acre) ~ gdd + edd + rain_mm + I(rain_mm**2) + lag(rain_mm, 1) | fips + state[year]"
WEATHER = ("gdd", "edd", "rain_mm")
PLACE = {"lonlat": ("lon", "lat"), "period": "year"}


def tables(folder):
    counties, stations = (
        bm.read_table(folder / "corn_belt" / f"{name}.csv") for name in ("counties", "stations")
    )
    return counties[counties["state"] != "NE"], stations


def plain_study(counties, stations):
    return bm.Study(PLAIN, counties, bm.fit_field("edd ~ 1", stations, **PLACE, **QUIET))


def library(folder):
    both = tables(folder)
    elapsed, krige = seconds(lambda: bm.krige_and_regress(plain_study(*both)))
    row, study = (
        {"fit and Krig-and-regress (s)": elapsed, "peak memory (GB)": peak_gigabytes()},
        plain_study(*both),
    )
    row["minimum distance (s)"], distance = seconds(lambda: bm.minimum_distance(study, **QUIET))
    others = distance, bm.sample_abc(study, random_seed=1), bm.sample_quasi_posterior(study, random_seed=1)
    lengths = bm.compare(krige, *others).set_index("method").eval("upper - lower")
    return row | {
        f"{name}: interval over Krig-and-regress's": size / lengths["krige"]
        for name, size in lengths[1:].items()
    }


def command(folder, *flags):
    with tempfile.TemporaryDirectory() as out:
        tables(folder)[0].to_csv(f"{out}/counties.csv", index=False)
        words = [
            sys.executable,
            "-m",
            "bayes_misalign",
            "fit",
            f"{out}/counties.csv",
            folder / "corn_belt/stations.csv",
        ]
        words += ["--lonlat", "lon", "lat", "--period", "year", "--seed", "1", "--out", out, *flags]
        elapsed = seconds(lambda: subprocess.run(words, check=True, capture_output=True), REPEATS)[0]
    return {"time (s)": elapsed, "peak memory (GB)": peak_gigabytes(children=True)}


def default_command(folder):
    return command(folder, "--formula", PLAIN, "--field", "edd ~ 1")


def command_with_terms(folder):
    flags = ["--formula", TERMS, "--places", folder / "corn_belt/counties.geojson", "--on", "fips"]
    flags += [word for name in WEATHER for word in ("--field", f"{name} ~ 1")]
    alone = command(folder, *flags, "--method", "krige")
    return command(folder, *flags) | {"with --method krige (s)": alone["time (s)"]}


def samplers(folder):
    """Each on a study of its own, so that it pays for the field errors; the first also imports PyMC."""
    (counties, stations), row = tables(folder), {}
    for sampler in ("sample_abc", "sample_quasi_posterior"):
        fields = bm.fit_fields(f"{' + '.join(WEATHER)} ~ 1", stations, **PLACE, **QUIET)
        study = bm.Study(TERMS, counties, fields, places=folder / "corn_belt/counties.geojson", on="fips")
        elapsed, result = seconds(lambda name=sampler, study=study: getattr(bm, name)(study, random_seed=1))
        ours, krige = (own.summary(controls=False) for own in (result, bm.krige_and_regress(study)))
        gaps = (ours - krige)[["lower", "upper"]].abs().max(axis=1) / (krige["upper"] - krige["lower"])
        row |= {f"{sampler} (s)": elapsed, f"{sampler}: bulk ESS": result.diagnostics["ess_bulk"]}
        row[f"{sampler}: farthest bound, in widths"] = gaps.max()
    return row


def efficient(folder):
    """From the files to the draws, with PyMC's import."""

    def run():
        study = corn_study(folder)
        return study, bm.sample_abc(study, moments="efficient", random_seed=1, **QUIET)

    elapsed, (study, abc) = seconds(run)
    ours, krige = (
        own.summary(controls=False).eval("upper - lower") for own in (abc, bm.krige_and_regress(study))
    )
    lengths = {f"{term}: interval over Krig-and-regress's": ratio for term, ratio in (ours / krige).items()}
    return {"time (s)": elapsed, "peak memory (GB)": peak_gigabytes()} | lengths


def posterior(folder):
    study = plain_study(*tables(folder))
    elapsed, result = seconds(lambda: bm.sample_posterior(study, random_seed=1, **QUIET))
    return {"time (s)": elapsed} | {
        name: result.diagnostics[name] for name in ("ess_bulk", "ess_bulk_beta", "r_hat")
    }


def against_pykrige(folder):
    """PyKrige for each year and field at the counties' centres, then pyfixest."""
    import pyfixest
    from pykrige import OrdinaryKriging

    counties, stations = tables(folder)

    def theirs():
        years = []
        for year, rows in counties.groupby("year"):
            own = stations[stations["year"] == year]
            models = {
                n: OrdinaryKriging(
                    own["lon"], own["lat"], own[n], "exponential", coordinates_type="geographic"
                )
                for n in WEATHER
            }
            years.append(
                rows.assign(
                    **{
                        n: np.asarray(m.execute("points", rows["lon"], rows["lat"])[0])
                        for n, m in models.items()
                    }
                )
            )
        panel = pd.concat(years)
        panel = panel.merge(
            panel[["fips", "year", "rain_mm"]].assign(year=panel["year"] + 1),
            on=["fips", "year"],
            suffixes=("", "_before"),
        )
        formula = TERMS.replace(
            "lag(rain_mm, 1) | fips + state[year]", "rain_mm_before + i(state, year) | fips"
        )
        return pyfixest.feols(formula, panel, vcov={"CRV1": "year"})

    def ours():
        fields = [bm.fit_field(f"{name} ~ 1", stations, **PLACE, **QUIET) for name in WEATHER]
        return bm.krige_and_regress(bm.Study(TERMS, counties, fields))

    return {"PyKrige and pyfixest (s)": seconds(theirs, 2)[0], "ours (s)": seconds(ours, 2)[0]}


def scaling(folder):
    """Copies of the years in a shuffled order, and copies of the counties a little apart."""
    (counties, stations), rng, row = tables(folder), np.random.default_rng(1), {}
    years = np.unique(stations["year"])
    orders = [dict(zip(years, rng.permutation(years) + 30 * k, strict=True)) for k in range(10)]
    longer = [
        pd.concat([table.assign(year=table["year"].map(order)) for order in orders])
        for table in (counties, stations)
    ]
    wider = pd.concat(
        [counties.assign(fips=counties["fips"] * 10 + k, lon=counties["lon"] + k / 100) for k in range(10)]
    )
    for name, both in {
        "corn": (counties, stations),
        "ten times the periods": longer,
        "ten times the rows": (wider, stations),
    }.items():
        row[f"{name} (s)"] = seconds(lambda both=both: bm.krige_and_regress(plain_study(*both)))[0]
        tracemalloc.start()
        bm.krige_and_regress(plain_study(*both))
        row[f"{name} (GB allocated)"] = tracemalloc.get_traced_memory()[1] / 1e9
        tracemalloc.stop()
    return row


def latent_binary(_, errors):
    """A simulated binary outcome at 100 sites in each of 10 periods, compiled and sampled by default."""
    rng = np.random.default_rng(1)
    sample = planar_sample(
        *np.split(rng.uniform(0, 15, (150, 2)), [50]), rng, errors="independent", periods=10
    )
    sample.outcomes["outcome"] = 1 * (sample.outcomes["outcome"] > 0)
    options = {"family": "bernoulli", "errors": errors, "route": "joint", "random_seed": 1}
    elapsed, result = seconds(lambda: bm.sample_posterior(sample.study(), **options, **QUIET))
    return {"time (s)": elapsed} | {
        name: result.diagnostics[name] for name in ("ess_bulk", "ess_bulk_beta", "r_hat", "divergences")
    }
