"""From an experiment's name to its tables."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_misalign.core.errors import InputError
from bayes_misalign.core.options import check_choice, check_count
from bayes_misalign.core.storage import write_atomically
from bayes_misalign.replication.catalogue import DEFAULT_RUNS, PAPER_ROWS, PUBLISHED, experiment
from bayes_misalign.reporting.plots.style import COLOURS, GREY, MARKERS, new_figure, styled
from bayes_misalign.reporting.tables import markdown_table
from bayes_misalign.validation.halves import summarise_halves
from bayes_misalign.validation.runner import (
    Design,
    Journal,
    code_digest,
    run_designs,
    summarise,
    summarise_warnings,
)

CAVEATS = {
    "maps": "Slopes are ratios to the least-squares slope of the whole map. A failed fit counts as a miss.",
    "lattice": "The paper gives no grid. Ours: a 24 x 24 checkerboard of unit spacing, range 3, sill 4, "
    "slope 1, independent errors of variance 2.",
    "rivers": "Errors and coverage are against the paper's reference value, -0.38, itself an estimate.",
    "survey": "Simulated data of the application's shape. The Indonesian data are not available to us, and "
    "this is no replication.",
    "panels": "Planted slopes are ratios to the truth; a placebo's is zero. A failed fit counts as a miss.",
    "halves": "Spread is the standard deviation of a half's estimate that the splits show, and ratio the "
    "median standard error over it.",
    "coverage": "A failed fit counts as a miss. Width is the median over 3.92 true standard deviations.",
}


def data_digest(data: Path | None) -> str | None:
    """A fingerprint of a file, or of the tables in a folder."""
    if data is None:
        return None
    files = sorted(data.rglob("*.csv*")) if data.is_dir() else [data]
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:12]


def _select(designs: list[Design], only: Sequence[str], methods: Sequence[str]) -> list[Design]:
    for name in only:
        check_choice("design", name, [design.name for design in designs])
    for name in methods:
        check_choice("method", name, dict.fromkeys(m.name for design in designs for m in design.methods))
    return [
        replace(design, methods=[m for m in design.methods if not methods or m.name in methods])
        for design in designs
        if not only or design.name in only
    ]


def replicate(
    name: str,
    out: Path,
    *,
    runs: int | None = None,
    sampler_runs: int | None = None,
    data: Path | None = None,
    designs: Sequence[str] = (),
    methods: Sequence[str] = (),
    seed: int = 1,
    jobs: int = 1,
    scheduler: Any = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Run or resume an experiment in the folder `out`, and write its table there as CSV."""
    check_choice("experiment", name, DEFAULT_RUNS)
    runs = check_count("runs", DEFAULT_RUNS[name][0] if runs is None else runs)
    sampler_runs = check_count(
        "sampler runs", min(runs, DEFAULT_RUNS[name][1]) if sampler_runs is None else sampler_runs, 0
    )
    chosen = _select(experiment(name, data), designs, methods)
    identity = {"seed": check_count("seed", seed, 0), "code": code_digest()}
    records = []
    # Runs on the user's files have a journal of their own, tied to those files.
    for suffix, group in (
        ("", [d for d in chosen if not d.reads_data]),
        ("-data", [d for d in chosen if d.reads_data]),
    ):
        if group:
            journal = Journal(out, name + suffix, identity | ({"data": data_digest(data)} if suffix else {}))
            options = {"seed": seed, "jobs": jobs, "scheduler": scheduler, "progressbar": progressbar}
            records += run_designs(group, journal, runs=runs, sampler_runs=sampler_runs, **options)
    if not records:
        raise InputError("These choices leave nothing to run.")
    table = summarise_halves(records) if name == "halves" else summarise(records)
    if name in PUBLISHED:
        columns = [f"paper_{column}" for column in ("mean", "rmse", "sd", "se", "coverage")]
        table = table.join(pd.DataFrame(PUBLISHED[name], PAPER_ROWS, columns), on="method")
    write_atomically(out / f"{name}.csv", table.to_csv(index=False, float_format="%.6g"))
    if name != "halves" and any(record["results"] for record in records):
        write_atomically(
            out / f"{name}-warnings.csv", summarise_warnings(records).to_csv(index=False, float_format="%.3g")
        )
    return table


