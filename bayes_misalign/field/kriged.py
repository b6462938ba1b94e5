"""The fitted field."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from bayes_misalign.core.arrays import label_of
from bayes_misalign.core.errors import InputError, Log, MisalignWarning, check_size, first_few
from bayes_misalign.core.options import (
    Seed,
    check_choice,
    check_count,
    check_positive,
    checked_keywords,
    resolve_seed,
)
from bayes_misalign.core.storage import PathLike, write_file
from bayes_misalign.data.formula.design import check_not_labels
from bayes_misalign.data.grids.files import GridLike
from bayes_misalign.data.grids.grid import Grid, open_grids
from bayes_misalign.data.periods import Calendar
from bayes_misalign.data.places import Coordinates, add_coordinates, check_overlap, checked_positions
from bayes_misalign.data.table import Columns, Table, TableLike
from bayes_misalign.field.blocks import typical_spacing
from bayes_misalign.field.covariance import BY_SCALE, FAMILIES, WEIGHTS, Covariance
from bayes_misalign.field.domain import Sites, SpatialField
from bayes_misalign.field.held_out import held_out
from bayes_misalign.field.likelihood import Fit
from bayes_misalign.field.predictor import Predictor
from bayes_misalign.field.products import Points, Product, add_at_sites, like_fitted
from bayes_misalign.field.stations import Stations
from bayes_misalign.field.variogram import Bins, empirical_variogram, lag_vectors, semivariance

# Saving and restoring a fitted field.


def write_field(
    path: PathLike,
    stations: Stations,
    fits: Sequence[Fit],
    lasting: Fit | None,
    settings: Mapping[str, Any],
    likelihood_ratio: float | None,
    log: Log,
) -> Path:
    """Write the stations' columns and the estimates."""
    import xarray as xr

    table = stations.table
    variables = {}
    categories = {}
    for index, name in enumerate(table):
        column = table[name]
        if isinstance(column.dtype, pd.CategoricalDtype):
            categories[name] = column.cat.categories.tolist()
            column = column.cat.codes
        numeric = pd.api.types.is_numeric_dtype(column)
        # Columns are numbered because netCDF forbids some characters in names.
        variables[f"column_{index}"] = (
            "row",
            column.to_numpy() if numeric else np.array(list(map(str, column))),
        )
    metadata = {
        "columns": list(table),
        "categories": categories,
        "coordinates": asdict(stations.coordinates),
        "dropped": stations.dropped,
        "fits": [asdict(fit) for fit in fits],
        "lasting": lasting and asdict(lasting),
        "settings": settings,
        "likelihood_ratio": likelihood_ratio,
        "log": {"warnings": log.warnings, "notes": log.notes},
    }
    return write_file(path, "field", metadata, {"stations": xr.Dataset(variables)})


def _checked_fit(saved: Mapping[str, Any]) -> Fit:
    given: dict[str, Any] = saved["covariance"]
    covariance = Covariance(**given)
    covariance = replace(covariance, spans=tuple(covariance.spans), weights=tuple(covariance.weights))
    sizes = (covariance.sill, covariance.range, covariance.ratio, *covariance.spans, *covariance.weights)
    free = tuple(saved["free"])
    if (
        covariance.family not in (*FAMILIES, BY_SCALE)
        or {len(covariance.spans), len(covariance.weights)} != {len(WEIGHTS)}
        or not all(0 < size < math.inf for size in sizes)
        or not (
            0 <= covariance.nugget < math.inf and 0 < covariance.nu <= 50 and math.isfinite(covariance.angle)
        )
        or not set(free) <= {"sill", "range", "nugget", "nu", "angle", "ratio", *WEIGHTS}
    ):
        raise ValueError("its covariance is not a valid one")
    return Fit(
        covariance,
        free,
        np.array(saved["vcov"], dtype=float).reshape(len(free), len(free)),
        float(saved["loglik"]),
    )


