"""The stations' readings, checked and cut into periods."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from bayes_misalign.core.errors import DataWarning, IdentificationError, InputError, first_few
from bayes_misalign.core.limits import check_size
from bayes_misalign.data.coordinates import Coordinates, Frame, checked_positions, diameter, is_remote_origin
from bayes_misalign.data.formula import (
    add_variables,
    factors_of,
    model_matrix,
    parse_formula,
    response,
    variables_of,
)
from bayes_misalign.data.projection import independent_columns
from bayes_misalign.data.tables import Table

SINGLE_PERIOD = "all"
_FEWEST_STATIONS = 6


@dataclass(frozen=True, eq=False)
class Block:
    """One period's stations: points (M, d), readings (M,), trend design (M, p), and rows in the table."""

    label: str
    points: np.ndarray
    values: np.ndarray
    trend: np.ndarray
    rows: slice

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def distances(self) -> np.ndarray | None:
        """Pairwise distances, kept only where they are small enough to be worth keeping."""
        return cdist(self.points, self.points) if len(self) <= 2_500 else None

    @cached_property
    def trend_basis(self) -> np.ndarray:
        """An orthonormal basis of the trend."""
        return np.linalg.qr(self.trend)[0]

    def detrend(self, values: np.ndarray) -> np.ndarray:
        """Remove the trend by ordinary least squares."""
        return values - self.trend_basis @ (self.trend_basis.T @ values)

    @cached_property
    def tree(self) -> KDTree:
        """A search tree over the stations."""
        return KDTree(self.points)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