def _with_error(values: pd.Series, errors: pd.Series) -> list[str]:
    return [
        "" if pd.isna(v) else f"{v:.3f}" + ("" if pd.isna(e) else f" ({e:.3f})")
        for v, e in zip(values, errors, strict=True)
    ]


def present(name: str, table: pd.DataFrame) -> str:
    """Lay a table out in Markdown, with Monte Carlo errors in brackets."""
    if name == "halves":
        return f"{markdown_table(table, '{:.3g}')}\n{CAVEATS[name]}\n"
    if name == "survey" and table["runs"].max() == 1:
        cells = table.assign(cell=_with_error(table["mean"], table["se"])).dropna(subset="term")
        wide = cells.pivot(index=["term", "truth"], columns="method", values="cell")
        wide = wide.reindex(
            index=cells.set_index(["term", "truth"]).index.unique(), columns=table["method"].unique()
        )
        text = markdown_table(wide.fillna("failed").reset_index())
        return f"{text}\nStandard errors are in brackets. {CAVEATS[name]}\n"
    shown = table[
        [
            column
            for column in ("design", "method", "term")
            if column == "method" or table[column].nunique() > 1
        ]
    ].copy()
    shown["runs"] = table["runs"]
    shown["failed"] = table["failed"]
    for column, label in (("mean", "mean"), ("rmse", "RMSE")):
        shown[label] = _with_error(table[column], table[f"{column}_mc"])
    shown[["true SE", "reported SE", "RMSE of SE"]] = table[["sd", "se", "rmse_se"]]
    shown["coverage"] = _with_error(table["coverage"], table["coverage_mc"])
    shown[["width", "warned"]] = table[["width", "warned"]]
    if name in PUBLISHED:
        paper = table.filter(like="paper_").to_numpy()
        shown["paper: mean, RMSE, true SE, reported SE, coverage"] = [
            "" if pd.isna(row[0]) else ", ".join(f"{value:g}" for value in row) for row in paper
        ]
    return f"{markdown_table(shown, '{:.3f}')}\nMonte Carlo errors are in brackets. {CAVEATS[name]}\n"


# The picture of the coverage experiment.

_SHOWN = ["Krige, naive", "Krige, field", "Min. distance", "ABC", "Krige-GLS", "Posterior"]


@styled
def plot_coverage(table: pd.DataFrame) -> Figure:
    """Draw each method's coverage in each design, with two Monte Carlo errors."""
    designs = list(table["design"].unique())
    figure, (axis,) = new_figure(8, 1.4 + 0.36 * len(designs))
    axis.axvline(95, color=GREY, linewidth=0.8)
    for index, method in enumerate(name for name in _SHOWN if name in set(table["method"])):
        own = table[table["method"] == method]
        rows = np.array([designs.index(name) for name in own["design"]]) + 0.14 * (index - 2.5)
        style = {"fmt": MARKERS[index], "color": [GREY, *COLOURS][index], "markersize": 4.5, "linewidth": 1}
        axis.errorbar(100 * own["coverage"], rows, xerr=200 * own["coverage_mc"], label=method, **style)
    axis.set_yticks(range(len(designs)), designs)
    axis.set_yticks(np.arange(len(designs)) + 0.5, minor=True)
    axis.grid(axis="y", which="minor", alpha=0.4)
    axis.tick_params(axis="y", which="minor", length=0)
    axis.set(ylim=(len(designs) - 0.5, -0.5), xlabel="95% intervals that cover the true slope (%)")
    figure.legend(loc="outside upper center", ncols=3)
    return figure
