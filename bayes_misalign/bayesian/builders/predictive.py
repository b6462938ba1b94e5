"""What follows from a fitted model: the field and the outcome at new rows, and leave-one-out likelihoods."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from bayes_misalign.bayesian.builders.field import GaussianField
from bayes_misalign.bayesian.builders.regression import OutcomeRegression
from bayes_misalign.bayesian.builders.scope import replay
from bayes_misalign.bayesian.pymc_compat import at_numpy_speed, clone_replace, pm, pt, quiet_sampling
from bayes_misalign.core.arviz_compat import groups_with_posterior, set_group
from bayes_misalign.core.errors import InputError, first_few
from bayes_misalign.core.options import Seed, check_choice, check_count, checked_keywords, resolve_seed
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.core.progress import track
from bayes_misalign.data.tables.table import Columns, TableLike
from bayes_misalign.study.encoded import EncodedRows, new_rows

T = TypeVar("T", GaussianField, OutcomeRegression)
# The endings of variables that only some of our models have.
_OPTIONAL = re.compile(
    r"(.*(_|::))?(error_sd|error_range|cluster_sd|nugget|gamma|trend|alpha|nu|_?z|gauge_effect|effect_.*)"
)


def _choose(built: Sequence[Any], kind: type[T], name: str | None) -> T:
    found: dict[Any, Any] = {
        item.scope.full("").rstrip("_:"): item for item in built if isinstance(item, kind)
    }
    if not found:
        raise InputError("The model must come from joint_model, or hold an outcome_regression.")
    if name not in found and name:
        found |= {
            item.field.term: item
            for item in built
            if isinstance(item, GaussianField) and isinstance(item, kind)
        }
    if name is None and len(found) > 1:
        raise InputError(f"The model has several: {first_few(map(repr, found))}. Choose one with name=.")
    check_choice("name", name, [None, *found])
    return next(iter(found.values())) if name is None else found[name]


def _posterior(idata: Any, model: Any, thin: int = 1) -> Any:
    """The draws, once it is sure that they are this model's."""
    posterior = groups_with_posterior(idata)["posterior"]
    if absent := [item.name for item in model.free_RVs if item.name not in posterior]:
        raise InputError(
            f"The draws lack {first_few(absent)}. Build the model with the options that were sampled."
        )
    if extra := [
        name for name in posterior if name not in model.named_vars and _OPTIONAL.fullmatch(str(name))
    ]:
        raise InputError(
            f"The draws have {first_few(extra)}, which the model lacks. Build it with the options that were "
            "sampled."
        )
    for item in model.free_RVs:
        for dim, size in zip(
            model.named_vars_to_dims.get(item.name, ()), posterior[item.name].shape[2:], strict=False
        ):
            labels = model.coords.get(dim)
            if labels is not None and (
                len(labels) != size
                or (dim in posterior.coords and [*map(str, labels)] != [*map(str, posterior[dim].values)])
            ):
                raise InputError(
                    f"The draws and the model differ in {dim!r}. Use the model that was sampled."
                )
    return posterior.isel(draw=slice(None, None, check_count("thin", thin)))


def _fresh(name: str, size: int) -> Any:
    return pm.Normal.dist(size=size)


def _at_draws(model: Any, output: Any, posterior: Any, seed: Seed, progressbar: bool) -> np.ndarray:
    """Evaluate an expression at each draw and at the observed data: (chain, draw, ...)."""
    inputs = [item.type() for item in model.free_RVs]
    data = {
        item: item.type.filter_variable(pt.cast(model.rvs_to_values[item], item.dtype))
        for item in model.observed_RVs
    }
    output = clone_replace(output, dict(zip(model.free_RVs, inputs, strict=True)) | data)
    # The work is in LAPACK, so compiling would cost more than it saves.
    with quiet_sampling():
        function = pm.compile(
            inputs, output, mode=at_numpy_speed(), on_unused_input="ignore", random_seed=resolve_seed(seed)
        )
    arrays = [posterior[item.name].values for item in model.free_RVs]
    shape = (posterior.sizes["chain"], posterior.sizes["draw"])
    with blas_threads():
        draws = track(np.ndindex(*shape), "Evaluating draws", shape[0] * shape[1], progressbar)
        values = [np.array(function(*(array[where] for array in arrays))) for where in draws]
    return np.reshape(values, (*shape, -1))


def _labelled(values: np.ndarray, posterior: Any, dim: str, labels: Any, name: str) -> xr.DataArray:
    coords = {"chain": posterior["chain"], "draw": posterior["draw"], dim: np.asarray(labels)}
    return xr.DataArray(values, coords, tuple(coords), name)


