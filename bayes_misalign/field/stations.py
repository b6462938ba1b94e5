"""The stations' readings, checked and cut into periods."""

import itertools
import re
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from bayes_misalign.core.arrays import distinct_rows
from bayes_misalign.core.errors import (
    DataWarning,
    IdentificationError,
    InputError,
    Log,
    check_size,
    first_few,
)
from bayes_misalign.data.formula.design import Design, add_variables, check_not_labels
from bayes_misalign.data.formula.parser import factors_of, parse_formula
from bayes_misalign.data.grids.grid import Grid
from bayes_misalign.data.periods import Calendar
from bayes_misalign.data.places import (
    Coordinates,
    Frame,
    checked_positions,
    diameter,
    is_remote_origin,
    warn_of_strays,
)
from bayes_misalign.data.table import Columns, Table, column_names
from bayes_misalign.field.blocks import Block, Network, Readings, flaw_of
from bayes_misalign.field.domain import SINGLE_PERIOD, Domain, Sharing, Transform, TrendColumns
from bayes_misalign.field.products import Points, Product, add_at_gauges

# What a table from `aggregate` says of its readings, also after a round through a file.

SHARE = "share"
SEASON_DAYS = "season_days"
_LONGEST_PERIOD = 366


def _counts_days(shares: np.ndarray) -> bool:
    """Whether each is some of a period's days over all of them, as no share that was measured or typed is."""
    distinct = np.unique(shares)
    days = distinct[:2000, None] * np.arange(1, _LONGEST_PERIOD + 1)
    typed = np.allclose(distinct, distinct.round(4), rtol=0, atol=1e-12)
    return bool((np.abs(days - days.round()) < 1e-6).any(axis=1).all()) and not typed


def add_share(table: Table) -> None:
    """Keep the share of each reading's days that were really read. A user's own `share` is left alone."""
    if SHARE not in table.source or SHARE in table.frame or SHARE in table.groups:
        return
    shares = pd.to_numeric(table.source[SHARE].iloc[table.frame.index], errors="coerce").to_numpy(float)
    ours = table.source.attrs.get("saved") or _counts_days(shares)
    if ours and ((shares > 0) & (shares <= 1)).all() and np.median(shares) >= 0.75:
        table.frame[SHARE] = shares
        table.log.note(
            f"The column {SHARE!r} is taken for the share of days that were read, as aggregate gives it."
        )


def season_of(table: Table) -> str | None:
    """The days that were summed, such as "11-01 to 03-31"."""
    source = table.source
    days = source[SEASON_DAYS].unique() if SEASON_DAYS in source else [source.attrs.get("season")]
    return days[0] if len(days) == 1 and isinstance(days[0], str) else None


# A reading with more of its days filled leans on its neighbours, and cannot check them.
_WELL_READ = 0.95
_FEWEST_STATIONS = 6
# Where this many gauges or more all read the same, as on a dry day, the field is that value.
_FEWEST_ALIKE = 3


