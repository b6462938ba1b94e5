"""The one result type, and its file format."""

import copy
import functools
import html
import importlib.metadata
import platform
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from bayes_misalign.core import arviz_compat
from bayes_misalign.core.errors import InputError, Log, StorageError, warn
from bayes_misalign.core.files import PathLike
from bayes_misalign.core.netcdf import read_file, to_plain, write_file
from bayes_misalign.core.options import check_level
from bayes_misalign.field.model import Field
from bayes_misalign.field.storage import restore_field
from bayes_misalign.study.study import Study

_COLUMNS = {"estimate": np.nan, "se": np.nan, "linear": 0.0, "quadratic": 0.0, "df": np.inf, "slope": True}


def coefficient_table(terms: Sequence[str], estimate: Any, se: Any, **others: Any) -> pd.DataFrame:
    """Describe coefficients so that an interval can be formed at any level.

    The interval holds the b = estimate + d with d^2 <= t^2 (se^2 + linear d + quadratic d^2), where
    t has `df` degrees of freedom. `slope` is false for controls.
    """
    columns = _COLUMNS | {"estimate": estimate, "se": se} | others
    typed = {name: np.full(len(terms), columns[name], type(default)) for name, default in _COLUMNS.items()}
    return pd.DataFrame(typed, pd.Index(list(terms), name="term", dtype=str))


def _inverted_interval(table: pd.DataFrame, level: float) -> tuple[np.ndarray, np.ndarray]:
    tail, df = (1 + level) / 2, table["df"].to_numpy()
    critical = np.where(np.isfinite(df), stdtrit(np.minimum(df, 1e12), tail), ndtri(tail)) ** 2
    leading = 1 - critical * table["quadratic"].to_numpy()
    bounded = leading > 0
    leading = np.where(bounded, leading, 1.0)
    shift = critical * table["linear"].to_numpy() / (2 * leading)
    half = np.where(bounded, np.sqrt(shift**2 + critical * table["se"].to_numpy() ** 2 / leading), np.inf)
    return table["estimate"].to_numpy() + shift - half, table["estimate"].to_numpy() + shift + half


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

    def __init__(self, details: Mapping[str, Any], table: pd.DataFrame, groups: Mapping[str, Any]) -> None:
        plain = to_plain(details)
        self.__dict__.update(
            {key: plain[key] for key in ("method", "label", "kind", "assumption", "outcome")}
        )
        self.__dict__.update(_details=plain, _table=table, _groups=dict(groups))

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
    ) -> "Estimate":
        """Assemble a result, adding what the study and its fields have to say."""
        if not groups and (loose := np.isinf(_inverted_interval(table, 0.95)[0])).any():
            log.warn(
                f"{label}: the 95% interval of {', '.join(table.index[loose])} is unbounded. The field "
                "varies too little over the outcome sites to pin the slope down; do not rely on the "
                "standard error."
            )
        fields = {item.term: item.settings | {"params": dict(item.params)} for item in study.fields}
        counts = {
            "rows": len(study),
            "rows_dropped": study.dropped,
            "stations_dropped": sum(item.stations.dropped for item in study.fields),
        }
        everything = Log().inherit(study.log, log)
        details = {"method": method, "label": label, "kind": kind, "assumption": assumption}
        shared = {"formula": study.formula, "weights": study.weight_column, "fields": fields}
        shared["distance_unit"] = study.coordinates.unit
        return cls(
            details
            | {"outcome": study.outcome, "warnings": everything.warnings, "notes": everything.notes}
            | {"diagnostics": dict(diagnostics or {}) | counts, "settings": dict(settings or {}) | shared}
            | {"versions": _versions()},
            table,
            groups or {},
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
        level, table = check_level(level), self._table
        lower, upper = _inverted_interval(table, level)
        if self.has_draws:
            draws = self._groups["posterior"]
            columns = [draws[name].values for name in ("beta", "gamma") if name in draws]
            flat = np.concatenate(columns, axis=2)[..., : len(table)].reshape(-1, len(table))
            lower, upper = np.quantile(flat, [(1 - level) / 2, (1 + level) / 2], axis=0)
        elif level > 0.95 and np.isinf(lower).any():
            warn(f"{self.label}: at level {level:g} some intervals are unbounded.")
        calibrated = self._details["settings"].get("calibrated_level")
        if calibrated is not None and abs(calibrated - level) > 1e-9:
            warn(
                f"This ABC run was calibrated for level {calibrated:g}, so its interval at {level:g} has no "
                f"nominal coverage. Run sample_abc(study, level={level:g})."
            )
        values = np.column_stack([table["estimate"], table["se"], lower, upper])
        rows = slice(None) if controls else table["slope"].to_numpy()
        return pd.DataFrame(values[rows], table.index[rows], ["estimate", "se", "lower", "upper"])

    def save(self, path: PathLike) -> Path:
        """Write everything to netCDF, atomically. `load` reads it back, and ArviZ opens it directly."""
        import xarray as xr

        columns = {name: ("term", self._table[name].to_numpy()) for name in self._table}
        table = xr.Dataset(columns, {"term": np.array(self._table.index, dtype=str)})
        return write_file(path, "estimate", self._details, {"coefficients": table, **self._groups})

    def _shown(self) -> tuple[str, pd.DataFrame]:
        level = self._details["settings"].get("calibrated_level") or 0.95
        return f"{self.label}: {self.outcome}, {100 * level:g}% intervals", self.summary(level)

    def __repr__(self) -> str:
        title, table = self._shown()
        lines = [self.assumption, *(f"Warning: {text}" for text in self.warnings)]
        body = table.rename_axis(None).to_string(float_format="{:.4g}".format)
        return "\n".join([title, body, *(textwrap.fill(line, 100) for line in lines)])

    def _repr_html_(self) -> str:
        title, table = self._shown()
        alerts = "".join(f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in self.warnings)
        body = table.rename_axis(None).to_html(float_format="{:.4g}".format)
        return f"<div><b>{html.escape(title)}</b>{body}<p>{html.escape(self.assumption)}</p>{alerts}</div>"


def load(path: PathLike) -> Estimate | Field:
    """Open a file written by `Estimate.save` or `Field.save`.

    Parameters
    ----------
    path : path

    Returns
    -------
    Estimate or Field
    """
    content, metadata, groups = read_file(path)
    try:
        if content == "field":
            return restore_field(metadata, groups)
        saved = groups.pop("coefficients")
        table = coefficient_table(saved["term"].values, **{name: saved[name].values for name in _COLUMNS})
        return Estimate(metadata, table, groups)
    except (KeyError, TypeError) as error:
        raise StorageError(f"{path} is damaged: it lacks {error}.") from error
