"""Tables that say which cells they show, so that no other cell is run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import pandas as pd

from evidence.cells import Cell

_FORMATS = {"coverage": ".3g", "joint_coverage": ".3g", "rmse": ".3f", "sd": ".3f", "se": ".3f"}
Show = Callable[[pd.DataFrame], str]


class Table(Protocol):
    """One table of the page."""

    @property
    def experiment(self) -> str:
        """The experiment whose results it shows."""

    @property
    def runs(self) -> dict[Cell, int]:
        """The runs that each of its cells needs."""

    def draw(self, results: pd.DataFrame) -> str:
        """In Markdown."""


def number(measure: str, value: float) -> str:
    """A measure, to the digits that its runs support."""
    return format(value, _FORMATS.get(measure, ".2f"))


def measures(*names: str) -> Show:
    """Show these measures of a cell, for each of its slopes."""
    return lambda rows: ", ".join(number(name, value) for name in names for value in rows[name])


def markdown(lines: Sequence[Sequence[str]]) -> str:
    """A table whose first line is its header."""
    header, *body = (f"| {' | '.join(line)} |\n" for line in lines)
    return "".join([header, "|---" * len(lines[0]) + "|\n", *body])


def rows_of(results: pd.DataFrame, cell: Cell) -> pd.DataFrame:
    """A cell's rows, one for each slope."""
    rows = results[(results["design"] == cell.design) & (results["method"] == cell.method)]
    if rows.empty:
        raise LookupError(f"{cell} has not been run.")
    return rows


@dataclass(frozen=True)
class Row:
    """A design, or one method on it. It leaves the `blank` columns empty."""

    design: str
    label: str = ""
    method: str = "Krige, field"
    runs: int = 200
    blank: tuple[str, ...] = ()


@dataclass(frozen=True)
class Column:
    """What to show of a row's cell; or of another `method`, or `kind` of its design, with other `runs`."""

    header: str
    show: Show
    method: str = ""
    kind: str = ""
    runs: int = 0

    def cell(self, row: Row) -> Cell:
        """Where it meets a row."""
        return Cell(row.design + self.kind, self.method or row.method)


@dataclass(frozen=True)
class Grid:
    """Rows by columns. With `by_term`, each slope of a row gets a line."""

    experiment: str
    corner: str
    rows: Sequence[Row]
    columns: Sequence[Column]
    by_term: bool = False

    @property
    def runs(self) -> dict[Cell, int]:
        """The runs that each of its cells needs."""
        pairs = [(row, own) for row in self.rows for own in self.columns if own.header not in row.blank]
        return {column.cell(row): column.runs or row.runs for row, column in pairs}

    def _line(self, label: str, row: Row, results: pd.DataFrame) -> list[str]:
        texts = [
            "" if column.header in row.blank else column.show(rows_of(results, column.cell(row)))
            for column in self.columns
        ]
        return [label, *texts]

    def draw(self, results: pd.DataFrame) -> str:
        """In Markdown."""
        lines = [[self.corner, *(column.header for column in self.columns)]]
        for row in self.rows:
            label = row.label or row.design
            if not self.by_term:
                lines.append(self._line(label, row, results))
                continue
            for term in rows_of(results, self.columns[0].cell(row))["term"]:
                name = f"{label}: `{term}`" if len(self.rows) > 1 else f"`{term}`"
                lines.append(self._line(name, row, results[results["term"] == term]))
        return markdown(lines)


@dataclass(frozen=True)
class Ranges:
    """For each method, the lowest and highest coverage and width over many designs."""

    experiment: str
    runs: dict[Cell, int]

    def draw(self, results: pd.DataFrame) -> str:
        """In Markdown."""
        lines = [["Method", "Designs", "Runs in each", "Coverage", "Width"]]
        shown = pd.concat([rows_of(results, cell) for cell in self.runs])
        for method, own in shown.groupby("method", sort=False):
            runs = " to ".join(f"{count:,}" for count in sorted({own["runs"].min(), own["runs"].max()}))
            spans = [f"{own[name].min():.2f} to {own[name].max():.2f}" for name in ("coverage", "width")]
            lines.append([str(method), str(len(own)), runs, *spans])
        return markdown(lines)


@dataclass(frozen=True)
class Pairs:
    """An estimator with all its corrections beside the same without one.

    A row holds the correction's description and name, a design and an estimator.
    """

    rows: Sequence[tuple[str, str, str, str]]
    experiment: str = "corrections"

    def _cells(self, left_out: str, design: str, estimator: str) -> list[Cell]:
        return [Cell(design, f"{estimator}, all"), Cell(design, f"{estimator}, no {left_out}")]

    @property
    def runs(self) -> dict[Cell, int]:
        """The runs that each of its cells needs."""
        return {cell: 200 for _, *row in self.rows for cell in self._cells(*row)}

    def draw(self, results: pd.DataFrame) -> str:
        """In Markdown."""
        show = measures("rmse", "median_width", "coverage", "warned")
        lines = [["RMSE, length, coverage, warned", "Design", "Method", "With it", "Without"]]
        for description, left_out, design, estimator in self.rows:
            both = [show(rows_of(results, cell)) for cell in self._cells(left_out, design, estimator)]
            lines.append([description, design, "ABC" if estimator == "abc" else "Min. distance", *both])
        return markdown(lines)