class Stations(Domain):
    """Clean readings in a canonical order, so that no result depends on the order of rows."""

    def __init__(
        self,
        formula: str,
        table: Table,
        coordinates: Coordinates,
        period: Columns | None,
        replicates: bool,
        frequency: str | None = None,
        sharing: Sharing = False,
        grids: Mapping[str, Grid] | None = None,
        gridded: Mapping[str, bool] | None = None,
        season: str | None = None,
    ) -> None:
        parsed = parse_formula(formula)
        if len(parsed.left) > 1 or parsed.effects or parsed.offsets or parsed.instruments:
            raise InputError(
                'A field has one variable, and no bar or offset, such as "rain ~ elevation"; got '
                f"{formula!r}. Give "
                "each covariate a field of its own, and periods in period=."
            )
        if () not in parsed.terms:
            raise InputError(f"The field's mean needs its intercept: remove the 0 or -1 from {formula!r}.")
        self.formula = formula
        self.season = season or season_of(table)
        self.coordinates = coordinates
        self.factor = parsed.left[0]
        self.period_columns = column_names("period", period)
        self.period = "-".join(map(str, self.period_columns)) or None
        self.term = self.factor.expr
        self.variables = self.factor.variables
        for name in self.variables:
            table.add_numbers(name)
        factors = factors_of(parsed.terms)
        read = {name for factor in factors for name in factor.variables}
        grids = {name: grid for name, grid in (grids or {}).items() if name in read}
        if clash := set(grids) & {*self.variables, *coordinates.columns, *self.period_columns}:
            raise InputError(f"The grid {min(clash)} has the name of a column that is in use. Rename it.")
        check_not_labels(factors, grids)
        add_variables(table, factors, skip=grids)
        for name in self.period_columns:
            table.add_labels(name)
        table.drop_missing()
        add_share(table)

        self.products: dict[str, Product] = {}
        if grids:
            self.products = add_at_gauges(self._points(table, frequency)[0], grids, self.variables[0])
        # The variables that came from grids, now or before saving, and whether each has periods.
        self.gridded = dict(gridded or {}) | {name: grid.calendar is not None for name, grid in grids.items()}
        timed = [name for name, has_periods in self.gridded.items() if has_periods]
        rows_at, self.calendar = self._points(table, frequency)
        raw = rows_at.raw
        codes = rows_at.period
        labels = self.calendar.labels
        self.transform, values = Transform.fit(self.factor, table)
        self.frame = Frame.around(raw[distinct_rows(raw)[0]], coordinates.geographic)
        order = np.lexsort((values, raw[:, 1], raw[:, 0], codes))
        order = self._handle_repeats(table, np.column_stack([codes, raw, values]), order, replicates)
        # The encoding is fitted to the very rows that are saved, so that loading them gives it again.
        table.frame = table.frame.iloc[order]
        table.groups = table.groups.iloc[order]
        self.raw = raw[order]
        self.values = values[order]
        codes = codes[order]
        self.dropped = table.dropped
        self.period_of_reading = codes
        widest = max(int(np.bincount(codes).max()), _FEWEST_STATIONS)
        self.design = Design(table, parsed.terms, self._coordinate_columns(self.raw), most_columns=2 * widest)
        self.table = _plain_table(table, self.period_columns)
        self.index = table.index
        first, self.gauge = distinct_rows(self.raw)
        trend = self.site_trend(table, self.raw)
        self.columns = TrendColumns.of(self.design, trend, self.gauge, len(labels), timed, sharing)
        trend, self.shared = self.columns.split(trend)
        names = np.array(self.design.names, dtype=object)
        self.trend_names = list(names[~self.columns.shared])
        self.shared_names = list(names[self.columns.shared])
        points = self.frame.points(self.raw)
        self.gauge_raw = self.raw[first]
        self.gauge_points = points[first]
        warn_of_strays(table, self.gauge_raw, self.gauge, self.gauge_raw, self.frame)

        self.blocks: list[Block] = []
        self.unusable: dict[str, str] = {}
        self._block_of = np.full(len(labels) + 1, -1)
        self._levels = np.full(len(labels) + 1, np.nan)
        edges = np.searchsorted(codes, np.arange(len(labels) + 1))
        network = Network.if_shared(self.gauge_points, np.diff(edges))
        for position, label in enumerate(labels):
            rows = slice(int(edges[position]), int(edges[position + 1]))
            block = Block(
                label, points[rows], self.values[rows], trend[rows], rows, self.gauge[rows], network
            )
            check_size("Fitting a field", "stations in a period", len(block), "Thin the stations.")
            if flaw := flaw_of(block):
                self.unusable[label] = flaw
                if len(block) >= _FEWEST_ALIKE and np.ptp(block.values) == 0:
                    self._levels[position] = block.values[0]
            else:
                self._block_of[position] = len(self.blocks)
                self.blocks.append(block)
        self._check_usable(table)
        self.periods = [block.label for block in self.blocks]
        self.readings = Readings(self.blocks)
        self.landmarks = self.gauge_raw
        self.diameter = diameter(points[~is_remote_origin(self.raw)])

    def _points(self, table: Table, frequency: str | None) -> tuple[Points, Calendar]:
        """Where and when the kept rows were read, and their calendar."""
        raw = checked_positions(table, self.coordinates)
        columns = self.period_columns
        codes, labels = table.labels(columns) if columns else (np.zeros(len(raw), int), [SINGLE_PERIOD])
        calendar = Calendar.of(labels, columns, frequency).of_seasons(self.season)
        return Points(table, raw, self.coordinates, calendar if columns else None, codes), calendar

    def as_points(self, log: Log) -> Points:
        """The readings, as a grid is looked up at them."""
        table = Table(
            self.table.set_axis(self.index.to_flat_index()).rename_axis(None), "stations", log, missing=[]
        )
        periods = self.calendar if self.period else None
        return Points(table, self.raw, self.coordinates, periods, self.period_of_reading)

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
            if again.mean() > 0.25 and not allowed:
                self._refuse_panel(table, distinct_rows(keys[order, :3])[1], order)
            rows = table.rows(np.isin(np.arange(len(keys)), order[again]))
            message = (
                f"Rows {rows} of {table.name} share a place and period with a different reading. They "
                "are treated as replicates, under a nugget."
            )
            table.log.note(message) if allowed else table.log.warn(message, DataWarning)
        return order

    def _refuse_panel(self, table: Table, places: np.ndarray, order: np.ndarray) -> None:
        source = table.source.iloc[table.frame.index[order]]
        codes = {}
        for index, name in enumerate(source.columns):
            own, distinct = pd.factorize(source.iloc[:, index].astype(str))
            if name not in self.variables and 1 < len(distinct) <= len(own) / 3:
                codes[name] = own
        few = sorted(codes, key=lambda name: codes[name].max())
        separating = (
            list(names)
            for names in (*itertools.combinations(few, 1), *itertools.combinations(few[:12], 2))
            if len(distinct_rows(np.column_stack([places, *(codes[n] for n in names)]))[0])
            >= 0.98 * len(places)
        )
        best = next(separating, [])
        if self.period and not best:
            return
        periods = [*self.period_columns, *best]
        hint = (
            f"period={periods[0] if len(periods) == 1 else periods!r}"
            if best
            else "the period's column in period="
        )
        flags = " ".join(f"--period {name}" for name in periods) or "--period"
        apart = f", told apart by {' and '.join(map(repr, best))}" * bool(best)
        raise InputError(
            f"Many places have several readings in {table.name}{apart}. If those are periods, as in a panel "
            f"of gauges, give {hint} ({flags}). If they are different elements, keep the rows of one. If "
            "they are replicates, give replicates=True (--replicates)."
        )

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
    def well_read(self) -> np.ndarray:
        """Which readings can serve as the truth."""
        if SHARE not in self.table or SHARE in (*self.variables, *self.trend_variables):
            return np.ones(len(self.values), dtype=bool)
        return self.table[SHARE].to_numpy() >= _WELL_READ

    @property
    def trend_variables(self) -> list[str]:
        """The columns that the trend reads, other than the coordinates."""
        names = {name for factor in self.design.factors for name in factor.variables}
        return sorted(names - set(self.coordinates.columns))

    def add_site_columns(self, table: Table, period: Columns | None, grids: Collection[str] = ()) -> None:
        """Take what Kriging needs to know of a site, other than its place and `grids`, into the table."""
        for name in self.gridded:
            if name not in grids and not table.has(name) and not (table.places and table.places.has(name)):
                raise InputError(
                    f"The field {self.term} read {name} from a grid, and a saved field opens no file by "
                    f"itself. Give it again, as grids={{{name!r}: ...}} (--grid {name}=FILE)."
                )
        self.design.add_columns(table, skip=[*self.coordinates.columns, *grids])
        super().add_site_columns(table, period)

    def _coordinate_columns(self, raw: np.ndarray) -> dict[str, np.ndarray]:
        """Coordinates as a trend reads them, whatever a table calls them and however it counts longitude."""
        return dict(zip(self.coordinates.columns, self.frame.unwrapped(raw).T, strict=True))

    def site_trend(self, table: Table, raw: np.ndarray) -> np.ndarray:
        """Evaluate the trend's design at the table's rows."""
        return np.ascontiguousarray(self.design.matrix(table, self._coordinate_columns(raw)))


