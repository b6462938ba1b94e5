"""What any field is: its protocol, where and when it is known, and its scale."""

import ast
import hashlib
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

import numpy as np
import pandas as pd

from bayes_misalign.core.arrays import distinct_rows, sum_by
from bayes_misalign.core.errors import InputError, Log, first_few
from bayes_misalign.core.options import check_choice
from bayes_misalign.data.formula.design import Design, response
from bayes_misalign.data.formula.expressions import (
    Evaluator,
    Restored,
    filled,
    function_of,
    literal,
    names_in,
    operands,
    written_out,
)
from bayes_misalign.data.formula.parser import Factor
from bayes_misalign.data.periods import Calendar
from bayes_misalign.data.places import Coordinates, Frame
from bayes_misalign.data.table import Columns, Table, column_names

# The distinct places and periods at which a field is wanted.


def _distinct_entries(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A matrix as values and positions. Symmetry halves the values, and a grid leaves very few."""
    index, values = pd.factorize(matrix.ravel())
    return values, index.reshape(matrix.shape)


class SharedDistances:
    """Distances within each of several sets of points. Where the sets overlap, each pair is kept once."""

    def __init__(
        self, sets: Sequence[np.ndarray], measure: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> None:
        first, position = distinct_rows(every := np.vstack(sets))
        self.shared = 2 * len(first) ** 2 < sum(len(points) ** 2 for points in sets)
        self.positions = np.split(position, np.cumsum([len(points) for points in sets])[:-1])
        matrices = (measure(points, points) for points in ([every[first]] if self.shared else sets))
        self._distinct = list(map(_distinct_entries, matrices))

    def apply(self, function: Callable[[np.ndarray], np.ndarray]) -> Iterator[np.ndarray]:
        """Yield an elementwise function of the distances for each set, as a matrix of its own."""
        matrices = (function(values).take(index) for values, index in self._distinct)
        if not self.shared:
            return matrices
        whole = next(matrices)
        return (whole.take(at, axis=0).take(at, axis=1) for at in self.positions)


@dataclass(frozen=True, eq=False)
class Sites:
    """Distinct sites, sorted by period, so that each is Kriged once.

    Attributes
    ----------
    period, raw, points, trend : ndarray
        Each site's period, coordinates as given, point in the field's frame, and trend design.
    shared : ndarray
        The trend's columns whose coefficients all periods share, from the stations' mean.
    of_row : ndarray
        The site of each row that was asked for.
    """

    period: np.ndarray
    raw: np.ndarray
    points: np.ndarray
    trend: np.ndarray
    shared: np.ndarray
    of_row: np.ndarray

    def __len__(self) -> int:
        return len(self.period)

    def part(self, at: slice) -> "Sites":
        """Some of the sites."""
        period = self.period[at]
        return Sites(
            period, self.raw[at], self.points[at], self.trend[at], self.shared[at], np.arange(len(period))
        )

    def by_period(self) -> Iterator[tuple[int, slice]]:
        """Yield each period that has sites, with their positions."""
        starts = np.flatnonzero(np.diff(self.period, prepend=-1))
        for period, start, stop in zip(self.period[starts], starts, [*starts[1:], len(self)], strict=True):
            yield int(period), slice(int(start), int(stop))

    @property
    def largest_period(self) -> int:
        """The most sites in one period."""
        return int(np.bincount(self.period).max())

    @cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct points, whatever the period, and each site's position among them."""
        first, place = distinct_rows(self.raw)
        return self.points[first], place

    @cached_property
    def fingerprint(self) -> bytes:
        """A digest of all that Kriging depends on."""
        return hashlib.sha1(
            b"".join(part.tobytes() for part in (self.period, self.points, self.trend, self.shared))
        ).digest()


def compact_parts(points: np.ndarray, most: float) -> list[np.ndarray]:
    """Halve a map across its longer side, until no part has more than `most` of its points."""
    if len(points) <= most or not np.ptp(points, axis=0).any():
        return [np.arange(len(points))]
    along = points[:, np.ptp(points, axis=0).argmax()]
    near = along < np.median(along) if along.min() < np.median(along) else along == along.min()
    halves = np.flatnonzero(near), np.flatnonzero(~near)
    return [half[tile] for half in halves for tile in compact_parts(points[half], most)]


# A field's transform: from its readings to the scale on which it is Gaussian, and back.

_INVERSES = {
    "I": "x",
    "log": "exp(x)",
    "log2": "2 ** x",
    "log10": "10 ** x",
    "log1p": "exp(x) - 1",
    "exp": "log(x)",
    "sqrt": "maximum(x, 0) ** 2",
    "logit": "1 / (1 + exp(-x))",
    "arcsinh": "(exp(x) - exp(-x)) / 2",
}
# By operator, with the variable on the left and then on the right.
_UNDO = {
    ast.Add: ("x - c", "x - c"),
    ast.Sub: ("x + c", "c - x"),
    ast.Mult: ("x / c", "x / c"),
    ast.Div: ("x * c", "c / x"),
    ast.Pow: ("maximum(x, 0) ** (1 / c)", "log(x) / log(c)"),
}


def _inverse(tree: ast.expr, value: ast.expr) -> ast.expr | None:
    """The variable in terms of `value`, which is `tree`, if it occurs once under known functions."""
    if isinstance(tree, ast.Name):
        return value
    parts = operands(tree)
    varying = [part for part in parts if names_in(part)]
    if len(varying) != 1:
        return None
    if isinstance(tree, ast.BinOp) and type(tree.op) in _UNDO:
        side = parts.index(varying[0])
        return _inverse(varying[0], filled(_UNDO[type(tree.op)][side], x=value, c=parts[1 - side]))
    if function_of(tree) in ("center", "scale"):
        centre, unit = (ast.Constant(literal(part)) for part in parts[1:])
        return _inverse(varying[0], filled("x * unit + centre", x=value, unit=unit, centre=centre))
    negated = isinstance(getattr(tree, "op", None), ast.USub)
    template = "-x" if negated else _INVERSES.get(str(function_of(tree)))
    return None if template is None else _inverse(varying[0], filled(template, x=value))


@dataclass(frozen=True, eq=False)
class Transform:
    """The left side of a field's formula, fitted once.

    Attributes
    ----------
    tree : ast.expr
        With any centre and scale written out.
    variable : str or None
        The one column that it reads, if there is only one.
    pairs : (2, distinct readings)
        The field's values in rising order, and that column's.
    """

    tree: ast.expr
    variable: str | None
    pairs: np.ndarray

    @classmethod
    def fit(cls, factor: Factor, table: Table) -> tuple["Transform", np.ndarray]:
        """The transform, and its values at the table's rows."""
        evaluator = Evaluator()
        values = response(table, factor, evaluator)
        variable = factor.variables[0] if len(factor.variables) == 1 else None
        distinct, first = np.unique(values, return_index=True)
        readings = distinct if variable is None else table.frame[variable].to_numpy()[first]
        return cls(written_out(factor.tree, evaluator), variable, np.array([distinct, readings])), values

    def __call__(self, readings: np.ndarray) -> np.ndarray:
        """From values of the variable to the field's scale."""
        return Evaluator().numbers(self.tree, lambda _: readings)

    def undone(self, value: ast.expr) -> ast.expr | None:
        """The variable in terms of the field's `value`; None if it cannot be had."""
        inverse = _inverse(self.tree, value)
        return inverse if inverse is None or inverse is value else Restored.of(inverse, value, self.pairs)


# Which of a trend's columns change over time, and which have one coefficient for all periods.

Sharing: TypeAlias = bool | Literal["auto"] | str | Sequence[str]
# A surveyor's correction of a gauge's height is no change.
LEAST_CHANGE = 1e-3


def _reading(design: Design, names: Collection[str]) -> np.ndarray:
    """Which columns read any of these variables."""
    return np.array(
        [any(name in names for factor, _ in own.parts for name in factor.variables) for own in design.columns]
    )


@dataclass(frozen=True, eq=False)
class TrendColumns:
    """Masks over the design's columns, and the stations' mean of the shared ones."""

    changing: np.ndarray
    shared: np.ndarray
    centre: np.ndarray

    @classmethod
    def of(
        cls,
        design: Design,
        values: np.ndarray,
        gauge: np.ndarray,
        periods: int,
        timed: Collection[str],
        sharing: Sharing,
    ) -> "TrendColumns":
        """From the design's `values` at the readings. The `timed` variables are known to change."""
        variables = sorted({name for factor in design.factors for name in factor.variables})
        means = sum_by(gauge, values, gauge.max() + 1) / np.bincount(gauge)[:, None]
        moves = (values - means[gauge]).var(axis=0) > LEAST_CHANGE * values.var(axis=0)
        changing = ((moves & (np.ptp(values, axis=0) > 0)) | _reading(design, timed)) & (periods > 1)
        if isinstance(sharing, bool | np.bool_):
            names = variables if sharing else []
        elif isinstance(sharing, str):
            names = [] if sharing == "auto" else [sharing]
        elif isinstance(sharing, list | tuple):
            names = list(sharing)
        else:
            raise InputError(f'shared_trend is "auto", True, False or names of variables, not {sharing!r}.')
        for name in names:
            check_choice("variable of the trend", name, variables)
        never = isinstance(sharing, bool | np.bool_) and not sharing
        shared = (changing | _reading(design, names)) & (periods > 1 and not never)
        return cls(changing, shared, values[:, shared].mean(axis=0))

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows of the design as each period's own columns, and the shared ones from their centre."""
        if not self.shared.any():
            return values, values[:, :0]
        return np.ascontiguousarray(values[:, ~self.shared]), values[:, self.shared] - self.centre

    def joined(self, own: np.ndarray, shared: np.ndarray) -> np.ndarray:
        """Undo `split`."""
        values = np.empty((len(own), len(self.shared)))
        values[:, ~self.shared] = own
        values[:, self.shared] = shared + self.centre
        return values


# Where and when a field is known, and under which names.

SINGLE_PERIOD = "all"


class Domain:
    """What every kind of field tells a study about itself, before any value is asked for.

    Attributes
    ----------
    term, factor, variables, transform
        What stands left of its formula, the columns in that, and the map from them to its scale.
    coordinates, frame, diameter
        How places are given, their map to points in which distance is Euclidean, and its size there.
    landmarks : (places, 2)
        Coordinates that outline its region.
    period, period_columns, calendar
        The name of its periods, or None; their columns; and all that it has a record of.
    periods : list of str
        The labels of those in which it varies. `Sites` count periods among these.
    unusable : dict
        Why it does not in the others, by label.
    columns : TrendColumns
    """

    term: str
    factor: Factor
    variables: list[str]
    transform: Transform
    coordinates: Coordinates
    frame: Frame
    diameter: float
    landmarks: np.ndarray
    period: str | None
    period_columns: list[str]
    calendar: Calendar
    periods: list[str]
    unusable: dict[str, str]
    columns: TrendColumns
    # For messages: why a period is lacking, and what would supply it.
    unknown = "no stations"
    remedy = "add stations"
    # By period of the calendar, with a last entry for the times that it lacks.
    _block_of: np.ndarray
    _levels: np.ndarray

    @property
    def trend_variables(self) -> list[str]:
        """The columns that the trend reads, other than the coordinates."""
        return []

    @property
    def trend_changes(self) -> bool:
        """Whether some trend variable changes over time at the gauges, as a satellite's value does."""
        return bool(self.columns.changing.any())

    def site_trend(self, table: Table, raw: np.ndarray) -> np.ndarray:
        """Evaluate the trend's design at the table's rows."""
        return np.ones((len(raw), 1))

    def add_site_columns(self, table: Table, period: Columns | None, grids: Collection[str] = ()) -> None:
        """Take what is needed of a site, other than its place and `grids`, into the table."""
        for name in self.site_period_columns(period):
            table.add_labels(name)

    def read_at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At times of the calendar: the block, or -1; and the value that all gauges read, or NaN."""
        return self.at_positions(self.calendar.position(times))

    def at_positions(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same at its positions."""
        return self._block_of[position], self._levels[position]

    @property
    def positions(self) -> np.ndarray:
        """Where each of `periods` is on the calendar."""
        usable = np.flatnonzero(self._block_of >= 0)
        return usable[np.argsort(self._block_of[usable])]

    def knows(self, times: np.ndarray) -> np.ndarray:
        """Whether the field can be had at these times."""
        block, level = self.read_at(times)
        return (block >= 0) | np.isfinite(level)

    def site_period_columns(self, period: Columns | None) -> list[str]:
        """The columns that hold another table's periods."""
        if period is not None and self.period is None:
            raise InputError(f"period={period!r} was given, but the field {self.term} was fitted without.")
        return column_names("period", period) or self.period_columns

    def site_calendar(
        self, table: Table, period: Columns | None, frequency: str | None = None
    ) -> tuple[np.ndarray, Calendar]:
        """Another table's periods, and each of its rows' position among them."""
        if not (columns := self.site_period_columns(period)):
            return np.zeros(len(table), dtype=int), self.calendar
        codes, labels = table.labels(columns)
        floats = table.has(columns[0]) and table.source[table.spelling(columns[0])].dtype.kind == "f"
        if floats and (lost := [label for label in labels if "." in label and f"{label}0" in self.periods]):
            raise InputError(
                f"Column {columns[0]!r} of {table.name} holds numbers, so {lost[0]} may be the stations' "
                f"{lost[0]} or their {lost[0]}0. Read it as text."
            )
        return codes, Calendar.of(labels, columns, frequency, like=self.calendar)

    def unknown_periods(
        self, table: Table, own: Calendar, unknown: np.ndarray, codes: np.ndarray
    ) -> InputError:
        """The error for periods that the field lacks; `codes` give each row's among the table's `own`."""
        ours = np.append(self.calendar.labels, "")[self.calendar.position(self.calendar.times_of(own))]
        flaws = [
            f"{own.labels[t]} ({self.unusable.get(ours[t], self.unknown)})" for t in np.flatnonzero(unknown)
        ]
        return InputError(
            f"The field {self.term} is unknown in periods {first_few(flaws, 10)} of {table.name} (rows "
            f"{table.rows(unknown[codes])}). Remove those rows or {self.remedy}. The field has "
            f"{first_few(self.periods)}."
        )

    def sites(
        self, block: np.ndarray, raw: np.ndarray, trend: np.ndarray, point: np.ndarray | None = None
    ) -> Sites:
        """Reduce requests to their distinct sites; `point` gives each one's row of `raw` and `trend`."""
        first, place = distinct_rows(np.column_stack([raw, trend]))
        place = place if point is None else place[point]
        chosen, of_row = distinct_rows((block.astype(np.int64) * len(first) + place)[:, None])
        own = place[chosen]
        trend, shared = self.columns.split(trend[first][own])
        return Sites(
            block[chosen], raw[first][own], self.frame.points(raw[first])[own], trend, shared, of_row
        )


# All that a study and its inference ask of a field.


class Prediction(NamedTuple):
    """A normal law for true values, nuggets included. `common` is the variance that periods share."""

    mean: np.ndarray
    variance: np.ndarray
    common: np.ndarray

    @classmethod
    def certain(cls, values: np.ndarray) -> "Prediction":
        """Values that are known, or are treated so."""
        return cls(values, *[np.broadcast_to(0.0, values.shape)] * 2)

    def take(self, index: Any) -> "Prediction":
        """The law at some positions."""
        return Prediction(*(part[index] for part in self))

    def known_at(self, values: np.ndarray) -> "Prediction":
        """The same law, but certain of `values` wherever they are not NaN."""
        known = np.isfinite(values)
        spreads = (np.where(known, 0.0, part) for part in self[1:])
        return Prediction(np.where(known, values, self.mean), *spreads)


class SpatialField(Protocol):
    """A quantity with a value at every place, in each of its periods. `loads` weigh its means at sites."""

    term: str
    log: Log
    settings: dict[str, Any]

    @property
    def params(self) -> pd.Series:
        """What was estimated."""

    @property
    def domain(self) -> Domain:
        """Where and when it is known, and under which names."""

    @property
    def spacing(self) -> float:
        """The distance over which it shows no detail."""

    @property
    def has_lasting(self) -> bool:
        """Whether its periods share a pattern that is random too."""

    def mean_at(self, sites: Sites) -> np.ndarray:
        """Its expected value at each site."""

    def prediction(self, sites: Sites) -> Prediction:
        """That, with its variance."""

    def spread_at(self, sites: Sites) -> float:
        """How much it varies from place to place within a period."""

    def sum_covariance(self, sites: Sites, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The covariance of the weighted sums over new weather, and over a new lasting pattern."""
