"""The one result type."""

import copy
import functools
import html
import importlib.metadata
import platform
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import chdtri, fdtrc

from bayes_misalign.core import arviz_compat
from bayes_misalign.core.arrays import to_plain
from bayes_misalign.core.errors import InputError, Log, first_few, warn
from bayes_misalign.core.options import (
    Seed,
    check_level,
    checked_keywords,
    finite_numbers,
    resolve_seed,
    suggestion,
)
from bayes_misalign.core.storage import PathLike, write_file
from bayes_misalign.estimate.curves import (
    Lags,
    Response,
    Scale,
    changes_by_lag,
    describe_terms,
    naming_lags,
    on_scale,
    spans,
    turning_point,
)
from bayes_misalign.estimate.intervals import (
    NormalScale,
    PeriodSlopes,
    Slopes,
    combined,
    inverted_interval,
    reported_draws,
    warn_of_unbounded,
)
from bayes_misalign.study.features import exact
from bayes_misalign.study.study import Study

_POOLED = 0.15
_TAKEN_AS_EXACT = (
    " It takes the values of {} as exact. Gauges would show their errors, which may flatten a slope, and "
    "correct for them."
)


@functools.cache
def _versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in ("bayes-misalign", "numpy", "scipy", "pandas", "pymc", "pytensor", "arviz"):
        try:
            found[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            found[name] = "not installed"
    return found


class Estimate:
    """The immutable result of any estimator.

    Attributes
    ----------
    method : str
        The method's name on the command line, such as ``"krige"``.
    label : str
        Its name in words, with the kind of standard error.
    kind : {"frequentist", "quasi-posterior", "posterior"}
    assumption : str
        What the interval assumes, in one line.
    outcome : str
    diagnostics, settings, versions : mapping
    warnings, notes : tuple of str
        All that was reported on the way, from reading the stations onwards.
    """

    method: str
    label: str
    kind: str
    assumption: str
    outcome: str
    _details: dict[str, Any]
    _table: pd.DataFrame
    _groups: dict[str, Any]
    _covariance: np.ndarray | None
    _periods: PeriodSlopes | None

    def __init__(
        self,
        details: Mapping[str, Any],
        table: pd.DataFrame,
        groups: Mapping[str, Any],
        covariance: np.ndarray | None = None,
        periods: PeriodSlopes | None = None,
    ) -> None:
        plain = to_plain(details)
        self.__dict__.update(
            {key: plain[key] for key in ("method", "label", "kind", "assumption", "outcome")}
        )
        self.__dict__.update(_details=plain, _table=table, _groups=dict(groups), _covariance=covariance)
        self.__dict__.update(_periods=periods)

    @classmethod
    def from_study(
        cls,
        study: Study,
        table: pd.DataFrame,
        log: Log,
        *,
        method: str,
        label: str,
        assumption: str,
        kind: str = "frequentist",
        diagnostics: Mapping[str, Any] | None = None,
        settings: Mapping[str, Any] | None = None,
        groups: Mapping[str, Any] | None = None,
        covariance: np.ndarray | None = None,
        periods: PeriodSlopes | None = None,
    ) -> "Estimate":
        """Assemble a result, adding what the study and its fields have to say."""
        if not groups:
            warn_of_unbounded(label, table.index[np.isinf(inverted_interval(table, 0.95)[0])], log)
        fields = {item.term: item.settings | {"params": dict(item.params)} for item in study.fields}
        if (
            grids := [item.term for item in exact(study.fields).values()]
        ) and not study.linear.only_instruments:
            assumption += _TAKEN_AS_EXACT.format(" and ".join(grids))
        for own in study.fields:
            if (calendar := own.domain.calendar).season:
                ending = ", and is the year in which that ends" * calendar.over_new_year
                assumption += f" A year of {own.term} covers {calendar.season}{ending}."
        counts = {
            "rows": len(study),
            "rows_dropped": study.dropped,
            "rows_left_out": study.left_out,
            "places": len(study.imputation.support),
            "periods": len(np.unique(study.imputation.cells.period)),
            "stations_dropped": sum(own.field.stations.dropped for own in study.covariates),
        }
        everything = Log().inherit(study.log, log)
        for text in periods.leading(study.terms) if periods else ():
            everything.note(text)
        details = {"method": method, "label": label, "kind": kind, "assumption": assumption}
        shared: dict[str, Any] = {
            "formula": study.formula,
            "weights": study.linear.weight_column,
            "fields": fields,
        }
        shared |= {"distance_unit": study.coordinates.unit, "effects": [e.name for e in study.linear.effects]}
        shared |= {"knots": study.encoding.knots} if study.encoding.knots else {}
        return cls(
            details
            | {"outcome": study.outcome, "warnings": everything.warnings, "notes": everything.notes}
            | {"diagnostics": dict(diagnostics or {}) | counts, "settings": dict(settings or {}) | shared}
            | {"versions": _versions(), "terms": {} if study.linear.endogenous else describe_terms(study)},
            table,
            groups or {},
            covariance,
            periods,
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("An Estimate cannot be changed.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("An Estimate cannot be changed.")

    def _frozen(self, key: str) -> Mapping[str, Any]:
        return MappingProxyType(copy.deepcopy(self._details[key]))

    @property
    def diagnostics(self) -> Mapping[str, Any]:
        """Acceptance rate, ESS, R-hat, the overidentification test and so on, as they apply."""
        return self._frozen("diagnostics")

    @property
    def settings(self) -> Mapping[str, Any]:
        """The options, the seed, and the fields' fits."""
        return self._frozen("settings")

    @property
    def versions(self) -> Mapping[str, Any]:
        """The versions of the software that computed the result."""
        return self._frozen("versions")

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every warning on the way to this result."""
        return tuple(self._details["warnings"])

    @property
    def notes(self) -> tuple[str, ...]:
        """Decisions on the way that need no action."""
        return tuple(self._details["notes"])

    @property
    def terms(self) -> list[str]:
        """The names of the slopes on the fields."""
        return list(self._table.index[self._table["slope"]])

    @property
    def has_draws(self) -> bool:
        """Whether `idata` holds draws."""
        return "posterior" in self._groups

    def has_group(self, name: str) -> bool:
        """Whether `idata` has this group."""
        return name in self._groups

    def group(self, name: str = "posterior") -> Any:
        """Copy one group of `idata` as a plain xarray Dataset, whatever the ArviZ version."""
        if name not in self._groups:
            raise InputError(f"{self.label} has no {name} draws.")
        return self._groups[name].copy(deep=True)

    @functools.cached_property
    def idata(self) -> Any:
        """The draws in ArviZ's container, with slopes in ``"beta"``; None for a method without draws.

        It is the user's to extend: changes to it reach neither `summary` nor `save`.
        """
        if not self.has_draws:
            return None
        return arviz_compat.to_container({name: self.group(name) for name in self._groups})

    @checked_keywords
    def summary(self, level: float = 0.95, *, controls: bool = True) -> pd.DataFrame:
        """Tabulate the coefficients.

        Parameters
        ----------
        level : float
            The intervals' level. Those from draws are equal-tailed.
        controls : bool
            List the controls after the slopes, for the methods that estimate them.

        Returns
        -------
        DataFrame
            Indexed by term: ``estimate``, ``se``, ``lower``, ``upper``.
        """
        level = check_level(level)
        table = self._table
        lower, upper = inverted_interval(table, level)
        if self.has_draws:
            columns = [part.values for part in reported_draws(self._groups["posterior"])]
            flat = np.concatenate(columns, axis=2)[..., : len(table)].reshape(-1, len(table))
            lower, upper = np.quantile(flat, [(1 - level) / 2, (1 + level) / 2], axis=0)
        self._warn_of_level(level)
        values = np.column_stack([table["estimate"], table["se"], lower, upper])
        rows = slice(None) if controls else table["slope"].to_numpy()
        return pd.DataFrame(values[rows], table.index[rows], ["estimate", "se", "lower", "upper"])

    @property
    def df(self) -> pd.Series:
        """Each coefficient's degrees of freedom; infinite where its interval does not rest on a t."""
        return self._table["df"].copy()

    def _warn_of_level(self, level: float) -> None:
        calibrated = self._details["settings"].get("calibrated_level")
        if calibrated is not None and abs(calibrated - level) > 1e-9:
            warn(
                f"This ABC run was calibrated for level {calibrated:g}, so its interval at {level:g} has no "
                f"nominal coverage. Run sample_abc(study, level={level:g})."
            )

    def _slope_draws(self) -> np.ndarray:
        return reported_draws(self._groups["posterior"])[0].values.reshape(-1, len(self.terms))

    @property
    def vcov(self) -> pd.DataFrame:
        """The slopes' covariance; with draws, that of the draws."""
        if self.has_draws:
            values = np.atleast_2d(np.cov(self._slope_draws().T))
        elif self._covariance is not None or len(self.terms) == 1:
            values = (
                self._table["se"].to_numpy()[:1, None] ** 2 if self._covariance is None else self._covariance
            )
        else:
            raise InputError(
                "This result was saved by release 0.1.0, which kept no covariances. Fit it again."
            )
        index = self._table.index[self._table["slope"]]
        return pd.DataFrame(values, index, index, copy=True)

    def slopes_at(self, level: float) -> Slopes:
        """The slopes as a distribution, for intervals at this level."""
        self._warn_of_level(check_level(level))
        draws = self._slope_draws() if self.has_draws else None
        return Slopes(self._table[self._table["slope"]], self.vcov.to_numpy(), draws)

    def _position(self, term: str) -> int:
        squeezed = [name.replace(" ", "") for name in self.terms]
        if (key := str(term).replace(" ", "")) not in squeezed:
            raise InputError(f"There is no slope {term!r}. {suggestion(term, self.terms)}")
        return self.terms.index(term) if term in self.terms else squeezed.index(key)

    def term_named(self, term: str) -> str:
        """A slope's name as `terms` spells it. Spaces in `term` do not matter."""
        return self.terms[self._position(term)]

    @property
    def has_periods(self) -> bool:
        """Whether `by_period` has several periods to show."""
        return self._periods is not None and len(self._periods.labels) > 1

    @checked_keywords
    def by_period(self, term: str | None = None) -> pd.DataFrame:
        """Show what each period makes of a slope.

        Parameters
        ----------
        term : str, optional
            Needed if there are several slopes.

        Returns
        -------
        DataFrame
            A row a period: its own ``slope``, with the other terms at their common slopes; its ``weight``,
            by which those slopes average to the estimate; and the estimate ``without`` it, to first order.
            For a sampler they are the data's alone, without any prior.
        """
        if self._periods is None:
            raise InputError(
                f"This result of {self.label} has no slopes by period. They come, after release 0.3.0, with "
                "krige_and_regress and the methods that build on its field errors."
            )
        if term is None and len(self.terms) > 1:
            raise InputError(f"Name one of the slopes: {first_few(self.terms, 12)}.")
        return self._periods.table(0 if term is None else self._position(term))

    @checked_keywords
    def joint_test(
        self, terms: Sequence[str | Mapping[str, float]] | Mapping[str, float] | None = None
    ) -> pd.DataFrame:
        """Test several slopes at once.

        Parameters
        ----------
        terms : list of str or dict, optional
            The slopes that are zero under the null, by default all; or each one's value under it. The list
            may also hold contrasts, as `contrast` takes them.

        Returns
        -------
        DataFrame
            One row: the chi-squared ``statistic``, its ``df`` and the ``p_value``. For one slope it rejects
            exactly the values outside its interval. With draws it is Wald's test from their covariance.
        """
        names = self.terms if terms is None else [terms] if isinstance(terms, str) else list(terms)
        chosen = np.array([self._weights(own if isinstance(own, Mapping) else {own: 1}) for own in names])
        if not len(chosen) or np.linalg.matrix_rank(chosen) < len(chosen):
            raise InputError("A joint test needs one or more different slopes or contrasts.")
        null = (
            finite_numbers("A null value", list(terms.values()))
            if isinstance(terms, Mapping)
            else np.zeros(len(chosen))
        )
        if len(chosen) > 1 and (shrinkage := self._details["diagnostics"].get("shrinkage", 0.0)) > _POOLED:
            warn(
                f"The prior takes {shrinkage:.0%} off these slopes' variances. Pooled slopes cover one at a "
                "time, but a joint test of them rejects too often. Make it on krige_and_regress's result."
            )
        vcov = self.vcov.to_numpy()
        table = combined(self._table[self._table["slope"]], vcov, chosen)
        shape = (table[name].to_numpy() for name in ("linear", "quadratic", "df"))
        scale = NormalScale(table["estimate"].to_numpy(), chosen @ vcov @ chosen.T, *shape)
        squares = float(np.sum(scale.whitened(scale.t_of(null)) ** 2))
        df = float(np.median(table["df"]))
        if len(chosen) > df:
            warn(
                f"The variance has about {df:.0f} degrees of freedom, too few to test {len(chosen)} slopes "
                "at once, so the p-value may be far off. Test fewer, or a sum of them with contrast."
            )
        # Hotelling's correction: an estimated covariance is too small in its weakest directions.
        left = max((df := min(df, 1e9)) - len(chosen) + 1, df / 4)
        p_value = fdtrc(len(chosen), left, squares * left / df / len(chosen))
        statistic = min(chdtri(len(chosen), p_value), squares)
        spelt = (
            self._spelt(self._weights(own)) if isinstance(own, Mapping) else self.term_named(own)
            for own in names
        )
        row = {"statistic": statistic, "df": len(chosen), "p_value": p_value}
        return pd.DataFrame(row, pd.Index([", ".join(spelt)], name="slopes"))

    @checked_keywords
    def contrast(self, weights: Mapping[str, float], *, level: float = 0.95) -> pd.DataFrame:
        """Estimate a weighted sum of slopes.

        Parameters
        ----------
        weights : dict
            By term, such as ``{"rain:sex[f]": 1, "rain:sex[m]": -1}``. Spaces in names do not matter.
        level : float

        Returns
        -------
        DataFrame
            One row: ``estimate``, ``se``, ``lower``, ``upper``.
        """
        row = self._weights(weights)
        return self.slopes_at(level).sums(row[None], level, pd.Index([self._spelt(row)], name="contrast"))

    def _weights(self, weights: Mapping[str, float]) -> np.ndarray:
        row = np.zeros(len(self.terms))
        for term, weight in weights.items():
            row[self._position(term)] += finite_numbers("A weight", weight)[0]
        if not row.any():
            raise InputError("A contrast needs a slope with a weight other than zero.")
        return row

    def _spelt(self, row: np.ndarray) -> str:
        return " ".join(f"{weight:+g} {term}" for term, weight in zip(self.terms, row, strict=True) if weight)

    @property
    def description(self) -> Mapping[str, Any]:
        """The terms as functions of the fields, in plain data."""
        if len(self._details.get("terms", {}).get("modifiers", ())) != len(self.terms):
            raise InputError(
                "A response needs slopes on a formula's fields, and a result saved after release 0.1.0."
            )
        return self._frozen("terms")

    @property
    def spans(self) -> dict[str, list[float]]:
        """The names that `response` takes, each with its readings' 1%, 50% and 99% points."""
        return spans(self.description)

    @property
    def family(self) -> str:
        """The outcome's family."""
        return str(self._details["settings"].get("family", "gaussian"))

    @checked_keywords
    def response(
        self,
        name: str,
        *,
        at: Sequence[float] | np.ndarray | None = None,
        reference: float | None = None,
        lags: Lags = None,
        given: Mapping[str, Any] | None = None,
        scale: Scale = "link",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Estimate how the outcome changes as a field moves from a reference value.

        Parameters
        ----------
        name : str
            A field, or the variable that it was fitted to.
        at : list of float, optional
            By default 50 values that span the readings.
        reference : float, optional
            By default the readings' median.
        lags : list of int or "all", optional
            The lags that move together. By default the current period alone or, if no term has it
            alone, as in a cross-basis, all in the formula. The table names them.
        given : dict, optional
            Values of other fields, which otherwise stay at their readings' mean. Columns that multiply a
            field stay at their mean over the rows, unless they are given too: a number, as in
            ``{"irrigated": 0.8}``, or one category, as in ``{"soil": "sand"}``.
        scale : {"link", "ratio"}
            A ratio is the exponential of the change: of rates, of odds, or of an outcome that was logged.
        level : float

        Returns
        -------
        DataFrame
            A row for each value: ``estimate``, ``se``, ``lower``, ``upper``.
        """
        response = Response(self.description, name, given or {})
        values = (
            np.linspace(response.span[0], response.span[2], 50) if at is None else finite_numbers("at", at)
        )
        moving = response.moving(lags)
        weights = response.changes(values, response.reference(reference), moving)
        table = self.slopes_at(level).sums(weights, level, pd.Index(values, name=name))
        return naming_lags(on_scale(table, scale, self.family, self.outcome), response.in_words(moving))

    @checked_keywords
    def lag_response(
        self,
        name: str,
        *,
        at: float | Sequence[float] | None = None,
        reference: float | None = None,
        cumulative: bool = False,
        given: Mapping[str, Any] | None = None,
        scale: Scale = "link",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Estimate how the effect of one period's value is spread over the lags.

        Parameters
        ----------
        name, reference, given, scale, level
            As in `response`.
        at : float or list of float, optional
            By default the readings' 99% point.
        cumulative : bool
            Move all lags up to each.

        Returns
        -------
        DataFrame
            A row a lag, or a value and lag: ``estimate``, ``se``, ``lower``, ``upper``.
        """
        response = Response(self.description, name, given or {})
        values = finite_numbers("at", response.span[2] if at is None else at)
        weights, index = changes_by_lag(response, values, response.reference(reference), cumulative)
        return on_scale(self.slopes_at(level).sums(weights, level, index), scale, self.family, self.outcome)

    @checked_keywords
    def turning_point(
        self,
        name: str,
        *,
        kind: Literal["auto", "lowest", "highest"] = "auto",
        within: Sequence[float] | None = None,
        lags: Lags = "all",
        given: Mapping[str, Any] | None = None,
        level: float = 0.95,
        random_seed: Seed = 0,
    ) -> pd.DataFrame:
        """Find where the response to a field is lowest or highest.

        Parameters
        ----------
        name, lags, given, level
            As in `response`.
        kind : {"auto", "lowest", "highest"}
            "auto" takes the one that lies farther beyond both ends of the curve.
        within : pair of float, optional
            Where to look; by default from the readings' 1% point to their 99% point.
        random_seed : int or Generator
            For drawing the slopes of a result that has no draws.

        Returns
        -------
        DataFrame
            One row, named by its kind: ``estimate``, ``se``, ``lower``, ``upper``, and ``at_an_end``, the
            share of the draws whose curve has no such turn. A bound at an end means that it may lie beyond.
        """
        response = Response(self.description, name, given or {})
        moving = response.moving(lags)
        seed = resolve_seed(random_seed)
        table = turning_point(response, self.slopes_at(level), moving, kind, within, level, seed)
        return naming_lags(table, response.in_words(moving))

    def save(self, path: PathLike) -> Path:
        """Write everything to netCDF, atomically. `load` reads it back, and ArviZ opens it directly."""
        import xarray as xr

        columns: dict[str, Any] = {name: ("term", self._table[name].to_numpy()) for name in self._table}
        if self._covariance is not None:
            columns["covariance"] = (("slope_row", "slope_column"), self._covariance)
        table = xr.Dataset(columns, {"term": np.array(self._table.index, dtype=str)})
        periods = {} if self._periods is None else {"periods": self._periods.to_dataset()}
        return write_file(path, "estimate", self._details, {"coefficients": table, **periods, **self._groups})

    @property
    def remarks(self) -> list[str]:
        """What to know beside the numbers: the instruments' strength, and any period that carries a slope."""
        stages = self._details["diagnostics"].get("first_stage", {}).items()
        found = [
            f"The first-stage F of {name} is {own['F']:.3g}, under these errors." for name, own in stages
        ]
        return found + (self._periods.leading(self.terms) if self._periods else [])

    def _shown(self) -> tuple[str, pd.DataFrame]:
        level = self._details["settings"].get("calibrated_level") or 0.95
        table = self.summary(level)
        # With few of them, the interval is far from two standard errors.
        table = table.assign(df=self.df.round(1)) if np.isfinite(self.df).any() else table
        return f"{self.label}: {self.outcome}, {100 * level:g}% intervals", table

    def __repr__(self) -> str:
        title, table = self._shown()
        lines = [self.assumption, *self.remarks, *(f"Warning: {text}" for text in self.warnings)]
        body = table.rename_axis(None).to_string(float_format="{:.4g}".format)
        return "\n".join([title, body, *(textwrap.fill(line, 100) for line in lines)])

    def _repr_html_(self) -> str:
        title, table = self._shown()
        alerts = "".join(f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in self.warnings)
        body = table.rename_axis(None).to_html(float_format="{:.4g}".format)
        words = html.escape(" ".join([self.assumption, *self.remarks]))
        return f"<div><b>{html.escape(title)}</b>{body}<p>{words}</p>{alerts}</div>"
