"""Single figures, mostly from published studies. They are quick, so they are found anew every time."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_misalign as bm
from bayes_misalign.replication.real_outcomes import drought_study, read_file
from evidence.corrections import false_rejections
from models import argentina_soy, london_heat

FULL_CORN = "log(yield_bu_acre) ~ gdd + edd + rain_mm + I(rain_mm**2) + lag(rain_mm, 1) | fips + state[year]"
LONDON = london_heat.PUBLISHED + london_heat.REST
# What is measured, and its value as it is printed.
Figures = Iterator[tuple[str, str]]


def _interval(row: Any, digits: str) -> str:
    return f"{row['estimate']:{digits}} ({row['lower']:{digits}} to {row['upper']:{digits}})"


def corn(data: Path) -> Figures:
    """The full formula over the counties' polygons."""
    stations = read_file(data, "corn_belt/stations.csv")
    fields = bm.fit_fields("gdd + edd + rain_mm ~ 1", stations, lonlat=("lon", "lat"), period="year")
    counties = read_file(data, "corn_belt/counties.csv").query("state != 'NE'")
    study = bm.Study(FULL_CORN, counties, fields, places=data / "corn_belt/counties.geojson", on="fips")
    krige = bm.krige_and_regress(study).summary().loc["edd"]
    efficient = bm.minimum_distance(study, moments="efficient").summary().loc["edd"]
    yield "Corn: log yield per degree day above 29 C", _interval(krige, ".4f")
    yield "The same by the efficient moments", _interval(efficient, ".4f")


def droughts(data: Path) -> Figures:
    """Cooperman's study, with the gauges' rain."""
    slope = bm.krige_and_regress(drought_study(data)).summary().loc["rain"]
    yield "Ceara: drought declarations per standard deviation of rain", _interval(slope, ".3f")


def soy(data: Path) -> Figures:
    """The example's warming scenario."""
    ratio = argentina_soy.main(data / "argentina")[1].loc["all"]
    yield "Argentina: soy yield with two more degrees on every day, over today's", _interval(ratio, ".2f")


def _error_ratios(study: bm.Study, rows: pd.DataFrame, runs: int = 20, **areas: Any) -> pd.Series:
    """With independent Poisson deaths drawn from the fit, the median field error over the Poisson one."""
    beta = bm.krige_and_regress(study, family="poisson", se="naive").summary(controls=False)["estimate"]
    risk = np.exp(study.regressors @ beta.to_numpy())
    means = risk / risk.mean() * study.y.mean()
    ratios = []
    for seed in range(runs):
        rows.loc[study.index, "deaths"] = np.random.default_rng(seed).poisson(means)
        drawn = bm.Study(LONDON, rows, study.fields, **areas)
        fits = [bm.krige_and_regress(drawn, family="poisson", se=se) for se in ("field", "naive")]
        field, poisson = (fit.response("tmean", at=[12, 20, 24], reference=16)["se"] for fit in fits)
        ratios.append(field / poisson)
    return pd.concat(ratios, axis=1).median(axis=1)


def london(data: Path) -> Figures:
    """The example's curve, against that from R's dlnm and gnm."""
    rows = read_file(data, "london/deaths.csv.gz")
    areas: dict[str, Any] = {"places": data / "london/areas.geojson", "on": "MSOA11CD"}
    study = bm.Study(LONDON, rows, bm.grid_field(data / "london/tmean.nc", period="date"), **areas)
    theirs = read_file(data, "london/dlnm.csv")
    quasi = bm.krige_and_regress(study, family="poisson", se="quasi")
    ours = quasi.response("tmean", at=theirs["tmean"], reference=16, scale="ratio")
    gaps = ours[["estimate", "lower", "upper"]].to_numpy() / theirs[["rr", "lower", "upper"]].to_numpy() - 1
    yield "London: largest gap from dlnm's relative risks and quasi-Poisson bounds", f"{abs(gaps).max():.1%}"
    fit = bm.krige_and_regress(study, family="poisson")
    yield "London: temperature of lowest risk, in C", _interval(fit.turning_point("tmean").iloc[0], ".1f")
    deaths = bm.attributable(fit, study, "tmean", reference=16).iloc[0]
    yield "London: deaths attributable against 16 C", _interval(deaths, ",.0f")
    ratios = ", ".join(f"{ratio:.2f}" for ratio in _error_ratios(study, rows, **areas))
    yield (
        "London with independent Poisson deaths: field error over the Poisson one, at 12, 20 and 24 C",
        ratios,
    )


def hansen(_: Path) -> Figures:
    """What kappa buys, which is nothing but the test's size."""
    yield "With $\\kappa$", f"{false_rejections(None):.1%}"
    yield "Without", f"{false_rejections('kappa'):.1%}"


# By their tables' names: the header, and what gives the rows.
LISTS = {
    "studies": (("Study", "Result (95% interval)"), (corn, droughts, soy, london)),
    "hansen": (("Hansen's test at 5%", "False rejections"), (hansen,)),
}


def measure(name: str, data: Path) -> pd.DataFrame:
    """One of the `LISTS`."""
    header, sources = LISTS[name]
    return pd.DataFrame([row for source in sources for row in source(data)], columns=list(header))
