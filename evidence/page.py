"""From the kept results to the page's tables and picture."""

import re
from pathlib import Path

import pandas as pd

from bayes_misalign.replication.replicate import plot_coverage
from evidence.figures import LISTS
from evidence.layout import markdown, rows_of
from evidence.tables import TABLES

_MARKED_TABLE = re.compile(r"<!-- table: (?P<name>[a-z ]+) -->\n\n(\|.*\n)*")


def _draw(name: str, folder: Path) -> str:
    if name in LISTS:
        figures = pd.read_csv(folder / f"{name}.csv", dtype=str)
        return markdown([list(figures), *figures.to_numpy().tolist()])
    table = TABLES[name]
    return table.draw(pd.read_csv(folder / f"{table.experiment}.csv"))


def redrawn(page: str, folder: Path) -> str:
    """The page, with the table under each mark drawn from the results in `folder`."""
    marked = {match["name"] for match in _MARKED_TABLE.finditer(page)}
    if unplaced := (set(TABLES) | set(LISTS)) - marked:
        raise LookupError(f"The page has no mark for {sorted(unplaced)}.")
    return _MARKED_TABLE.sub(
        lambda match: f"<!-- table: {match['name']} -->\n\n{_draw(match['name'], folder)}", page
    )


def draw_coverage(folder: Path, path: Path) -> None:
    """The six panels' table as a picture."""
    results = pd.read_csv(folder / "panels.csv")
    shown = pd.concat([rows_of(results, cell) for cell in TABLES["panels"].runs])
    plot_coverage(shown).savefig(path, dpi=100)