def read_field(
    metadata: dict[str, Any], groups: dict[str, Any]
) -> tuple[Stations, list[Fit], Fit | None, dict[str, Any], float | None, Log]:
    """Rebuild what `write_field` was given, without fitting again."""
    saved = groups["stations"]
    settings = metadata["settings"]
    # Before format 5, a field did not say whether its form was the user's choice.
    usual = settings["covariance"] == "exponential" and bool(settings["nugget"])
    settings.setdefault(
        "by_scale", usual and not any(settings[key] for key in ("fixed", "anisotropy", "per_period"))
    )
    system = metadata["coordinates"]
    frame = pd.DataFrame({name: saved[f"column_{i}"].values for i, name in enumerate(metadata["columns"])})
    for name, labels in metadata["categories"].items():
        frame[name] = pd.Categorical.from_codes(frame[name], labels)
    coordinates = Coordinates(tuple(system["columns"]), system["geographic"], system["crs"])
    with warnings.catch_warnings():
        # The saved log already holds what the first reading of these stations warned of.
        warnings.simplefilter("ignore", MisalignWarning)
        frame.attrs["saved"] = True
        table = Table(frame, "stations", Log(), missing=[])
        for name in coordinates.columns:
            table.add_numbers(name)
        options = (
            settings.get("frequency"),
            settings.get("shared_trend", False),
            None,
            settings.get("grids"),
            settings.get("season"),
        )
        stations = Stations(settings["formula"], table, coordinates, settings["period"], True, *options)
    stations.dropped = metadata["dropped"]
    fits = list(map(_checked_fit, metadata["fits"]))
    lasting = metadata.get("lasting")
    if len(fits) not in (1, len(stations.blocks)):
        raise ValueError(f"it has {len(fits)} fits for {len(stations.blocks)} periods")
    if settings["approximation"] != "vecchia":
        largest = max(map(len, stations.blocks))
        check_size("A field", "stations in a period, with exact algebra", largest, "Fit it again.")
    lasting = lasting and _checked_fit(lasting)
    return stations, fits, lasting, settings, metadata["likelihood_ratio"], Log(**metadata["log"])


