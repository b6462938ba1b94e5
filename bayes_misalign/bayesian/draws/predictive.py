"""What follows from a fitted model: the field and the outcome at new rows, and leave-one-out likelihoods."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypeVar

import numpy as np
import xarray as xr

from bayes_misalign.bayesian.builders.field import GaussianField
from bayes_misalign.bayesian.builders.regression import OutcomeRegression
from bayes_misalign.bayesian.builders.scope import Record, parts_of, replay
from bayes_misalign.bayesian.draws.rows import NewRows, PeriodLikelihood, at_draws, compiled, posterior_of
from bayes_misalign.bayesian.effect.baseline import BaselinePart, effect_model
from bayes_misalign.bayesian.effect.effect import EffectPart
from bayes_misalign.bayesian.provenance import EFFECT_MODEL
from bayes_misalign.bayesian.pymc_compat import ancestors, pm, pt
from bayes_misalign.core.arviz_compat import groups_with_posterior, set_group, to_groups
from bayes_misalign.core.errors import InputError, first_few
from bayes_misalign.core.options import Seed, check_choice, checked_keywords, resolve_seed
from bayes_misalign.data.table import Columns, TableLike
from bayes_misalign.study.encoded import EncodedRows, new_rows
from bayes_misalign.study.study import Study

T = TypeVar("T", GaussianField, OutcomeRegression)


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


def _fresh(name: str, size: int) -> Any:
    return pm.Normal.dist(size=size)


def _own_outcomes(model: Any) -> list[tuple[EffectPart, Any]]:
    """The observed variables that rest on an `effect`, each with the first such."""
    if not isinstance(model, pm.Model):
        return []
    parts = parts_of(model, EffectPart)
    found = ((outcome, set(ancestors([outcome]))) for outcome in model.observed_RVs)
    behind = (([part for part in parts if part.nudge in inputs], outcome) for outcome, inputs in found)
    return [(own[0], outcome) for own, outcome in behind if own]


def _sampled_model(idata: Any, model: Any) -> Any:
    """The model itself or, in place of a joint one, that which `sample_posterior` took for its study."""
    options = groups_with_posterior(idata)["posterior"].attrs.get(EFFECT_MODEL)
    if options is None or _own_outcomes(model):
        return model
    study = _choose(replay(model), OutcomeRegression, None).study
    return effect_model(study, **json.loads(options))


def _own_log_likelihood(
    model: Any, part: EffectPart, outcome: Any, by: str
) -> tuple[Callable[..., Any], str, Any]:
    pointwise = pm.logp(outcome, pt.cast(model.rvs_to_values[outcome], outcome.dtype))
    if by == "period":
        if any(own.surfaces for own in parts_of(model, BaselinePart)):
            raise InputError('by="period" cannot integrate out a spatial residual. Use by="row".')
        return PeriodLikelihood(model, part, pointwise), "period", part.runs.labels
    dim = (model.named_vars_to_dims.get(outcome.name) or [f"{outcome.name}_dim_0"])[0]
    return compiled(model, pointwise, 0), dim, model.coords.get(dim) or range(len(part.linearised.study))


@checked_keywords
def add_log_likelihood(
    idata: Any, model: Any, *, by: Literal["row", "period"] = "row", progressbar: bool = True
) -> Any:
    """Give ArviZ each outcome's log-likelihood given all the others, for ``az.loo`` and ``az.compare``.

    In a joint model whose covariate is integrated out the outcomes are correlated, and
    ``pm.compute_log_likelihood`` would give one number for all. In a latent model the values are given the
    latent variables.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Changed in place.
    model : pymc.Model
    by : {"row", "period"}
        For a model that holds `effect`, "period" scores the prediction of a whole new period, or of a run of
        them in a long record. Its departure and its fixed effect are integrated out.
    progressbar : bool

    Returns
    -------
    InferenceData or DataTree
        `idata`, with each outcome in its ``log_likelihood`` group, beside whatever else that held.
    """
    model = _sampled_model(idata, model)
    work = {
        outcome.name: _own_log_likelihood(model, part, outcome, by) for part, outcome in _own_outcomes(model)
    }
    if not work and by == "period":
        raise InputError('by="period" needs a model that holds effect.')
    if not work or (by == "row" and parts_of(model, Record)):
        built = replay(model)
        regressions = [item for item in built if isinstance(item, OutcomeRegression)]
        for item in regressions if regressions or work else [_choose(built, OutcomeRegression, None)]:
            work[item.scope.full("outcome")] = (
                compiled(model, item.pointwise, 0),
                item.dims,
                model.coords[item.dims],
            )
    posterior = posterior_of(idata, model)
    found = {
        name: at_draws(own, posterior, dim, labels, progressbar) for name, (own, dim, labels) in work.items()
    }
    earlier = to_groups(idata).get("log_likelihood", {})
    kept = {name: item for name, item in earlier.items() if name not in found}
    set_group(idata, "log_likelihood", xr.Dataset(kept | found))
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
    posterior = posterior_of(idata, model, thin)
    new, index = gp.field.locate(sites, lonlat, xy, period)
    values = gp.values_at(new, _fresh, 1 if posterior.attrs.get("cut") else None)[new.of_row]
    function = compiled(model, values, resolve_seed(random_seed))
    return at_draws(function, posterior, "site", index, progressbar).rename(gp.field.term)


def _given_values(study: Study, rows: EncodedRows, given: Mapping[str, Any]) -> dict[int, np.ndarray]:
    """Counterfactual values by field, on each one's own scale."""
    fields = study.fields
    found = {}
    names = {
        field.domain.variables[0]: i for i, field in enumerate(fields) if len(field.domain.variables) == 1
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
        found[names[name]] = values if name == field.term else field.domain.transform(values)
        if not np.isfinite(found[names[name]]).all():
            raise InputError(
                f"given[{name!r}] has no finite value on the scale of {field.term} in some rows."
            )
    return found


def _choose_outcome(found: list[tuple[EffectPart, Any]], name: str | None) -> tuple[EffectPart, Any]:
    named = {outcome.name: (part, outcome) for part, outcome in found}
    if name is None and len(named) > 1:
        raise InputError(
            f"The model has several outcomes: {first_few(map(repr, named))}. Choose one with name=."
        )
    named = {part.prefix.rstrip("_"): (part, outcome) for part, outcome in found} | named
    check_choice("name", name, [None, *named])
    return found[0] if name is None else named[name]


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
        The one that was sampled, or what ``copy`` or ``pm.do`` made of it. If it holds `effect`, the rows may
        lie at a new place, or in a new period that has readings, and your own arrays by row must be columns
        or `Study.codes`.
    rows : DataFrame or path
        With the study's columns, other than the outcome. Two calls with one seed and rows at the same
        places share their noise, so their difference is the effect of what was changed.
    given : dict, optional
        Counterfactual values of a field in the row's own period: a number, an array or a column's name.
        The outcome moves from its prediction by the model's slopes.
    name : str, optional
        Which outcome, if the model has several.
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
    model = _sampled_model(idata, model)
    seed = resolve_seed(random_seed)
    function: Callable[..., Any]
    if own := _own_outcomes(model):
        part, outcome = _choose_outcome(own, name)
        posterior = posterior_of(idata, model, thin)
        study = part.linearised.study
        new = new_rows(study, rows, places, new_levels=True)
        function = NewRows(model, part, outcome, new, _given_values(study, new, given or {}), seed)
    else:
        regression = _choose(replay(model), OutcomeRegression, name)
        posterior = posterior_of(idata, model, thin)
        study = regression.study
        new = new_rows(study, rows, places, regression.groups, regression.trials)
        function = compiled(
            model, regression.at_new_rows(new, _fresh, _given_values(study, new, given or {})), seed
        )
    return at_draws(function, posterior, "row", new.table.index, progressbar).rename(study.outcome)
