"""From finished runs to bias and coverage."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import warn
from bayes_misalign.validation.journal import Record


def warn_of_failures(records: Sequence[Record], where: str) -> None:
    """Say how many fits failed, and why the first did."""
    if failures := [record["failure"] for record in records if "failure" in record]:
        count = f"{len(failures)} of {len(records)}"
        warn(f"{count} fits failed {where}, and count as misses. The first: {failures[0]}")


def summarise(records: Sequence[Record]) -> pd.DataFrame:
    """One row for each design, method and term, with Monte Carlo errors (``*_mc``).

    A failed fit counts as an interval that missed. ``width`` is the median over 3.92 true standard
    deviations, ``rmse_se`` the RMSE of the reported standard error, and ``silent`` the share of runs that
    missed with neither a warning nor an error. ``joint_coverage`` is that of the chi-squared region from
    `vcov`.
    """
    groups: dict[tuple[str, str], list[Record]] = {}
    for record in records:
        groups.setdefault((record["design"], record["method"]), []).append(record)
    rows = []
    for (design, method), group in groups.items():
        head: dict[str, Any] = {
            "design": design,
            "method": method,
            "runs": len(group),
            "failed": sum("failure" in r for r in group),
        }
        results = pd.DataFrame([row for record in group for row in record["results"]])
        if results.empty:
            rows.append(head | {"coverage": 0.0})
            continue
        rows += [
            head | {"term": term} | _performance(own, len(group) * len(own) // (len(group) - head["failed"]))
            for term, own in results.groupby("term", sort=False)
        ]
    columns = "design method term truth runs failed mean median mean_mc rmse rmse_mc sd se median_se rmse_se"
    return pd.DataFrame(rows).reindex(
        columns=[
            *columns.split(),
            "coverage",
            "coverage_mc",
            "median_width",
            "width",
            "warned",
            "silent",
            "joint_coverage",
        ]
    )


def summarise_warnings(records: Sequence[Record]) -> pd.DataFrame:
    """How often each kind of warning, known by its first words, fires when the interval covers and misses."""
    rows = [
        {"design": r["design"], "method": r["method"], "covers": x["lower"] <= x["truth"] <= x["upper"]}
        | dict.fromkeys((re.sub(r"[\d.,]*\d", "#", " ".join(text.split()[:7])) for text in x["said"]), 1.0)
        for r in records
        for x in r["results"]
    ]
    rates = pd.DataFrame(rows).fillna(0.0).groupby(["design", "method", "covers"], sort=False).mean()
    table = rates.rename_axis(columns="warning").stack().unstack("covers").reindex(columns=[True, False])
    table.columns = pd.Index(["when_covering", "when_missing"])
    return table[table.max(axis=1) > 0].reset_index()


def _performance(results: pd.DataFrame, runs: int) -> dict[str, float]:
    truth = results["truth"]
    warned = results["said"].map(bool)
    count = len(results)
    sd = results["estimate"].std()
    squares = (results["estimate"] - truth) ** 2
    covered = (results["lower"] <= truth) & (truth <= results["upper"])
    rmse = np.sqrt(squares.mean())
    coverage = covered.sum() / runs
    width = (results["upper"] - results["lower"]).median()
    return {
        "truth": truth.iloc[0],
        "mean": results["estimate"].mean(),
        "median": results["estimate"].median(),
        "mean_mc": sd / np.sqrt(count),
        "rmse": rmse,
        "rmse_mc": squares.std() / np.sqrt(count) / (2 * rmse),
        "sd": sd,
        "se": results["se"].mean(),
        "median_se": results["se"].median(),
        "rmse_se": np.sqrt(((results["se"] - sd) ** 2).mean()),
        "coverage": coverage,
        "coverage_mc": np.sqrt(coverage * (1 - coverage) / runs),
        "median_width": width,
        "width": width / (3.92 * sd) if sd else np.nan,
        "warned": warned.mean(),
        "silent": (~covered & ~warned).sum() / runs,
        "joint_coverage": results["joint"].sum() / runs if "joint" in results else np.nan,
    }