class Stations:
    """Clean readings in a canonical order, so that no result depends on the order of rows."""

    def __init__(
        self, formula: str, table: Table, coordinates: Coordinates, period: str | None, replicates: bool
    ) -> None:
        parsed = parse_formula(formula)
        if len(parsed.left) > 1 or parsed.effects:
            raise InputError(
                f'A field has one variable and no bar, such as "rain ~ elevation"; got {formula!r}. Give '
                "each covariate a field of its own, and periods in period=."
            )
        self.formula, self.coordinates, self.period = formula, coordinates, period
        self.term: str = parsed.left[0].expr
        self.variables = variables_of(parsed.left[0])
        self.trend_factors = factors_of(parsed.terms)
        for name in self.variables:
            table.add_numbers(name)
        add_variables(table, self.trend_factors)
        if period is not None:
            table.add_labels(period)
        table.drop_missing()

        raw, values = checked_positions(table, coordinates), response(table, parsed.left[0])
        codes, labels = table.labels(period) if period else (np.zeros(len(raw), int), [SINGLE_PERIOD])
        self.frame = Frame.around(np.unique(raw, axis=0), coordinates.geographic)
        design = model_matrix(table, parsed.terms, self._coordinate_columns(raw))
        self.trend_spec, self.trend_names = design.model_spec, list(design.columns)
        if "Intercept" not in self.trend_names:
            raise InputError(f"The field's mean needs its intercept: remove the 0 or -1 from {formula!r}.")
        trend = np.asarray(design, dtype=float)

        order = np.lexsort((values, raw[:, 1], raw[:, 0], codes))
        order = self._handle_repeats(table, np.column_stack([codes, raw, values]), order, replicates)
        self.dropped = table.dropped
        self.table: pd.DataFrame = table.frame.iloc[order].reset_index(drop=True)
        self.raw, self.values, codes, trend = raw[order], values[order], codes[order], trend[order]
        points = self.frame.points(self.raw)

        self.blocks: list[Block] = []
        self.unusable: dict[str, str] = {}
        edges = np.searchsorted(codes, np.arange(len(labels) + 1))
        for label, start, stop in zip(labels, edges[:-1], edges[1:], strict=True):
            rows = slice(int(start), int(stop))
            block = Block(label, points[rows], self.values[rows], trend[rows], rows)
            check_size("Fitting a field", "stations in a period", len(block), "Thin the stations.")
            if flaw := self._flaw(block):
                self.unusable[label] = flaw
            else:
                self.blocks.append(block)
        self._check_usable(table)
        self.diameter = diameter(points[~is_remote_origin(self.raw)])

    def _handle_repeats(self, table: Table, keys: np.ndarray, order: np.ndarray, allowed: bool) -> np.ndarray:
        """Drop exact repeats from `order`, and tell replicates from a panel without its period."""
        exact = np.r_[False, (np.diff(keys[order], axis=0) == 0).all(axis=1)]
        if exact.any():
            rows = table.rows(np.isin(np.arange(len(keys)), order[exact]))
            table.log.warn(f"Rows {rows} of {table.name} repeat others exactly and count once.", DataWarning)
        order = order[~exact]
        again = np.r_[False, (np.diff(keys[order, :3], axis=0) == 0).all(axis=1)]
        self.replicated = bool(again.any())
        if self.replicated:
            if self.period is None and again.mean() > 0.25 and not allowed:
                self._refuse_panel(table, keys[order, 1:3], order)
            rows = table.rows(np.isin(np.arange(len(keys)), order[again]))
            message = (
                f"Rows {rows} of {table.name} share a place and period with a different reading. They "
                "are treated as replicates, under a nugget."
            )
            table.log.note(message) if allowed else table.log.warn(message, DataWarning)
        return order

    def _refuse_panel(self, table: Table, places: np.ndarray, order: np.ndarray) -> None:
        source = table.source.iloc[table.frame.index[order]]
        levels = {}
        for index, name in enumerate(source.columns):
            codes, distinct = pd.factorize(source.iloc[:, index].astype(str))
            separates = len(np.unique(np.column_stack([places, codes]), axis=0)) >= 0.98 * len(codes)
            if separates and name not in self.variables and len(distinct) <= len(codes) / 3:
                levels[name] = len(distinct)
        best = min(levels, key=levels.__getitem__, default=None)
        hint = f"period={best!r} (--period {best})" if best else "the period's column in period= (--period)"
        raise InputError(
            f"Many places have several readings in {table.name}, as in a panel of gauges. Give {hint}. "
            "If they are replicates of one period, give replicates=True (--replicates)."
        )

    @staticmethod
    def _flaw(block: Block) -> str | None:
        width = block.trend.shape[1]
        if len(np.unique(block.points, axis=0)) < width + 2:
            return "too few stations"
        centred = np.column_stack([block.trend[:, :1], block.trend[:, 1:] - block.trend[:, 1:].mean(axis=0)])
        if len(independent_columns(centred, 1e-4 * np.linalg.norm(block.trend, axis=0))[0]) < width:
            return "collinear trend terms"
        if np.linalg.norm(block.detrend(block.values)) <= 1e-11 * np.linalg.norm(block.values):
            return "no variation"
        return None

    def _check_usable(self, table: Table) -> None:
        flaws = first_few(
            f"{label}: {flaw}" if self.period else flaw for label, flaw in self.unusable.items()
        )
        if sum(map(len, self.blocks)) < _FEWEST_STATIONS:
            raise IdentificationError(
                f"The field {self.term} cannot be fitted to {table.name} ({flaws or 'too few stations'}). "
                f"It needs at least {_FEWEST_STATIONS} stations whose readings vary."
            )
        if self.unusable:
            table.log.note(f"Periods left out of the field's fit: {flaws}.")

    @property
    def periods(self) -> list[str]:
        """Labels of the usable periods."""
        return [block.label for block in self.blocks]

    def add_site_columns(self, table: Table, period: str | None) -> None:
        """Take what Kriging needs to know of a site, other than its place, into the table."""
        add_variables(table, self.trend_factors, skip=self.coordinates.columns)
        if self.period is not None:
            table.add_labels(period or self.period)
        elif period is not None:
            raise InputError(f"period={period!r} was given, but the field {self.term} was fitted without.")

    def _coordinate_columns(self, raw: np.ndarray) -> dict[str, np.ndarray]:
        """Coordinates as a trend reads them, whatever a table calls them and however it counts longitude."""
        return dict(zip(self.coordinates.columns, self.frame.unwrapped(raw).T, strict=True))

    def site_trend(self, table: Table, raw: np.ndarray) -> np.ndarray:
        """Evaluate the trend's design at the table's rows."""
        if len(self.trend_names) == 1:
            return np.ones((len(table.frame), 1))
        return np.asarray(model_matrix(table, self.trend_spec, self._coordinate_columns(raw)), dtype=float)

    def site_periods(self, table: Table, period: str | None) -> np.ndarray:
        """Match each of the table's rows to its block."""
        if self.period is None:
            return np.zeros(len(table.frame), dtype=int)
        codes, labels = table.labels(period or self.period)
        positions = pd.Index(self.periods).get_indexer(labels)
        if (positions < 0).any():
            flaws = [
                f"{label} ({self.unusable.get(label, 'no stations')})"
                for label, position in zip(labels, positions, strict=True)
                if position < 0
            ]
            raise InputError(
                f"The field {self.term} is unknown in periods {first_few(flaws, 10)} of {table.name} (rows "
                f"{table.rows(positions[codes] < 0)}). Remove those rows or add stations. The field has "
                f"{first_few(self.periods)}."
            )
        return positions[codes]


def typical_spacing(blocks: Sequence[Block]) -> float:
    """The median distance from a station to the nearest other place."""
    gaps = []
    for block in blocks:
        places = np.unique(block.points, axis=0)
        gaps.append(KDTree(places).query(places, k=2)[0][:, 1])
    return float(np.median(np.concatenate(gaps)))
