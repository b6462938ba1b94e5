"""From fields to regressors: each feature's expectation at the rows, and under other periods' readings."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bayes_misalign.data.expressions import Evaluator
from bayes_misalign.data.labels import distinct_rows
from bayes_misalign.field.model import Field
from bayes_misalign.field.predictor import Belief
from bayes_misalign.field.sites import Sites
from bayes_misalign.study.expectation import expect
from bayes_misalign.study.features import Atom, Feature
from bayes_misalign.study.support import Support
from bayes_misalign.study.timeline import Timeline

# A secant this many standard deviations each way gives a threshold about its true variance.
_SECANT = 0.75


@dataclass(frozen=True, eq=False)
class Cells:
    """Pairs of a unit and a period, and the fields' sites that they read.

    Attributes
    ----------
    unit, period : ndarray
    average : sparse (cells, entries)
        An entry is one point of one cell.
    sites : list of Sites
        By field.
    site_of : dict
        For each atom, each entry's site.
    """

    unit: np.ndarray
    period: np.ndarray
    average: sparse.csr_array
    sites: list[Sites]
    site_of: dict[Atom, np.ndarray]

    @classmethod
    def of(
        cls,
        unit: np.ndarray,
        period: np.ndarray,
        fields: Sequence[Field],
        support: Support,
        timeline: Timeline,
    ) -> "Cells":
        """Find the sites."""
        spread, sites = support.weights[unit], []
        site_of: dict[Atom, np.ndarray] = {}
        when = np.repeat(period, np.diff(spread.indptr))
        for index, field in enumerate(fields):
            atoms = [atom for atom in timeline.blocks if atom.field == index]
            blocks = np.concatenate([timeline.blocks[atom][when] for atom in atoms])
            sites.append(
                field.stations.sites(
                    blocks, support.raw, support.trends[index], np.tile(spread.indices, len(atoms))
                )
            )
            site_of |= dict(zip(atoms, np.split(sites[-1].of_row, len(atoms)), strict=True))
        return cls(
            unit,
            period,
            sparse.csr_array((spread.data, np.arange(spread.nnz), spread.indptr)),
            sites,
            site_of,
        )

    def __len__(self) -> int:
        return len(self.unit)

    def by_period(self) -> list[slice]:
        """The positions of each period that has cells."""
        starts = np.flatnonzero(np.diff(self.period, prepend=-1))
        return list(map(slice, starts, [*starts[1:], len(self)]))


class Imputation:
    """The features' expectations given the readings. Lags, functions, areas and calibration end here.

    Attributes
    ----------
    cells : Cells
        The rows' distinct units and periods, sorted by period.
    of_row : ndarray
        Each row's cell.
    """

    def __init__(
        self,
        fields: Sequence[Field],
        features: Sequence[Feature],
        evaluator: Evaluator,
        support: Support,
        timeline: Timeline,
        period_of_row: np.ndarray,
    ) -> None:
        self.fields, self.features, self.evaluator = fields, features, evaluator
        self.support, self.timeline = support, timeline
        first, self.of_row = distinct_rows(np.column_stack([period_of_row, support.of_row]))
        self.cells = Cells.of(support.of_row[first], period_of_row[first], fields, support, timeline)
        self.linear = all(feature.affine for feature in features)
        self.mixing = np.eye(len(features))
        # Shared with calibrated copies.
        self._kept: dict[str, Any] = {}

    def mixed(self, mixing: np.ndarray) -> "Imputation":
        """The same, with each feature's variation replaced by a combination of all."""
        other = copy.copy(self)
        other.mixing = mixing
        return other

    def _beliefs(self, cells: Cells) -> list[Belief]:
        curved = {atom.field for feature in self.features if not feature.affine for atom in feature.atoms}
        return [
            field.belief(sites) if index in curved else Belief.certain(field.krige(sites))
            for index, (field, sites) in enumerate(zip(self.fields, cells.sites, strict=True))
        ]

    def _expected(self, cells: Cells, beliefs: Sequence[Belief]) -> np.ndarray:
        at_entries = {atom: beliefs[atom.field].take(sites) for atom, sites in cells.site_of.items()}
        columns = [expect(feature.tree, at_entries.__getitem__, self.evaluator) for feature in self.features]
        return cells.average @ np.column_stack(columns)

    @cached_property
    def plain_values(self) -> np.ndarray:
        """The expectations, (cells, features), before any calibration."""
        return self._expected(self.cells, self._beliefs(self.cells))

    @property
    def values(self) -> np.ndarray:
        """The regressors' values, (cells, features)."""
        plain = self.plain_values
        return plain + (plain - plain.mean(axis=0)) @ (self.mixing - np.eye(len(self.mixing))).T

    def plugged_in(self, impute: Callable[[Field, Sites], np.ndarray]) -> np.ndarray:
        """The features at values that are imputed some other way and taken as true."""
        pairs = zip(self.fields, self.cells.sites, strict=True)
        return self._expected(self.cells, [Belief.certain(impute(field, sites)) for field, sites in pairs])

    def _everywhere(self) -> Cells:
        """Every unit in every complete period."""
        if "cells" not in self._kept:
            periods, units = np.flatnonzero(self.timeline.complete), len(self.support.place)
            every = np.tile(np.arange(units), len(periods)), np.repeat(periods, units)
            whole = len(self.cells) == len(every[0])
            self._kept["cells"] = (
                self.cells if whole else Cells.of(*every, self.fields, self.support, self.timeline)
            )
        return self._kept["cells"]

    def panel(self) -> np.ndarray:
        """Every unit's values under each complete period's readings, centred: (units, periods, features)."""
        if "panel" not in self._kept:
            cells = self._everywhere()
            values = self.plain_values if cells is self.cells else self._expected(cells, self._beliefs(cells))
            values = values.reshape(-1, len(self.support.place), len(self.features))
            self._kept["panel"] = np.swapaxes(values - values.mean(axis=0), 0, 1)
        return self._kept["panel"] @ self.mixing.T

    def period_means(self, field: int) -> np.ndarray:
        """Each unit's Kriged value of a field, averaged over the periods."""
        cells = self._everywhere()
        site = next(sites for atom, sites in cells.site_of.items() if atom.field == field)
        values = cells.average @ self.fields[field].krige(cells.sites[field])[site]
        return values.reshape(-1, len(self.support.place)).mean(axis=0)

    @cached_property
    def jacobians(self) -> list[sparse.csr_array]:
        """By field, how the plain values move with the Kriging means: (cells x features, sites)."""
        cells, count = self.cells, len(self.features)
        beliefs, cell = self._beliefs(cells), np.repeat(np.arange(len(cells)), np.diff(cells.average.indptr))
        at_entries = {atom: beliefs[atom.field].take(sites) for atom, sites in cells.site_of.items()}
        found = [sparse.csr_array((len(cells) * count, len(sites))) for sites in cells.sites]
        for index, feature in enumerate(self.features):
            for atom in feature.atoms:
                blocks, own = self.fields[atom.field].blocks, at_entries[atom]
                step = _SECANT * np.concatenate([block.detrend(block.values) for block in blocks]).std()
                up, down = (
                    expect(
                        feature.tree,
                        (at_entries | {atom: own._replace(mean=own.mean + move)}).__getitem__,
                        self.evaluator,
                    )
                    for move in (step, -step)
                )
                entries = (
                    (up - down) / (2 * step) * cells.average.data,
                    (cell * count + index, cells.site_of[atom]),
                )
                found[atom.field] += sparse.csr_array(entries, shape=found[atom.field].shape)
        return found

    def site_loads(self, loads: np.ndarray) -> list[np.ndarray]:
        """Turn weights on the values, (cells, features, columns), into weights on each field's means."""
        plain = (self.mixing.T @ loads).reshape(-1, loads.shape[2])
        return [jacobian.T @ plain for jacobian in self.jacobians]

    def row_sites(self, field: int) -> Sites:
        """A field's sites, with each row pointing at the first that it reads."""
        atom = min(
            (atom for atom in self.cells.site_of if atom.field == field), key=lambda atom: abs(atom.lag)
        )
        entries = self.cells.average.indptr[:-1][self.of_row]
        return replace(self.cells.sites[field], of_row=self.cells.site_of[atom][entries])
