"""The page's tables, by the names that mark their places in it."""

from collections.abc import Iterable

import pandas as pd

from bayes_misalign.datasets.simulated import ERRORS
from bayes_misalign.replication.catalogue import PAPER_ROWS, PUBLISHED
from bayes_misalign.replication.panels import (
    CEARA,
    EDD,
    JANUARY,
    OZONE,
    RAIN,
    SIX_PANELS,
    TEMPERATURE,
    WITH_PRODUCT,
    YEARLY,
)
from bayes_misalign.replication.persistent import PERSISTENT
from bayes_misalign.replication.real_outcomes import REAL_OUTCOMES
from evidence.cells import Cell
from evidence.layout import Column, Grid, Pairs, Ranges, Row, Table, measures

NAIVE = "Krige, naive"
KRIGE = "Krige, field"
DISTANCE = "Min. distance"
EFFICIENT = "Efficient min. distance"
BY_EFFECT = "Posterior, by effect"
MOMENT_METHODS = (DISTANCE, "ABC", "Chernozhukov-Hong")

RUNS = Column("Runs", lambda rows: f"{rows['runs'].iloc[0]:,}")
MEANS = Column("Mean slope", measures("mean"))
COVERAGE = Column("Coverage", measures("coverage"))
WIDTH = Column("Width", measures("width"))
WARNED = Column("Warned", lambda rows: measures("warned")(rows[:1]))
UNCALIBRATED = Column("Without calibration", measures("mean"), "Krige, uncalibrated")


def _rows(*designs: str, runs: int = 200) -> list[Row]:
    return [Row(design, runs=runs) for design in designs]


def _methods(names: tuple[str, ...], *shown: str, runs: int = 0) -> list[Column]:
    return [Column(name, measures(*shown), name, runs=runs) for name in names]


def _rejections(rows: pd.DataFrame) -> str:
    return f"{1 - rows['coverage'].item():.1%}"


def _with_error(rows: pd.DataFrame) -> str:
    return f"{rows['mean'].item():.3f} ({rows['se'].item():.3f})"


def _paper_table(experiment: str, runs: dict[str, int]) -> Grid:
    published = dict(zip(PAPER_ROWS, PUBLISHED[experiment], strict=True))

    def in_paper(rows: pd.DataFrame) -> str:
        return ", ".join(f"{value:g}" for value in published.get(rows["method"].item(), ()))

    columns = [
        RUNS,
        Column("Mean", lambda rows: f"{rows['mean'].item():.3f}"),
        Column("RMSE", measures("rmse")),
        Column("True SE", measures("sd")),
        Column("Reported SE", measures("se")),
        COVERAGE,
        WARNED,
        Column("The paper's mean, RMSE, true SE, reported SE, coverage", in_paper),
    ]
    rows = [Row(experiment, name, name, count) for name, count in runs.items()]
    return Grid(experiment, "Method", rows, columns)


def _simulated() -> dict[Cell, int]:
    regular = [f"{layout}, {errors}" for layout in ("lattice", "clustered") for errors in ERRORS]
    irregular = [*(f"irregular, {errors}" for errors in ERRORS), "50 stations", "zero slope"]
    counts = {NAIVE: 1000, KRIGE: 1000, DISTANCE: 1000, "ABC": 300}
    runs = {Cell(design, name): count for design in regular + irregular for name, count in counts.items()}
    # The posterior is dear, and the other layouts are no harder for it.
    runs |= {Cell(design, "Posterior"): 300 for design in irregular}
    return runs | {Cell(f"panel, {errors}", name): 200 for errors in ERRORS for name in (KRIGE, DISTANCE)}


