"""Pairs of a place and a period, and the sites of each field that they read."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayes_misalign.data.labels import distinct_rows
from bayes_misalign.field.model import Field
from bayes_misalign.field.predictor import Belief
from bayes_misalign.field.sites import Sites
from bayes_misalign.study.features import Atom
from bayes_misalign.study.rows import Rows


@dataclass(frozen=True, eq=False)
class Cells:
    """An entry is one point of one cell.

    Attributes
    ----------
    place, period : ndarray
    average : sparse (cells, entries)
    sites : list of Sites
        By field.
    site_of : dict
        For each atom, each entry's site.
    levels : dict
        For the atoms that meet periods whose gauges all read the same, each entry's value there, or NaN.
        The site of such an entry is a mere placeholder.
    """

    place: np.ndarray
    period: np.ndarray
    average: sparse.csr_array
    sites: list[Sites]
    site_of: dict[Atom, np.ndarray]
    levels: dict[Atom, np.ndarray]

    @classmethod
    def of(
        cls,
        fields: Sequence[Field],
        rows: Rows,
        place: np.ndarray,
        period: np.ndarray,
        versions: Sequence[np.ndarray],
        own: bool = False,
    ) -> "Cells":
        """Find the sites. The trends' `versions` serve where they never change, or as a row's `own`."""
        spread, timeline = rows.support.weights[place], rows.timeline
        cell = np.repeat(np.arange(len(place)), np.diff(spread.indptr))
        within = np.arange(spread.nnz) - spread.indptr[cell]
        sites: list[Sites] = []
        site_of: dict[Atom, np.ndarray] = {}
        for index, (field, trend, given) in enumerate(zip(fields, rows.trends, versions, strict=True)):
            atoms = [atom for atom in timeline.blocks if atom.field == index]
            blocks, points = [], []
            for atom in atoms:
                block = timeline.blocks[atom][period]
                version = given if own and not atom.lag else trend.at(place, block, given)
                points.append(trend.start[version][cell] + within)
                blocks.append(np.where(block < 0, max(block.max(), 0), block)[cell])
            sites.append(
                field.stations.sites(
                    np.concatenate(blocks), trend.raw[trend.point], trend.design, np.concatenate(points)
                )
            )
            site_of |= dict(zip(atoms, np.split(sites[-1].of_row, len(atoms)), strict=True))
        levels = {
            atom: by[period][cell] for atom, by in timeline.levels.items() if np.isfinite(by[period]).any()
        }
        average = sparse.csr_array((spread.data, np.arange(spread.nnz), spread.indptr))
        return cls(place, period, average, sites, site_of, levels)

    @classmethod
    def of_rows(cls, fields: Sequence[Field], rows: Rows) -> tuple["Cells", np.ndarray]:
        """The rows' cells, and each row's. Rows that differ in a trend variable have cells of their own."""
        versions = [trend.of_row for trend in rows.trends]
        first, of_row = distinct_rows(np.column_stack([rows.period, rows.support.of_row, *versions]))
        place, period = rows.support.of_row[first], rows.period[first]
        return cls.of(fields, rows, place, period, [version[first] for version in versions], own=True), of_row

    def __len__(self) -> int:
        return len(self.place)

    def by_period(self) -> list[slice]:
        """The positions of each period that has cells."""
        starts = np.flatnonzero(np.diff(self.period, prepend=-1))
        return list(map(slice, starts, [*starts[1:], len(self)]))

    def read(self, atom: Atom, at_sites: Belief) -> Belief:
        """An atom's law at the entries, from its field's at the sites."""
        belief = at_sites.take(self.site_of[atom])
        return belief.known_at(self.levels[atom]) if atom in self.levels else belief

    def at_entries(self, beliefs: Sequence[Belief]) -> dict[Atom, Belief]:
        """The same for every atom, from each field's law."""
        return {atom: self.read(atom, beliefs[atom.field]) for atom in self.site_of}
