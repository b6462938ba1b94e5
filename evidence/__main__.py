"""Regenerate every table and figure of docs/evidence.md.

    python -m evidence --data FOLDER --jobs 2

A cell whose first runs still give what they gave is kept; to redo all, empty docs/evidence first.
An interrupted run goes on where it stopped.
"""

import argparse
import time
import warnings
from pathlib import Path

from bayes_misalign.core.errors import MisalignWarning
from bayes_misalign.core.storage import write_atomically
from bayes_misalign.replication.catalogue import experiment
from bayes_misalign.replication.replicate import data_digest
from bayes_misalign.validation.runner import Design, Journal, code_digest
from evidence import corrections, figures, page
from evidence.cells import Experiment
from evidence.tables import TABLES, runs_by_experiment

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "docs" / "evidence"
PAGE = ROOT / "docs" / "evidence.md"


def designs_of(name: str, data: Path) -> list[Design]:
    """An experiment's designs, on the real data that it needs."""
    if name == "corrections":
        return corrections.designs(data)
    return experiment(name, {"panels": data, "halves": data, "rivers": data / "rivers/rivers.csv"}.get(name))


def bring_up_to_date(own: Experiment) -> None:
    """Redo the cells that moved. Each stream's are kept as it ends."""
    for stream, cells in own.by_stream().items():
        start = time.monotonic()
        if moved := own.moved(cells):
            own.redo(moved)
        minutes = (time.monotonic() - start) / 60
        print(
            f"{own.name}, {stream}: {len(moved)} of {len(cells)} cells redone in {minutes:.1f} min",
            flush=True,
        )


def main() -> None:
    """Run what is asked for, then draw the page."""
    names = [*TABLES, *figures.LISTS]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, help="the real data's folder")
    parser.add_argument("--only", nargs="*", choices=names, default=names, help="tables to bring up to date")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--out", type=Path, default=ROOT / "replication", help="folder for finished runs")
    given = parser.parse_args()
    warnings.simplefilter("ignore", MisalignWarning)
    version = f"{code_digest()}-{data_digest(given.data)}"
    for name, runs in runs_by_experiment(own for own in given.only if own in TABLES).items():
        journal = Journal(given.out, f"{name}-{version}")
        bring_up_to_date(Experiment(name, designs_of(name, given.data), runs, RESULTS, journal, given.jobs))
    for name in (own for own in given.only if own in figures.LISTS):
        write_atomically(RESULTS / f"{name}.csv", figures.measure(name, given.data).to_csv(index=False))
    write_atomically(PAGE, page.redrawn(PAGE.read_text(encoding="utf-8"), RESULTS))
    page.draw_coverage(RESULTS, ROOT / "docs" / "coverage.png")


if __name__ == "__main__":
    main()