TABLES: dict[str, Table] = {
    "halves": Grid(
        "halves",
        "Agreement, ratio",
        _rows(*REAL_OUTCOMES, runs=100),
        _methods((NAIVE, KRIGE, EFFICIENT), "agreement", "ratio"),
        by_term=True,
    ),
    "panels": Grid(
        "panels",
        "Mean slope, coverage",
        _rows(*SIX_PANELS),
        _methods((NAIVE, KRIGE), "mean", "coverage") + _methods(MOMENT_METHODS, "mean", "coverage", runs=100),
    ),
    "periods": Grid(
        "panels",
        "Coverage, width",
        _rows(*SIX_PANELS),
        [
            Column(header, measures("coverage", "width"), kind=kind)
            for header, kind in {
                "One slope": "",
                "One slope, 8 periods": ": 8 periods",
                "Slopes vary": ": slopes vary",
                "Slopes vary, 10 periods": ": slopes vary, 10 periods",
            }.items()
        ],
    ),
    "real errors": Grid(
        "panels",
        "Mean slope, RMSE, coverage",
        [Row(f"{name}: real errors", name) for name in (TEMPERATURE, EDD, RAIN)],
        _methods((KRIGE, EFFICIENT), "mean", "rmse", "coverage"),
    ),
    "placebos": Grid(
        "panels",
        "False rejections at 5%",
        _rows("Corn placebo", "Wheat placebo"),
        [Column(name, _rejections, name, runs=325) for name in (NAIVE, KRIGE)]
        + [Column(name, _rejections, name, runs=75) for name in MOMENT_METHODS],
    ),
    "terms": Grid(
        "panels",
        "Design",
        _rows(*(f"{name}: threshold" for name in (YEARLY, JANUARY, RAIN, OZONE)))
        + _rows(f"{YEARLY}: quadratic", f"{RAIN}: quadratic", "Colorado, summer: two fields")
        + [Row(f"{RAIN}: {kind}", blank=(UNCALIBRATED.header,)) for kind in ("lag", "areas", "counts")],
        [MEANS, UNCALIBRATED, COVERAGE, WARNED],
    ),
    "thin networks": Grid(
        "panels",
        "Design",
        _rows(
            *(
                name + kind
                for name in ("Trentino, summer rain", "England, NO2", CEARA)
                for kind in ("", ": threshold")
            )
        )
        + _rows(*(f"{name}: 30 gauges{kind}" for name in (YEARLY, RAIN) for kind in ("", ", threshold"))),
        [Column("Median slope", measures("median")), COVERAGE, WARNED],
    ),
    "few gauges": Grid(
        "panels",
        "Coverage, warned",
        _rows(YEARLY, RAIN, OZONE),
        [
            Column(f"{count} gauges", measures("coverage", "warned"), kind=f": {count} gauges")
            for count in (10, 14)
        ],
    ),
    "regions": Grid(
        "panels",
        "Panel",
        [Row(f"{name}: 12 regions", name) for name in (CEARA, YEARLY, EDD, RAIN)],
        [
            Column(header, measures("rmse", "coverage", "joint_coverage"), name)
            for header, name in {
                "RMSE, coverage of each slope, of all jointly": KRIGE,
                "Pooled": "Partly pooled",
            }.items()
        ],
    ),
    "daily files": Grid(
        "panels",
        "Design",
        _rows("Ceara, days: season's rain")
        + _rows(*(f"Corn belt, days: {kind}" for kind in ("degree days", "bins", "rain", "dry days"))),
        [MEANS, COVERAGE],
    ),
    "daily outcomes": Grid(
        "panels",
        "Design",
        [
            *_rows("Corn belt, daily heat", "Corn belt, curve over lags", runs=100),
            Row("Corn belt, curve over lags: two months", runs=100),
            Row("Corn belt, summer counts"),
            Row("Corn belt, summer counts", "The same with ordinary errors", NAIVE),
        ],
        [RUNS, MEANS, COVERAGE, WIDTH, WARNED],
    ),
    "persistent": Grid(
        "panels",
        "Coverage, width, warned",
        _rows(*PERSISTENT),
        [
            Column(kind.capitalize(), measures("coverage", "width", "warned"), kind=f", {kind}")
            for kind in ("exact", "Kriged")
        ],
    ),
    "surveys": Grid(
        "panels",
        "Design",
        _rows(*(f"{name}: {kind} instrument" for name in (YEARLY, RAIN) for kind in ("strong", "weak")))
        + _rows("Corn belt, first year's rain", runs=100),
        [RUNS, Column("Median slope", measures("median")), COVERAGE, WARNED],
    ),
    "products": Grid(
        "panels",
        "Mean slope, RMSE, coverage",
        [Row(name, name.replace(" and its model", "")) for name in WITH_PRODUCT],
        [
            *_methods(("Product alone", "Monitors alone", "Both"), "mean", "rmse", "coverage"),
            Column("Both: warned", measures("warned"), "Both"),
        ],
    ),
    "hard cases": Grid(
        "panels",
        "Design",
        _rows(*(f"{name}: period effects" for name in (YEARLY, TEMPERATURE, OZONE)))
        + _rows(*(f"{name}: one period" for name in (YEARLY, RAIN, OZONE)), runs=100)
        + _rows(f"{JANUARY}: fitted in roots", runs=100),
        [RUNS, MEANS, COVERAGE, WIDTH, WARNED],
    ),
    "effect": Grid(
        "panels",
        "Design",
        [
            Row(name, method=BY_EFFECT, runs=60)
            for name in (RAIN, f"{EDD}: slopes vary", OZONE, f"{RAIN}: counts", f"{RAIN}: binary")
        ]
        + [Row(f"{RAIN}: binary", "The same by Krig-and-regress", runs=60)],
        [MEANS, COVERAGE, WIDTH, WARNED],
    ),
    "effect halves": Grid(
        "halves",
        "Slope",
        [Row("Corn", method=BY_EFFECT, runs=20)],
        [Column("Agreement", measures("agreement")), Column("Ratio", measures("ratio"))],
        by_term=True,
    ),
    "simulated": Ranges("coverage", _simulated()),
    "wrong fields": Grid(
        "coverage",
        "Coverage",
        [
            *_rows("wrong family", "skewed field"),
            Row("skewed field, fitted in logs", blank=(DISTANCE, "ABC", "Posterior")),
        ],
        _methods((KRIGE, DISTANCE, "ABC", "Posterior"), "coverage"),
    ),
    "corrections": Pairs(
        [
            ("The tangent far from the first stage", "anchor", "50 stations", "abc"),
            ("", "anchor", f"{YEARLY}: one period", "abc"),
            ("", "anchor", f"{YEARLY}: one period", "min-distance"),
            ("The stretch to the whole variance", "stretch", JANUARY, "min-distance"),
            ("The realised $x'x$", "realised", JANUARY, "min-distance"),
            ("The range held on a ridge", "ridge", TEMPERATURE, "min-distance"),
            ("The null imposed on a step", "null", "50 stations", "abc"),
            ("", "null", JANUARY, "abc"),
            ("Steps from the minimum's expectations", "steady", "irregular, spatial", "abc"),
            ("", "steady", "50 stations", "abc"),
        ]
    ),
    "rivers": _paper_table(
        "rivers",
        dict(zip(PAPER_ROWS, (300, 300, 300, 300, 100, 50), strict=True))
        | {"Min. distance, lags": 100, "Krige, ML, no nugget": 300}
        | {KRIGE: 100, DISTANCE: 100, "ABC": 50, "Krige-GLS": 100, "Posterior": 50, "Aligned": 50},
    ),
    "lattice": _paper_table(
        "lattice", dict.fromkeys((*PAPER_ROWS, KRIGE, DISTANCE), 150) | {"Paper: ABC": 100}
    ),
    "survey": Grid(
        "survey",
        "Slope",
        _rows("survey", runs=1),
        [Column("Truth", lambda rows: f"{rows['truth'].item():g}")]
        + [Column(name, _with_error, name) for name in ("Instruments", NAIVE, KRIGE, DISTANCE)],
        by_term=True,
    ),
}


def runs_by_experiment(names: Iterable[str] = TABLES) -> dict[str, dict[Cell, int]]:
    """Every cell that these tables show, with its runs."""
    wanted: dict[str, dict[Cell, int]] = {}
    for table in (TABLES[name] for name in names):
        wanted.setdefault(table.experiment, {}).update(table.runs)
    return wanted