@checked_keywords
def add_log_likelihood(idata: Any, model: Any, *, progressbar: bool = True) -> Any:
    """Give ArviZ each outcome's log-likelihood given all the others, for ``az.loo``.

    With the covariate integrated out the outcomes are correlated, and ``pm.compute_log_likelihood``
    would give one number for all. In a latent model the values are given the latent variables.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Changed in place.
    model : pymc.Model
    progressbar : bool

    Returns
    -------
    InferenceData or DataTree
        `idata`, with each regression's ``outcome`` in its ``log_likelihood`` group.
    """
    built = replay(model)
    found = {}
    posterior = _posterior(idata, model)
    for item in [item for item in built if isinstance(item, OutcomeRegression)] or [
        _choose(built, OutcomeRegression, None)
    ]:
        values = _at_draws(model, item.pointwise, posterior, 0, progressbar)
        name = item.scope.full("outcome")
        found[name] = _labelled(values, posterior, item.dims, model.coords[item.dims], name)
    set_group(idata, "log_likelihood", xr.Dataset(found))
    return idata


@checked_keywords
def predict_field(
    idata: Any,
    model: Any,
    sites: TableLike,
    *,
    name: str | None = None,
    thin: int = 1,
    lonlat: Sequence[str] | None = None,
    xy: Sequence[str] | None = None,
    period: Columns | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Draw the field at new places, given the stations and, unless the posterior is cut, the outcomes.

    Parameters
    ----------
    idata : InferenceData or DataTree
    model : pymc.Model
        Any that holds a `gaussian_field`, also after ``copy`` or ``pm.do``.
    sites : DataFrame or path
    name : str, optional
        Which field, if the model has several.
    thin : int
        Use every `thin`-th draw.
    lonlat, xy, period : optional
        Column names, where they differ from the stations'.
    random_seed : int or Generator, optional
    progressbar : bool

    Returns
    -------
    xarray.DataArray
        With dims chain, draw and site.
    """
    gp = _choose(replay(model), GaussianField, name)
    posterior = _posterior(idata, model, thin)
    new, index = gp.field.locate(sites, lonlat, xy, period)
    values = gp.values_at(new, _fresh, 1 if posterior.attrs.get("cut") else None)[new.of_row]
    return _labelled(
        _at_draws(model, values, posterior, random_seed, progressbar), posterior, "site", index, gp.field.term
    )


def _given_values(
    regression: OutcomeRegression, rows: EncodedRows, given: Mapping[str, Any]
) -> dict[int, np.ndarray]:
    """Counterfactual values by field, on each one's own scale."""
    fields = regression.study.fields
    found = {}
    names = {
        field.stations.variables[0]: i for i, field in enumerate(fields) if len(field.stations.variables) == 1
    }
    names |= {field.term: index for index, field in enumerate(fields)}
    for name, value in given.items():
        check_choice("field", name, names)
        if isinstance(value, str):
            rows.table.add_numbers(value)
            value = rows.table.frame[value]
        if np.asarray(value).dtype.kind not in "iuf" or np.shape(value) not in ((), (len(rows.table),)):
            raise InputError(f"given[{name!r}] must be a number, one for each row, or a column's name.")
        values = np.broadcast_to(np.asarray(value, dtype=float), len(rows.table))
        field = fields[names[name]]
        found[names[name]] = values if name == field.term else field.stations.transform(values)
        if not np.isfinite(found[names[name]]).all():
            raise InputError(
                f"given[{name!r}] has no finite value on the scale of {field.term} in some rows."
            )
    return found


@checked_keywords
def predict_outcome(
    idata: Any,
    model: Any,
    rows: TableLike,
    *,
    given: Mapping[str, Any] | None = None,
    name: str | None = None,
    places: TableLike = None,
    thin: int = 1,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Draw the outcome at new rows, with the levels, knots and centres that were fitted.

    Parameters
    ----------
    idata : InferenceData or DataTree
    model : pymc.Model
        The one that was sampled, or what ``copy`` or ``pm.do`` made of it.
    rows : DataFrame or path
        With the study's columns, other than the outcome. Two calls with one seed and rows at the same
        places share their noise, so their difference is the effect of what was changed.
    given : dict, optional
        Counterfactual values of a field in the row's own period: a number, an array or a column's name.
    name : str, optional
        Which regression, if the model has several.
    places : DataFrame, GeoDataFrame or path, optional
        In place of the study's own.
    thin : int
        Use every `thin`-th draw.
    random_seed : int or Generator, optional
    progressbar : bool

    Returns
    -------
    xarray.DataArray
        With dims chain, draw and row.
    """
    regression = _choose(replay(model), OutcomeRegression, name)
    posterior = _posterior(idata, model, thin)
    new = new_rows(regression.study, rows, places, regression.groups, regression.trials)
    outcome = regression.at_new_rows(new, _fresh, _given_values(regression, new, given or {}))
    values = _at_draws(model, outcome, posterior, random_seed, progressbar)
    return _labelled(values, posterior, "row", new.table.index, regression.study.outcome)
