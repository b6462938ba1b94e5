"""The cases that have a goal, as one table with its ratios."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from timing import QUIET, REPEATS, seconds, wavy_field

import bayes_misalign as bm


class Target(NamedTuple):
    """Our figure, and what it is held against: a figure or a number. A figure is "case: name"."""

    work: str
    ours: str
    against: str | float
    goal: float = 1.0


TARGETS = [
    *(
        Target(
            f"Fit {n:,} stations, predict at 5,000 sites; GPBoost",
            f"stations-{n}: ours (s)",
            f"stations-{n}: GPBoost (s)",
            0.5,
        )
        for n in (500, 2_000, 10_000, 50_000)
    ),
    *(
        Target(f"Fit 600 gauges by 20 periods, {kind}", f"panel-fit: {kind} (s)", 1.5)
        for kind in ("no gaps", "a quarter missing")
    ),
    *(
        Target(
            f"A million rows, {family}; pyfixest",
            f"million-rows: ours, {family} (s)",
            f"million-rows: pyfixest, {family} (s)",
            0.5,
        )
        for family in ("gaussian", "poisson")
    ),
    Target(
        "Ten years of daily deaths; pyfixest's last step",
        "corn-deaths: ours (s)",
        "corn-deaths: pyfixest (s)",
        2.5,
    ),
    Target("Their memory, in GB", "corn-deaths: peak memory (GB)", 1.0),
    Target("Thirty years; the ten", "corn-deaths-30-years: ours (s)", "corn-deaths: ours (s)", 3.0),
    Target("Their memory, in GB", "corn-deaths-30-years: peak memory (GB)", 3.0),
    Target(
        "Efficient moments on the ten; Krig-and-regress",
        "corn-deaths-efficient: efficient (s)",
        "corn-deaths: ours (s)",
    ),
    Target("The plain corn command", "corn-command: time (s)", 8.0),
    Target("London, from files to the curve; R", "london: field errors (s)", "london: R (s)", 0.5),
    Target("20 splits in halves of India's wheat", "india-halves: time (s)", 3.0),
    Target("A first year's rain for 8,892 people", "first-year: Study and Krig-and-regress (s)", 5.0),
    Target(
        "A cross-basis by lag; its columns written out",
        "lag-columns: cross-basis (s)",
        "lag-columns: written out (s)",
    ),
]
CASES = list(dict.fromkeys(own.ours.partition(":")[0] for own in TARGETS))


def table(figures):
    """In Markdown. A peer that is not installed leaves its cells empty."""
    rows = []
    for own in TARGETS:
        ours, against = (figures.get(key, np.nan) if isinstance(key, str) else key for key in own[1:3])
        rows.append((own.work, ours, against, ours / against, own.goal))
    return bm.to_markdown(
        pd.DataFrame(rows, columns=["Work; against", "Ours", "Against", "Ratio", "Goal"]), digits=3
    )


def panel_fit(_):
    rng = np.random.default_rng(1)
    points = rng.uniform(0, 1000, (600, 2))
    gauges = pd.DataFrame(points, columns=["x", "y"]).assign(lasting=wavy_field(points, rng))
    whole = pd.concat([gauges.assign(year=year, rain=wavy_field(points, rng)) for year in range(20)])
    whole["rain"] += whole["lasting"] + 0.3 * rng.normal(size=len(whole))
    tables = {"no gaps": whole, "a quarter missing": whole[rng.random(len(whole)) > 0.25]}
    with threadpool_limits(1):
        return {
            f"{kind} (s)": seconds(
                lambda own=own: bm.fit_field("rain ~ 1", own, xy=("x", "y"), period="year", **QUIET), REPEATS
            )[0]
            for kind, own in tables.items()
        }


def india_halves(folder):
    rows = (
        pd.read_csv(folder / "india/wheat.csv")
        .query("wheat > 0 and crop_year < 2017")
        .eval("year = crop_year + 1")
    )
    heat = bm.grid_field(folder / "india/seasons.nc", name="tmax", **QUIET)
    study = bm.Study(
        "log(wheat) ~ tmax | code + year", rows, heat, places=folder / "india/districts.geojson", on="code"
    )
    return {
        "time (s)": seconds(lambda: bm.split_halves(study, splits=20, random_seed=1, **QUIET), REPEATS)[0]
    }


def lag_columns(_):
    rows = pd.DataFrame({"x": range(4), "y": 0}).merge(pd.DataFrame({"day": range(300)}), how="cross")
    rows[["heat", "deaths"]] = np.random.default_rng(1).normal(20, 2, (len(rows), 2))
    heat = bm.table_field("heat", rows, xy=("x", "y"), period="day", frequency="day")
    spline = "knots=[18, 20, 22], boundary=[10, 30]"
    formulas = {
        "cross-basis (s)": f'crossbasis(heat, lags=[1, 36], lag_fun="integer", {spline})',
        "written out (s)": " + ".join(f"ns(lag(heat, {lag}), {spline})" for lag in range(1, 37)),
    }
    return {
        name: seconds(lambda terms=terms: bm.Study(f"deaths ~ {terms} | x", rows, heat), REPEATS)[0]
        for name, terms in formulas.items()
    }