class Field(Predictor):
    """A Gaussian random field fitted to stations. Made by `fit_field` or `load`.

    Attributes
    ----------
    term : str
        What stood left of the formula's ``~``: the field's name in a study.
    settings : dict
        The options of the fit.
    likelihood_ratio : float or None
        Twice the gain in log-likelihood over white noise; None if the range was fixed, or if a panel
        leaves no doubt.
    grids : dict
        The grids that it was fitted with. They are not saved.
    """

    def __init__(
        self,
        stations: Stations,
        fits: Sequence[Fit],
        lasting: Fit | None,
        settings: Mapping[str, Any],
        likelihood_ratio: float | None,
        log: Log,
        grids: Mapping[str, Grid] | None = None,
    ) -> None:
        self.grids = dict(grids or {})
        super().__init__(stations, fits, lasting, settings["approximation"] == "vecchia")
        self.term = stations.term
        self.settings = dict(settings)
        self.likelihood_ratio = likelihood_ratio
        self.log = log

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings raised while fitting."""
        return tuple(self.log.warnings)

    @property
    def notes(self) -> tuple[str, ...]:
        """Decisions made while fitting that need no action."""
        return tuple(self.log.notes)

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimates: the restricted one under REML, else the full one."""
        return sum(fit.loglik for fit in self.fits)

    @cached_property
    def spacing(self) -> float:
        """The median distance from a station to its nearest neighbour."""
        return typical_spacing(self.blocks)

    @property
    def levels_off(self) -> bool:
        """Whether the variogram flattens within the region. If not, only sill / range is identified."""
        return self.covariance.range < self.stations.diameter

    @property
    def scale_parameters(self) -> list[str]:
        """Which of sill, range and nugget were estimated: the ones that joint methods estimate again."""
        return [name for name in ("sill", "range", "nugget") if any(name in fit.free for fit in self.fits)]

    @property
    def held_parameters(self) -> list[str]:
        """The estimated parameters that joint methods hold at the first stage's values."""
        return sorted({name for fit in self.fits for name in fit.free} - set(self.scale_parameters))

    def relative(self, period: int) -> tuple[float, float, float]:
        """A period's sill, range and nugget as multiples of those of `covariance`."""
        own = self.covariance_of(period)
        centre = self.covariance
        return own.sill / centre.sill, own.range / centre.range, own.nugget / (centre.nugget or 1.0)

    def _listed(self, covariance: Covariance) -> dict[str, float]:
        names = ["sill", "range", "nugget"] + ["nu"] * (covariance.family == "matern")
        listed = {
            name: getattr(covariance, name)
            for name in names + ["angle", "ratio"] * self.settings["anisotropy"]
        }
        for k, span in enumerate(covariance.spans if covariance.family == BY_SCALE else ()):
            listed[f"sill_{k + 1}"] = covariance.sill * covariance.shares[k]
            listed[f"range_{k + 1}"] = covariance.range * span
        return listed

    @property
    def params(self) -> pd.Series:
        """Sill, range, nugget and any others, the lasting part's, then the trend that all periods share."""
        values = self._listed(self.covariance)
        if self.lasting is not None:
            values |= {
                f"lasting_{n}": getattr(self.lasting.covariance, n) for n in ("sill", "range", "nugget")
            }
        if len(self.blocks) == 1 or self.shared:
            trend = self.trend.iloc[0]
            for name, value in (
                trend if len(self.blocks) == 1 else trend[self.stations.shared_names]
            ).items():
                label = "mean" if name == "Intercept" else f"trend[{name}]" if name in values else name
                values[label] = value
        return pd.Series(values, name=self.term)

    @property
    def period_params(self) -> pd.DataFrame:
        """The covariance parameters of each period."""
        rows = [self._listed(self.covariance_of(period)) for period in range(len(self.blocks))]
        return pd.DataFrame(rows, pd.Index(self.stations.periods, name="period"))

    @property
    def trend(self) -> pd.DataFrame:
        """Each period's trend coefficients, by generalised least squares."""
        columns = self.stations.columns
        rows = np.array([kriger.trend for kriger in self.krigers()])
        shared = self.shared.coefficients if self.shared else np.zeros(0)
        rows[:, 0] -= columns.centre @ shared
        rows = columns.joined(rows, np.tile(shared - columns.centre, (len(rows), 1)))
        return pd.DataFrame(rows, pd.Index(self.stations.periods, name="period"), self.stations.design.names)

    @property
    def params_cov(self) -> pd.DataFrame:
        """The covariance of the estimated parameters' logs (of the angle itself, in radians)."""
        tags = [f"[{label}]" for label in self.stations.periods] if len(self.fits) > 1 else [""]
        names = [
            (name if name == "angle" else f"log_{name}") + tag
            for fit, tag in zip(self.fits, tags, strict=True)
            for name in fit.free
        ]
        lasting = [self.lasting.fit] if self.lasting else []
        names += [f"log_lasting_{name}" for fit in lasting for name in fit.free]
        return pd.DataFrame(block_diag(*(fit.vcov for fit in (*self.fits, *lasting))), names, names)

    def spread_at(self, sites: Sites) -> float:
        """The anomalies' standard deviation, which is the same everywhere."""
        return self.anomaly_sd

    def products(self, grids: Mapping[str, Grid], log: Log) -> dict[str, Product]:
        """The trend's gridded variables: as they were fitted, or from other `grids` that agree with them."""
        stations = self.stations
        found = dict(self.stations.products)
        for name in (name for name in stations.trend_variables if name in grids):
            if name not in found or found[name].grid is not grids[name]:
                check_not_labels(stations.design.factors, [name])
                fitted = stations.table[name].to_numpy(float)
                found[name] = like_fitted(stations.as_points(log), grids[name], fitted)
        return found

    def _locate(
        self,
        sites: TableLike,
        lonlat: Sequence[str] | None,
        xy: Sequence[str] | None,
        period: Columns | None,
        grids: Mapping[str, GridLike] | None = None,
    ) -> tuple[Sites, np.ndarray, pd.Index]:
        """A table's sites; by row, the value in a period whose gauges all read the same; and its index."""
        stations = self.stations
        table = Table(sites, "sites", Log())
        coordinates = add_coordinates(table, lonlat, xy, stations.coordinates)
        products = self.products(open_grids(grids), table.log)
        stations.add_site_columns(table, period, products)
        table.refuse_missing()
        raw = checked_positions(table, coordinates)
        check_overlap(table, raw, stations.raw, stations.frame, required=False)
        codes, own = stations.site_calendar(table, period)
        times = stations.calendar.times_of(own)
        if not stations.knows(times).all():
            raise stations.unknown_periods(table, own, ~stations.knows(times), codes)
        block, level = stations.read_at(times[codes])
        periods = stations.calendar if stations.period else None
        position = stations.calendar.position(times)
        add_at_sites(Points(table, raw, coordinates, periods, position[codes]), products)
        return stations.sites(np.maximum(block, 0), raw, stations.site_trend(table, raw)), level, table.index

    def locate(
        self,
        sites: TableLike,
        lonlat: Sequence[str] | None = None,
        xy: Sequence[str] | None = None,
        period: Columns | None = None,
    ) -> tuple[Sites, pd.Index]:
        """Check a table of places, in periods whose readings vary; return its sites and its index."""
        where, level, index = self._locate(sites, lonlat, xy, period)
        if (known := np.isfinite(level)).any():
            raise InputError(
                f"In the periods of rows {first_few(index[known])} every gauge read the same, so {self.term} "
                "is that value, and no part of a model. Leave those rows out."
            )
        return where, index

    @checked_keywords
    def predict(
        self,
        sites: TableLike,
        *,
        lonlat: Sequence[str] | None = None,
        xy: Sequence[str] | None = None,
        period: Columns | None = None,
        grids: Mapping[str, GridLike] | None = None,
    ) -> pd.DataFrame:
        """Krige the field.

        Parameters
        ----------
        sites : DataFrame or path
            Coordinates, and the period and trend variables if the field has them.
        lonlat, xy, period : optional
            Column names, where they differ from the stations'.
        grids : dict, optional
            For a field that was loaded, the grids that it was fitted with.

        Returns
        -------
        DataFrame
            ``mean`` and ``variance`` for each row. The variance is the field's: it leaves out the
            nuggets and includes the trend's uncertainty.
        """
        where, level, index = self._locate(sites, lonlat, xy, period, grids)
        mean = np.where(np.isnan(level), self.mean_at(where)[where.of_row], level)
        return pd.DataFrame(
            {"mean": mean, "variance": np.isnan(level) * self.variance(where)[where.of_row]}, index
        )

    @checked_keywords
    def simulate(
        self,
        sites: TableLike,
        *,
        draws: int = 1,
        random_seed: Seed = None,
        grids: Mapping[str, GridLike] | None = None,
    ) -> np.ndarray:
        """Draw the field at `sites` given the stations, with the parameters at their estimates.

        `grids` is as in `predict`.

        Returns
        -------
        ndarray
            Of shape (draws, rows of `sites`).
        """
        where, level, _ = self._locate(sites, None, None, None, grids)
        draws = check_count("draws", draws)
        check_size("Simulating a field", "draws times places", draws * len(level), "Draw fewer at a time.")
        values = self.draw(where, draws, np.random.default_rng(resolve_seed(random_seed)))
        return np.where(np.isnan(level), values[:, where.of_row], level)

    def period_position(self, period: object) -> int:
        """Find a period by its label."""
        stations = self.stations
        label = label_of(tuple(period) if isinstance(period, list) else period)
        times = stations.calendar.times_of(Calendar.of([label], like=stations.calendar))
        if (block := int(stations.read_at(times)[0][0])) < 0:
            check_choice("period", label, stations.periods)
        return block

    @checked_keywords
    def variogram(
        self, *, bins: int = 15, cutoff: float | None = None, directions: int = 1, period: object = None
    ) -> pd.DataFrame:
        """Compare the empirical variogram with the fitted one, for readings less trend and lasting effects.

        Parameters
        ----------
        bins : int
            Distance classes of equal width.
        cutoff : float, optional
            The largest distance; by default a third of the stations' diameter.
        directions : int
            Sectors, the first centred on north.
        period : optional
            One period; by default pairs are pooled over all.

        Returns
        -------
        DataFrame
            ``distance``, ``direction``, ``semivariance``, ``covariance``, ``pairs`` and ``fitted``.
        """
        reach = self.stations.diameter / 3 if cutoff is None else check_positive("cutoff", cutoff)
        edges = np.linspace(0, reach, check_count("bins", bins) + 1)
        chosen = range(len(self.blocks)) if period is None else [self.period_position(period)]
        layout = Bins(edges, check_count("directions", directions))
        table = empirical_variogram([self.blocks[t] for t in chosen], layout).reset_index(drop=True)
        if table.empty:
            raise InputError(f"No two stations are within the cutoff of {reach:g}. Raise it.")
        table["fitted"] = self.semivariance(
            table["distance"].to_numpy(), table["direction"].to_numpy(), period
        )
        return table

    def semivariance(
        self, distance: np.ndarray, direction: Any = math.nan, period: object = None
    ) -> np.ndarray:
        """The fitted semivariance, averaged over directions and periods where none is given."""
        turns = [direction] if np.isfinite(direction).all() else list(range(0, 180, 15))
        fits = self.fits if period is None else [self.fits[self.group_of(self.period_position(period))]]
        lags = [lag_vectors(distance, turn) for turn in turns]
        return np.mean([semivariance(fit.covariance, lag) for fit in fits for lag in lags], axis=0)

    def cross_validate(self) -> pd.DataFrame:
        """Predict each reading from the other gauges, in closed form.

        Returns
        -------
        DataFrame
            Coordinates, ``period``, ``observed``, ``trend``, ``predicted``, ``variance`` (of the error,
            nugget included), ``error`` and ``z``, the standardised error.
        """
        rows = self.stations.readings.row
        observed = self.stations.values[rows]
        predicted, variance, _ = held_out(self)
        columns: dict[str, Any] = dict(
            zip(self.stations.coordinates.columns, self.stations.raw[rows].T, strict=True)
        )
        columns |= {
            "period": np.repeat(self.stations.periods, list(map(len, self.blocks))),
            "observed": observed,
        }
        columns |= {
            "trend": np.concatenate([k.block.trend @ k.trend for k in self.krigers()])
            + self.shared_at(self.stations.shared[rows]),
            "predicted": predicted,
        }
        error = observed - predicted
        return pd.DataFrame(columns | {"variance": variance, "error": error, "z": error / np.sqrt(variance)})

    def save(self, path: PathLike) -> Path:
        """Write the fit and its stations to netCDF, atomically; `load` reads them back."""
        lasting = self.lasting.fit if self.lasting else None
        return write_field(
            path, self.stations, self.fits, lasting, self.settings, self.likelihood_ratio, self.log
        )

    def __repr__(self) -> str:
        values = ", ".join(f"{name} {value:.4g}" for name, value in self.params.items())
        periods = f" in {len(self.blocks)} periods" if self.stations.period else ""
        head = (
            f"Field {self.stations.formula}: "
            f"{self.covariance.family} covariance by {self.settings['method']}, "
            f"{sum(map(len, self.blocks)):,} readings{periods}\n"
            f"{values} (range in {self.stations.coordinates.unit}); log-likelihood {self.loglik:.3f}"
        )
        return "\n".join([head, *(f"Warning: {text}" for text in self.warnings)])


def gauged(fields: Sequence[SpatialField]) -> dict[int, Field]:
    """By position, the fields that are Kriged from gauges, and so can be checked at them."""
    return {index: field for index, field in enumerate(fields) if isinstance(field, Field)}