def _plain_table(table: Table, period: Sequence[str]) -> pd.DataFrame:
    """The columns in use; periods that are plain whole numbers come back as such."""
    labels = {
        name: column.cat.remove_unused_categories()
        for name, column in table.groups.items()
        if name not in table.frame
    }
    for name in labels.keys() & set(period):
        whole = all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", label) for label in labels[name].cat.categories)
        labels[name] = labels[name].astype(str).astype("int64" if whole else str)
    return pd.concat([table.frame, pd.DataFrame(labels, table.frame.index)], axis=1).reset_index(drop=True)


# Slips in a panel of readings that no fit would reveal: gauges listed twice, and changes of unit.

# From the smaller numbers to the larger: factor and shift.
_CONVERSIONS = {
    "ten times": (10.0, 0.0),
    "25.4 times": (25.4, 0.0),
    "a hundred times": (100.0, 0.0),
    "254 times": (254.0, 0.0),
    "a thousand times": (1000.0, 0.0),
    "in Fahrenheit beside Celsius": (1.8, 32.0),
    "in kelvin beside Celsius": (1.0, 273.15),
}
_MOST_CELLS = 3e7
# A smaller share of copied readings cannot move the fit.
_HARMLESS_COPIES = 0.001


def _place(stations: Stations, gauge: int | np.integer) -> str:
    return "({:.7g}, {:.7g})".format(*stations.gauge_raw[gauge])


