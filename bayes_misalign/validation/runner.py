"""Running replications: seeded, parallel, resumable, and honest about failures."""

import functools
import hashlib
import warnings
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayes_misalign.core.errors import InputError, MisalignError, MisalignWarning
from bayes_misalign.core.parallel import run_tasks
from bayes_misalign.core.progress import track
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.field.kriged.fitting import fit_field
from bayes_misalign.field.kriged.model import Field
from bayes_misalign.study.study import Study
from bayes_misalign.validation.journal import Journal, Record, Result
from bayes_misalign.validation.methods import Method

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
