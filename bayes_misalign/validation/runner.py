"""Running replications: seeded, parallel, resumable, and honest about failures."""

import contextlib
import functools
import hashlib
import json
import os
import re
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, NotRequired, Protocol, TypedDict

import joblib
import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayes_misalign.core.errors import InputError, MisalignError, MisalignWarning, StorageError, warn
from bayes_misalign.core.storage import PathLike, write_atomically
from bayes_misalign.core.work import run_tasks, track
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.field.fitting import fit_field
from bayes_misalign.field.kriged import Field
from bayes_misalign.study.study import Study
from bayes_misalign.validation.methods import Method

# Finished runs, kept so that an experiment can resume.


class Result(TypedDict):
    """One slope of one fit, the warnings that were `said`, and whether the `joint` region covered."""

    term: str
    truth: float
    estimate: float
    se: float
    lower: float
    upper: float
    said: list[str]
    joint: NotRequired[bool]


class Record(TypedDict):
    """One method on one run of a design."""

    design: str
    method: str
    run: int
    results: list[Result]
    failure: NotRequired[str]


class Journal:
    """Finished runs, one line each, so that an interrupted experiment goes on where it stopped.

    Without a folder they are only kept in memory.
    """

    def __init__(
        self, folder: Path | None = None, experiment: str = "", identity: Mapping[str, Any] | None = None
    ) -> None:
        self.path = folder and folder.expanduser() / f"{experiment}.jsonl"
        self.records: dict[tuple[str, str, int], Record] = {}
        if self.path is None:
            return
        self._header = header = json.dumps(dict(identity or {}), sort_keys=True)
        if not self.path.exists() or not self.path.stat().st_size:
            write_atomically(self.path, header + "\n")
        text = self.path.read_text()
        first, *lines = text[: text.rfind("\n") + 1].splitlines() or [""]
        if first != header:
            raise InputError(f"{self.path} holds runs made with {first}, not {header}. Choose another --out.")
        if not text.endswith("\n"):
            # An interruption cut the last line short.
            write_atomically(self.path, "\n".join([first, *lines, ""]))
        self._remember(map(json.loads, lines))

    def _remember(self, records: Any) -> None:
        self.records |= {(item["design"], item["method"], item["run"]): item for item in records}

    def append(self, records: list[Record]) -> None:
        """Add finished runs to the file."""
        if self.path is None:
            return self._remember(records)
        try:
            with open(self.path, "a") as handle:
                # A twin of this run may have finished, and removed the file.
                lines = [self._header] * (not handle.tell())
                handle.write("".join(f"{line}\n" for line in [*lines, *map(json.dumps, records)]))
                handle.flush()
                os.fsync(handle.fileno())
        except OSError as error:
            raise StorageError(
                f"Could not add to {self.path}: {error.strerror}. Earlier runs are kept."
            ) from error
        self._remember(records)


def code_digest() -> str:
    """A fingerprint of our source, and of the numerical libraries' versions."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    versions = " ".join(version(name) for name in ("numpy", "scipy", "pandas"))
    return hashlib.sha256(versions.encode() + b"".join(path.read_bytes() for path in files)).hexdigest()[:12]


@contextlib.contextmanager
def until_finished(folder: PathLike | None, name: str, study: Study, *options: Any) -> Iterator[Journal]:
    """A journal for a check of a user's study, which outlasts only an interruption."""
    if folder is None:
        yield Journal()
        return
    key = joblib.hash([code_digest(), study.fingerprint, repr(options)])
    journal = Journal(Path(folder), f"{name}-runs-{key[:10]}")
    yield journal
    assert journal.path is not None
    journal.path.unlink(missing_ok=True)


# A design's name, a run's number, and the methods still to try.
Pending = tuple[str, int, list[str]]
_RUNS_PER_TASK = 5
# From this many slopes on, their ratios to the truth share one row.
_MANY_SLOPES = 6
# Where chains are short on purpose, these warnings say nothing about the data.
_SHORT_CHAINS = (
    "The effective sample size",
    "The chains disagree",
    "A chain accepted only",
    "One chain gives",
)


class Sample(Protocol):
    """One data set with known slopes."""

    @property
    def truth(self) -> dict[str, float]:
        """The slopes by term."""

    @property
    def relative(self) -> bool:
        """Whether estimates are reported as ratios to the truth."""

    def studies(self, fitter: Callable[..., Field], **options: Any) -> dict[str, Study]:
        """Fit the fields with `fitter`, and join each outcome to them."""


@dataclass(frozen=True)
class Design:
    """A way to draw a data set, and the methods to try on it.

    Designs that name one `stream` share its random numbers. Where that gives them the same readings,
    one fit of the field serves them all.
    """

    name: str
    draw: Callable[[np.random.Generator], Sample]
    methods: Sequence[Method]
    reads_data: bool = False
    stream: str | None = None