def _is_rounding_of(first: np.ndarray, second: np.ndarray) -> bool:
    return any(
        np.allclose(a.round(k), b, rtol=0, atol=1e-9)
        for a, b in ((first, second), (second, first))
        for k in range(8)
    )


def _warn_of_copies(stations: Stations, table: np.ndarray, log: Log) -> None:
    """Gauges a rounding apart: copies if they read the same, and one that jitters if they never meet."""
    points = stations.gauge_points
    periods = len(table)
    tree = KDTree(points)
    # Jitter multiplies a gauge's places, so the scale comes from one period's gauges.
    own = max(stations.blocks, key=len)
    near = 0.03 * np.median(own.tree.query(own.points, k=min(4, len(own)))[0][:, -1])
    gaps, nearest = tree.query(points, k=2)
    copies = []
    copied = 0
    apart = 0
    for first in np.flatnonzero(gaps[:, 1] < near):
        second = nearest[first, 1]
        both = table[np.isfinite(table[:, first] + table[:, second])][:, [first, second]]
        apart += not len(both)
        rounded = _is_rounding_of(*stations.gauge_raw[[first, second]])
        if (
            first < second
            and len(both)
            and (both[:, 0] == both[:, 1]).all()
            and (len(np.unique(both)) >= 3 or rounded)
        ):
            copies.append(_place(stations, first))
            copied += len(both)
    if copied > _HARMLESS_COPIES * len(stations.values):
        log.warn(
            f"The gauges at {first_few(copies, 3)} seem to be listed twice: a place a rounding away has the "
            "same readings. That hides the nugget and biases the slope. Keep one of each.",
            DataWarning,
        )
    if periods > 1 and apart > 0.3 * len(points):
        log.warn(
            f"{apart:,} of the stations' {len(points):,} places lie a rounding away from another period's, "
            "so the gauges' coordinates seem to jitter, and what lasts at a gauge is lost. Give each gauge "
            "one place, with places= and on=.",
            DataWarning,
        )


def _conversion(low: np.ndarray, high: np.ndarray, clear: float) -> str | None:
    """The change of unit that makes two sets of means alike, if they lie `clear` deviations apart."""
    for name, (factor, shift) in _CONVERSIONS.items():
        own = low
        other = high
        converted = factor * low + shift
        if not shift:
            if min(low.min(), high.min()) <= 0:
                continue
            own = np.log(low)
            other = np.log(high)
            converted = np.log(converted)
        spread = max(other.std(), converted.std())
        jump = other.mean() - own.mean()
        if jump > clear * spread and abs(other.mean() - converted.mean()) < 0.12 * jump:
            return name
    return None


