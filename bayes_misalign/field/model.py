"""The fitted field."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from bayes_misalign.core.errors import InputError, Log
from bayes_misalign.core.files import PathLike
from bayes_misalign.core.limits import check_size
from bayes_misalign.core.options import Seed, check_choice, check_count, check_positive, resolve_seed
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.data.coordinates import add_coordinates, check_overlap, checked_positions
from bayes_misalign.data.tables import Table, TableLike, label_of
from bayes_misalign.field.covariance import Covariance
from bayes_misalign.field.kriging import ExactKriger, Kriger
from bayes_misalign.field.likelihood import Fit
from bayes_misalign.field.simulation import square_root
from bayes_misalign.field.sites import Sites, distinct_rows
from bayes_misalign.field.stations import Stations
from bayes_misalign.field.variogram import Bins, empirical_variogram, lag_vectors, semivariance
from bayes_misalign.field.vecchia import VecchiaKriger

T = TypeVar("T")
_REMEMBERED_RESULTS = 12


class Field:
    """A Gaussian random field fitted to stations. Made by `fit_field` or `load`.

    Attributes
    ----------
    term : str
        What stood left of the formula's ``~``: the field's name in a study.
    settings : dict
        The options of the fit.
    likelihood_ratio : float or None
        Twice the gain in log-likelihood over white noise; None if the range was fixed.
    """

    def __init__(
        self,
        stations: Stations,
        fits: Sequence[Fit],
        settings: Mapping[str, Any],
        likelihood_ratio: float | None,
        log: Log,
    ) -> None:
        self.stations, self.fits, self.settings = stations, tuple(fits), dict(settings)
        self.likelihood_ratio, self.log = likelihood_ratio, log
        self.term, self.blocks = stations.term, stations.blocks
        self.solver: type[Kriger] = VecchiaKriger if settings["approximation"] == "vecchia" else ExactKriger
        self._krigers: dict[int, Kriger] = {}
        self._remembered: dict[tuple[str, int], Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_krigers": {}, "_remembered": {}}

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

    def group_of(self, period: int) -> int:
        """Which of `fits` governs a period."""
        return period if len(self.fits) > 1 else 0

    def covariance_of(self, period: int) -> Covariance:
        """The covariance in a period, by position."""
        return self.fits[self.group_of(period)].covariance

    @cached_property
    def covariance(self) -> Covariance:
        """The covariance; for a fit per period, the periods' average."""
        each = [fit.covariance for fit in self.fits]
        if len(each) == 1:
            return each[0]
        names = ("sill", "range")
        centre = each[0].moved(names, np.mean([item.working(names) for item in each], axis=0))
        return replace(centre, nugget=float(np.mean([item.nugget for item in each])))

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
        own, centre = self.covariance_of(period), self.covariance
        return own.sill / centre.sill, own.range / centre.range, own.nugget / (centre.nugget or 1.0)

    def _listed(self, covariance: Covariance) -> dict[str, float]:
        names = ["sill", "range", "nugget"] + ["nu"] * (covariance.family == "matern")
        return {
            name: asdict(covariance)[name]
            for name in names + ["angle", "ratio"] * self.settings["anisotropy"]
        }

    @property
    def params(self) -> pd.Series:
        """Sill, range, nugget and any others; with one period, also its mean or trend."""
        values = self._listed(self.covariance)
        if len(self.blocks) == 1:
            for name, value in zip(self.stations.trend_names, self.kriger(0).trend, strict=True):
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
        rows = [self.kriger(period).trend for period in range(len(self.blocks))]
        return pd.DataFrame(rows, pd.Index(self.stations.periods, name="period"), self.stations.trend_names)

    @property
    def params_cov(self) -> pd.DataFrame:
        """The covariance of the estimated parameters' logs (of the angle itself, in radians)."""
        tags = [f"[{label}]" for label in self.stations.periods] if len(self.fits) > 1 else [""]
        names = [
            (name if name == "angle" else f"log_{name}") + tag
            for fit, tag in zip(self.fits, tags, strict=True)
            for name in fit.free
        ]
        return pd.DataFrame(block_diag(*(fit.vcov for fit in self.fits)), names, names)

    def kriger(self, period: int, covariance: Covariance | None = None) -> Kriger:
        """Factorise a period's stations, once for the fitted covariance."""
        if covariance is not None:
            return self.solver(self.blocks[period], covariance)
        if period not in self._krigers:
            with blas_threads(len(self.blocks[period])):
                self._krigers[period] = self.solver(self.blocks[period], self.covariance_of(period))
        return self._krigers[period]

    def exact_kriger(self, period: int) -> ExactKriger:
        """A period's dense factorisation, for methods that have checked its size."""
        kriger = self.kriger(period)
        return kriger if isinstance(kriger, ExactKriger) else ExactKriger(kriger.block, kriger.covariance)

    def sites_of(self, table: Table, raw: np.ndarray, period: str | None) -> Sites:
        """Reduce a cleaned table's rows to their distinct sites."""
        block, trend = self.stations.site_periods(table, period), self.stations.site_trend(table, raw)
        first, of_row = distinct_rows(np.column_stack([block, raw, trend]))
        return Sites(block[first], raw[first], self.stations.frame.points(raw[first]), trend[first], of_row)

    def locate(
        self,
        sites: TableLike,
        lonlat: Sequence[str] | None = None,
        xy: Sequence[str] | None = None,
        period: str | None = None,
    ) -> tuple[Sites, pd.Index]:
        """Check a table of places; return its sites and its index."""
        table = Table(sites, "sites", Log())
        coordinates = add_coordinates(table, lonlat, xy, self.stations.coordinates)
        self.stations.add_site_columns(table, period)
        table.refuse_missing()
        raw = checked_positions(table, coordinates)
        check_overlap(table, raw, self.stations.raw, self.stations.frame, required=False)
        return self.sites_of(table, raw, period), table.source.index

    def _remember(self, what: str, sites: Sites, compute: Callable[[], T]) -> T:
        """Keep recent results by their sites, so that several outcomes share one first stage."""
        key = (what, sites.fingerprint())
        if key not in self._remembered:
            if len(self._remembered) >= _REMEMBERED_RESULTS:
                del self._remembered[next(iter(self._remembered))]
            with blas_threads(max(map(len, self.blocks))):
                self._remembered[key] = compute()
        return self._remembered[key]

    def krige(self, sites: Sites) -> np.ndarray:
        """The Kriging mean at each site."""

        def compute() -> np.ndarray:
            return np.concatenate(
                [self.kriger(t).predict(sites.points[at], sites.trend[at]) for t, at in sites.by_period()]
            )

        return self._remember("mean", sites, compute)

    def trend_at(self, sites: Sites) -> np.ndarray:
        """The fitted trend at each site."""
        return np.concatenate([sites.trend[at] @ self.kriger(t).trend for t, at in sites.by_period()])

    def krige_all_periods(self, sites: Sites) -> np.ndarray:
        """The Kriging mean at each of `sites.places()` in every period, as (places, periods)."""

        def compute() -> np.ndarray:
            first = sites.places()[0]
            points, trend = sites.points[first], sites.trend[first]
            return np.column_stack([self.kriger(t).predict(points, trend) for t in range(len(self.blocks))])

        return self._remember("panel", sites, compute)

    def krige_gradients(self, sites: Sites) -> list[np.ndarray]:
        """For each of `sites.by_period()`, the Kriging mean's derivatives in its fit's free parameters."""

        def gradient(period: int, at: slice) -> np.ndarray:
            fit = self.fits[self.group_of(period)]
            columns: dict[str, np.ndarray] = {}
            for name in reversed(fit.free):
                if name == "sill" and ("nugget" in columns or fit.covariance.nugget == 0):
                    # Only the nugget's share of the sill matters.
                    columns[name] = -columns.get("nugget", np.zeros(at.stop - at.start))
                    continue
                up, down = (
                    self.kriger(period, fit.covariance.nudged(name, step)).predict(
                        sites.points[at], sites.trend[at]
                    )
                    for step in (1e-3, -1e-3)
                )
                columns[name] = (up - down) / 2e-3
            return np.array([columns[name] for name in fit.free]).reshape(-1, at.stop - at.start).T

        return self._remember("gradients", sites, lambda: [gradient(t, at) for t, at in sites.by_period()])

    def predict(
        self,
        sites: TableLike,
        *,
        lonlat: Sequence[str] | None = None,
        xy: Sequence[str] | None = None,
        period: str | None = None,
    ) -> pd.DataFrame:
        """Krige the field.

        Parameters
        ----------
        sites : DataFrame or path
            Coordinates, and the period and trend variables if the field has them.
        lonlat, xy, period : optional
            Column names, where they differ from the stations'.

        Returns
        -------
        DataFrame
            ``mean`` and ``variance`` for each row. The variance is the field's: it leaves out the
            nugget and includes the trend's uncertainty.
        """
        where, index = self.locate(sites, lonlat, xy, period)
        variance = [self.kriger(t).variance(where.points[at], where.trend[at]) for t, at in where.by_period()]
        columns = {"mean": self.krige(where), "variance": np.concatenate(variance)}
        return pd.DataFrame({name: values[where.of_row] for name, values in columns.items()}, index)

    def simulate(self, sites: TableLike, *, draws: int = 1, random_seed: Seed = None) -> np.ndarray:
        """Draw the field at `sites` given the stations, with the parameters at their estimates.

        Returns
        -------
        ndarray
            Of shape (draws, rows of `sites`).
        """
        where, rng = self.locate(sites)[0], np.random.default_rng(resolve_seed(random_seed))
        noise = []
        for period, at in where.by_period():
            size = max(at.stop - at.start, len(self.blocks[period]))
            check_size("Simulating a field", "places or stations in a period", size, "Use fewer places.")
            root = square_root(self.exact_kriger(period).error_covariance(where.points[at], where.trend[at]))
            noise.append(rng.standard_normal((check_count("draws", draws), len(root))) @ root.T)
        return (self.krige(where) + np.hstack(noise))[:, where.of_row]

    def period_position(self, period: object) -> int:
        """Find a period by its label."""
        check_choice("period", label_of(period), self.stations.periods)
        return self.stations.periods.index(label_of(period))

    def variogram(
        self, *, bins: int = 15, cutoff: float | None = None, directions: int = 1, period: object = None
    ) -> pd.DataFrame:
        """Compare the empirical variogram of the detrended readings with the fitted one.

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

    @cached_property
    def _left_out(self) -> pd.DataFrame:
        parts = []
        for period, block in enumerate(self.blocks):
            kriger = self.kriger(period)
            with blas_threads(len(block)):
                error, variance = kriger.leave_one_out()
            part = dict(zip(self.stations.coordinates.columns, self.stations.raw[block.rows].T, strict=True))
            part |= {"period": block.label, "observed": block.values, "trend": block.trend @ kriger.trend}
            part |= {"predicted": block.values - error, "variance": variance, "error": error}
            parts.append(pd.DataFrame(part | {"z": error / np.sqrt(variance)}))
        return pd.concat(parts, ignore_index=True)

    def cross_validate(self) -> pd.DataFrame:
        """Predict each reading from the others of its period, in closed form.

        Returns
        -------
        DataFrame
            Coordinates, ``period``, ``observed``, ``trend``, ``predicted``, ``variance`` (of the error,
            nugget included), ``error`` and ``z``, the standardised error.
        """
        return self._left_out.copy()

    def save(self, path: PathLike) -> Path:
        """Write the fit and its stations to netCDF, atomically; `load` reads them back."""
        from bayes_misalign.field.storage import save_field

        return save_field(self, path)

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
