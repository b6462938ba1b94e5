"""A cell is one method on one design. Its summary is kept in docs/evidence, and redone when it moves."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_misalign.core.storage import write_atomically
from bayes_misalign.validation.halves import summarise_halves
from bayes_misalign.validation.runner import (
    Design,
    Journal,
    Record,
    run_designs,
    summarise,
    summarise_warnings,
)

SEED = 1
_FIRST_RUNS = 2
# In standard errors, summed over those runs: far more than rounding, and far less than a table shows.
_UNMOVED = 0.02
_KEY = ["design", "method"]


class Cell(NamedTuple):
    """One method on one design."""

    design: str
    method: str


def checksum(records: Iterable[Record]) -> float:
    """A number that moves with a cell's first estimates, errors, bounds, warnings and failures."""
    total = 0.0
    for record in (own for own in records if own["run"] < _FIRST_RUNS):
        total += "failure" in record
        for row in record["results"]:
            values = np.array([row["estimate"], row["lower"], row["upper"]]) / row["se"]
            reach = values[2] - values[1]
            parts = np.array([*values, reach, np.log(row["se"]), len(row["said"])])
            total += np.nan_to_num(parts, posinf=1, neginf=-2).sum()
    return total


@dataclass(frozen=True)
class Store:
    """A CSV file with some rows for each cell."""

    path: Path

    def read(self) -> pd.DataFrame:
        """All rows."""
        return pd.read_csv(self.path) if self.path.exists() else pd.DataFrame(columns=_KEY)

    def put(self, cells: Iterable[Cell], rows: pd.DataFrame) -> None:
        """Replace the rows of these cells."""
        kept = self.read()
        kept = kept[~pd.MultiIndex.from_frame(kept[_KEY]).isin(list(cells))]
        table = pd.concat([kept, rows]) if len(kept) else rows
        table = table.sort_values(_KEY, kind="stable")
        write_atomically(self.path, table.to_csv(index=False, float_format="%.7g"))


@dataclass(frozen=True)
class Experiment:
    """Designs, how many runs each wanted cell gets, and the folder that keeps their summaries."""

    name: str
    designs: Sequence[Design]
    runs: Mapping[Cell, int]
    folder: Path
    journal: Journal
    jobs: int = 1

    def _run(self, runs: Mapping[Cell, int]) -> dict[Cell, list[Record]]:
        chosen = []
        for design in self.designs:
            counts = {own.name: runs.get(Cell(design.name, own.name), 0) for own in design.methods}
            methods = [replace(own, most_runs=counts[own.name]) for own in design.methods]
            chosen.append(replace(design, methods=methods))
        most = max(runs.values())
        found: dict[Cell, list[Record]] = {cell: [] for cell in runs}
        for record in run_designs(
            chosen, self.journal, runs=most, sampler_runs=most, seed=SEED, jobs=self.jobs
        ):
            found[Cell(record["design"], record["method"])].append(record)
        if unknown := [cell for cell, records in found.items() if not records]:
            raise LookupError(f"{self.name} has no such cells: {unknown}")
        return found

    def moved(self, cells: Sequence[Cell]) -> list[Cell]:
        """Those that are not kept with their runs, or whose first runs no longer give what they gave."""
        kept = Store(self.folder / f"{self.name}.csv").read().reindex(columns=[*_KEY, "runs", "checksum"])
        stored = {Cell(design, method): rest for design, method, *rest in kept.itertuples(index=False)}
        first = self._run({cell: min(self.runs[cell], _FIRST_RUNS) for cell in cells})

        def holds(cell: Cell) -> bool:
            runs, before = stored.get(cell, (0, np.nan))
            return runs == self.runs[cell] and abs(checksum(first[cell]) - before) < _UNMOVED

        return [cell for cell in cells if not holds(cell)]

    def redo(self, cells: Sequence[Cell]) -> None:
        """Run cells whole, and keep their summaries."""
        found = self._run({cell: self.runs[cell] for cell in cells})
        records = [record for own in found.values() for record in own]
        if self.name == "halves":
            table = summarise_halves(records).rename(columns={"splits": "runs"})
        else:
            table = summarise(records)
            Store(self.folder / "warnings.csv").put(cells, summarise_warnings(records))
        table["checksum"] = [checksum(found[Cell(*key)]) for key in table[_KEY].to_numpy()]
        Store(self.folder / f"{self.name}.csv").put(cells, table)

    def by_stream(self) -> dict[str, list[Cell]]:
        """The cells in groups that share their random numbers, and so their fields' fits."""
        streams = {design.name: design.stream or design.name for design in self.designs}
        groups: dict[str, list[Cell]] = {}
        for cell in self.runs:
            groups.setdefault(streams[cell.design], []).append(cell)
        return groups