def _unit_by_period(stations: Stations, table: np.ndarray) -> Iterator[str]:
    order = np.argsort(stations.calendar.times)
    order = order[np.nansum(np.abs(table[order]), axis=1) > 0]
    if len(order) < 4:
        return
    means = np.nanmean(table[order], axis=1)
    ranks = pd.Series(means).rank().to_numpy() - (len(means) + 1) / 2
    sizes = np.arange(1, len(means))
    cut = 1 + int(np.argmax(np.cumsum(ranks)[:-1] ** 2 / (sizes * sizes[::-1])))
    low, high = sorted((slice(cut), slice(cut, None)), key=lambda side: means[side].mean())
    # Over a few months, a step may be the season's; over years, seasons are on both sides of it.
    shorter = min(cut, len(means) - cut)
    long = shorter >= 10 and shorter * (stations.calendar.days or 0) >= 730
    if shorter >= 2 and (name := _conversion(means[low], means[high], 1.5 if long else 6.0)):
        first = stations.calendar.labels[order[cut]]
        yield f"From period {first} on, the readings of {stations.term} seem to be in another unit ({name})."


def _follows(own: np.ndarray, neighbours: np.ndarray, conversion: str) -> bool:
    """Whether a gauge, once converted, rises and falls with its neighbours about as closely as they do."""
    factor, shift = _CONVERSIONS[conversion]
    theirs = pd.DataFrame(neighbours)
    usual = theirs.median(axis=1)
    converted = factor * own + shift if np.nanmean(own) < usual.mean() else (own - shift) / factor
    return bool((converted - usual).std() <= 4 * theirs.sub(usual, axis=0).std().median())


def _unit_by_gauge(stations: Stations, table: np.ndarray) -> Iterator[str]:
    counts = np.isfinite(table).sum(axis=0)
    if table.shape[1] < 12 or len(used := np.flatnonzero(counts >= 3)) < 12:
        return
    means = np.nanmean(table[:, used], axis=0)
    near = KDTree(stations.gauge_points[used]).query(stations.gauge_points[used], k=8)[1][:, 1:]
    around = means[near]
    usual = np.median(around, axis=1)
    agreeing = np.sort(around, axis=1)[:, 2:5]
    # Only where neighbours otherwise agree, by difference or by ratio, can a unit be told from a mountain.
    with np.errstate(all="ignore"):
        gaps = np.nan_to_num(np.abs([means - usual, np.log(means / usual)]), posinf=0.0)
    apart = gaps > 14 * np.quantile(gaps, 0.75, axis=1, keepdims=True)
    odd = []
    for k in np.flatnonzero(apart.any(axis=0)):
        name = _conversion(means[[k]], agreeing[k], 10.0) or _conversion(agreeing[k], means[[k]], 10.0)
        if not name or not apart[int(not _CONVERSIONS[name][1]), k]:
            continue
        if _follows(table[:, used[k]], table[:, used[near[k]]], name):
            odd.append(_place(stations, used[k]))
    if odd:
        yield f"The gauges at {first_few(odd, 3)} seem to read {stations.term} in another unit than the rest."


def check_readings(stations: Stations, log: Log) -> None:
    """Warn of each kind of slip that the readings show."""
    shape = len(stations.calendar), len(stations.gauge_raw)
    if shape[0] * shape[1] > _MOST_CELLS:
        return
    variable = stations.transform.variable
    table = np.full(shape, np.nan)
    table[stations.period_of_reading, stations.gauge] = (
        stations.table[variable] if variable else stations.values
    )
    _warn_of_copies(stations, table, log)
    for slip in (*_unit_by_period(stations, table), *_unit_by_gauge(stations, table)):
        log.warn(f"{slip} They were kept; convert them to one unit.", DataWarning)