@dataclass(frozen=True)
class _Worker:
    designs: Mapping[str, Design]
    seed: int

    def __call__(self, task: list[Pending]) -> list[Record]:
        fields: dict[str, Field] = {}
        with warnings.catch_warnings():
            # They are counted from the results instead.
            warnings.simplefilter("ignore", MisalignWarning)
            return [
                record
                for name, run, names in task
                for record in self._run(self.designs[name], run, names, fields)
            ]

    def _run(self, design: Design, run: int, names: list[str], fields: dict[str, Field]) -> list[Record]:
        rng = np.random.default_rng([self.seed, zlib.crc32((design.stream or design.name).encode()), run])
        sample = design.draw(rng)
        seed = int(rng.integers(2**31))
        records = []
        studies: dict[str, dict[str, Study]] = {}
        for method in (method for method in design.methods if method.name in names):
            record = Record(design=design.name, method=method.name, run=run, results=[])
            try:
                if (key := repr(method.first_stage)) not in studies:
                    studies[key] = sample.studies(
                        functools.partial(_fit_once, fields), **method.first_stage or {}
                    )
                for outcome, study in studies[key].items():
                    prefix = f"{outcome}: " if len(studies[key]) > 1 else ""
                    record["results"] += _rows(method.run(study, seed), method, sample, prefix)
            except (MisalignError, np.linalg.LinAlgError) as error:
                record["results"] = []
                record["failure"] = f"{type(error).__name__}: {error}"
            records.append(record)
        return records


def _fit_once(fields: dict[str, Field], formula: str, table: pd.DataFrame, **options: Any) -> Field:
    """Fit a field, unless one was fitted to the very same readings in the same way."""
    digest = hashlib.sha256(pd.util.hash_pandas_object(table).to_numpy().tobytes()).hexdigest()
    if (key := repr((digest, formula, sorted(options.items())))) not in fields:
        fields[key] = fit_field(formula, table, **options)
    return fields[key]


def _rows(estimate: Estimate, method: Method, sample: Sample, prefix: str) -> list[Result]:
    said = [
        text for text in estimate.warnings if not (method.short_chains and text.startswith(_SHORT_CHAINS))
    ]
    table = estimate.summary(method.level, controls=False)
    rows = []
    names = [prefix + term for term in table.index]
    if not set(names) <= set(sample.truth):
        raise InputError("The terms differ from those that were planted.")
    gaps = table["estimate"].to_numpy() - [sample.truth[name] for name in names]
    together = chdtrc(len(gaps), gaps @ np.linalg.solve(estimate.vcov, gaps)) > 1 - method.level
    for name, values in zip(names, table.to_numpy(), strict=True):
        unit = sample.truth[name] if sample.relative else 1.0
        value, se, *bounds = (values / unit).tolist()
        lower, upper = sorted(bounds)
        term = "each slope" if sample.relative and len(names) >= _MANY_SLOPES else name
        truth = sample.truth[name] / unit
        row = Result(term=term, truth=truth, estimate=value, se=abs(se), lower=lower, upper=upper, said=said)
        if len(names) > 1:
            row["joint"] = bool(together)
        rows.append(row)
    return rows


def run_designs(
    designs: Sequence[Design],
    journal: Journal,
    *,
    runs: int,
    sampler_runs: int,
    seed: int,
    jobs: int = 1,
    scheduler: Any = None,
    progressbar: bool = True,
) -> list[Record]:
    """Do the runs that the journal lacks; return the records of all that were asked for."""
    wanted = []
    step = _RUNS_PER_TASK if runs >= 300 else 1
    batches: dict[tuple[int, str], dict[tuple[str, int], list[str]]] = {}
    for design in designs:
        for method in design.methods:
            for run in range(sampler_runs if method.sampler else runs)[: method.most_runs]:
                wanted.append((design.name, method.name, run))
                if wanted[-1] not in journal.records:
                    batch = batches.setdefault((run // step, design.stream or design.name), {})
                    batch.setdefault((design.name, run), []).append(method.name)
    # Early runs first, so that an interrupted experiment has gone equally far in every design.
    tasks = [[(*key, names) for key, names in batches[batch].items()] for batch in sorted(batches)]
    worker = _Worker({design.name: design for design in designs}, seed)
    # As they finish, so that an interruption loses nothing that was waiting on a slower task.
    finished = run_tasks(worker, tasks, cores=jobs, scheduler=scheduler, ordered=False)
    for records in track(finished, "Runs", len(tasks), progressbar):
        journal.append(records)
    return [journal.records[key] for key in wanted]


# From finished runs to bias and coverage.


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
