"""From fields to regressors: each feature's expectation at the rows, and under other periods' readings."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bayes_misalign.field.model import Field
from bayes_misalign.field.predictor import Belief
from bayes_misalign.field.sites import Sites, sum_by
from bayes_misalign.study.cells import Cells
from bayes_misalign.study.expectation import expect
from bayes_misalign.study.features import Atom
from bayes_misalign.study.rows import Rows
from bayes_misalign.study.terms import Terms
from bayes_misalign.study.timeline import Clock

# A secant this many standard deviations each way gives a threshold about its true variance.
_SECANT = 0.75


class Imputation:
    """The features' expectations given the readings. Lags, functions, areas and calibration end here.

    Attributes
    ----------
    cells : Cells
        The rows' distinct places and periods, sorted by period.
    of_row : ndarray
        Each row's cell.
    periods : ndarray
        The periods whose weather can stand in for each other's.
    """

    def __init__(self, fields: Sequence[Field], terms: Terms, rows: Rows) -> None:
        self.fields, self.features, self.evaluator = fields, terms.features, terms.evaluator
        self.support, self.timeline, self._rows = rows.support, rows.timeline, rows
        self.cells, self.of_row = Cells.of_rows(fields, rows)
        self.periods = np.flatnonzero(rows.timeline.complete)
        self.curved_fields = {atom.field for own in self.features if not own.affine for atom in own.atoms}
        self.linear = not self.curved_fields
        self.mixing = np.eye(len(self.features))
        # Shared with calibrated copies.
        self._kept: dict[str, Any] = {}

    @property
    def obstacle(self) -> str | None:
        """What keeps the terms from being fields as they are, at points; None if nothing does."""
        for feature in self.features:
            if not feature.plain:
                term = self.fields[feature.atoms[0].field].term
                return f"takes {term} only as it is, alone or times columns, not {feature.name}"
        if self.cells.levels:
            return "takes no periods in which every gauge reads the same"
        return None if self.support.pointlike else "takes outcomes at points, not areas or displaced sites"

    def mixed(self, mixing: np.ndarray) -> "Imputation":
        """The same, with each feature's variation replaced by a combination of all."""
        other = copy.copy(self)
        other.mixing = mixing
        return other

    def _beliefs(self, cells: Cells) -> list[Belief]:
        return [
            field.belief(sites) if index in self.curved_fields else Belief.certain(field.krige(sites))
            for index, (field, sites) in enumerate(zip(self.fields, cells.sites, strict=True))
        ]

    def _expected(self, cells: Cells, beliefs: Sequence[Belief]) -> np.ndarray:
        return cells.average @ self.features_at(cells.at_entries(beliefs))

    def features_at(self, laws: Mapping[Atom, Belief]) -> np.ndarray:
        """The features' expectations in columns, under each atom's law at some points."""
        return np.column_stack(
            [expect(feature.tree, laws.__getitem__, self.evaluator) for feature in self.features]
        )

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
        """Every place in each of `periods`."""
        if "cells" not in self._kept:
            place = np.tile(np.arange(len(self.support)), len(self.periods))
            period = np.repeat(self.periods, len(self.support))
            whole = np.array_equal(self.cells.place, place) and np.array_equal(self.cells.period, period)
            usual = [trend.usual[place] for trend in self._rows.trends]
            self._kept["cells"] = (
                self.cells if whole else Cells.of(self.fields, self._rows, place, period, usual)
            )
        return self._kept["cells"]

    def _panels(self) -> list[np.ndarray]:
        """The plain values everywhere, centred and split by clock. Slower clocks take their part first."""
        cells = self._everywhere()
        values = self.plain_values if cells is self.cells else self._expected(cells, self._beliefs(cells))
        values = values.reshape(len(self.periods), len(self.support), -1)
        rest, panels = values - values.mean(axis=0), []
        for clock in reversed(self.timeline.clocks):
            times, tick = clock.ticks(self.periods)
            reads = [any(atom.field in clock.fields for atom in feature.atoms) for feature in self.features]
            own = sum_by(tick, rest, len(times)) / np.bincount(tick)[:, None, None] * reads
            rest = rest - own[tick]
            panels.append(np.swapaxes(own, 0, 1))
        return panels[::-1]

    def panel(self, clock: Clock) -> np.ndarray:
        """How each place's values move with the weather of a clock's periods: (places, periods, features)."""
        if "panels" not in self._kept:
            self._kept["panels"] = self._panels()
        return self._kept["panels"][self.timeline.clocks.index(clock)] @ self.mixing.T

    @cached_property
    def jacobians(self) -> list[sparse.csr_array]:
        """By field, how the plain values move with the Kriging means: (cells x features, sites)."""
        cells, count = self.cells, len(self.features)
        beliefs, cell = self._beliefs(cells), np.repeat(np.arange(len(cells)), np.diff(cells.average.indptr))
        at_entries = cells.at_entries(beliefs)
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
                    (up - down) / (2 * step) * cells.average.data * np.isnan(cells.levels.get(atom, np.nan)),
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
