"""What follows from a fitted joint model: the field at new places, and leave-one-out likelihoods."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.linalg
import xarray as xr

from bayes_misalign.bayesian.builders.outcome import OutcomeRegression, row_labels
from bayes_misalign.bayesian.pymc_compat import pm, quiet_sampling
from bayes_misalign.core.arviz_compat import set_group, to_groups
from bayes_misalign.core.errors import InputError, first_few
from bayes_misalign.core.limits import check_size
from bayes_misalign.core.options import Seed, check_count, checked_keywords, resolve_seed
from bayes_misalign.core.progress import track
from bayes_misalign.data.tables import TableLike
from bayes_misalign.field.simulation import square_root


def _regression_of(model: Any) -> OutcomeRegression:
    if not hasattr(model, "misaligned_regression"):
        raise InputError("The model must come from joint_model, or hold an outcome_regression.")
    return model.misaligned_regression


def _at_draws(
    model: Any, outputs: Sequence[Any], posterior: Any, progressbar: bool
) -> Iterator[list[np.ndarray]]:
    """Evaluate expressions of the model at each draw, chain by chain."""
    if absent := [item.name for item in model.free_RVs if item.name not in posterior]:
        raise InputError(
            f"The draws lack {first_few(absent)}. Build the model with the options that were sampled."
        )
    with quiet_sampling():
        function = pm.compile(model.free_RVs, list(outputs), on_unused_input="ignore")
    arrays, shape = [posterior[item.name].values for item in model.free_RVs], posterior["beta"].shape[:2]
    for where in track(np.ndindex(*shape), "Evaluating draws", shape[0] * shape[1], progressbar):
        yield function(*(array[where] for array in arrays))


@checked_keywords
def add_log_likelihood(idata: Any, model: Any, *, progressbar: bool = True) -> Any:
    """Give ArviZ each outcome's log-likelihood given all the others, for ``az.loo``.

    With the covariate integrated out the outcomes are correlated, and ``pm.compute_log_likelihood``
    would give one number a period. In a latent model the values are given the latent variables.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Changed in place.
    model : pymc.Model
    progressbar : bool

    Returns
    -------
    InferenceData or DataTree
        `idata`, with ``outcome`` in its ``log_likelihood`` group.
    """
    regression, posterior = _regression_of(model), to_groups(idata)["posterior"]
    study, rows = regression.study, []
    if regression.independent is not None:
        pointwise = pm.logp(regression.independent, study.y.astype(regression.independent.dtype))
        rows = [values[0] for values in _at_draws(model, [pointwise], posterior, progressbar)]
    else:
        outputs = [item for part in regression.periods.values() for item in (part.residual, part.covariance)]
        for values in _at_draws(model, outputs, posterior, progressbar):
            rows.append(np.empty(len(study)))
            for part, residual, covariance in zip(
                regression.periods.values(), values[::2], values[1::2], strict=True
            ):
                precision = np.linalg.inv(covariance)
                diagonal = precision.diagonal()
                rows[-1][part.rows] = 0.5 * (
                    np.log(diagonal / (2 * np.pi)) - (precision @ residual) ** 2 / diagonal
                )
    coords = {"chain": posterior["chain"], "draw": posterior["draw"], "row": row_labels(study)}
    stacked = np.reshape(rows, (*posterior["beta"].shape[:2], -1))
    set_group(idata, "log_likelihood", xr.Dataset({"outcome": (tuple(coords), stacked)}, coords))
    return idata


@checked_keywords
def predict_field(
    idata: Any,
    model: Any,
    sites: TableLike,
    *,
    thin: int = 1,
    lonlat: Sequence[str] | None = None,
    xy: Sequence[str] | None = None,
    period: str | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Draw the field at new places from its posterior, given both the stations and the outcomes.

    Parameters
    ----------
    idata : InferenceData or DataTree
    model : pymc.Model
    sites : DataFrame or path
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
    regression, rng = _regression_of(model), np.random.default_rng(resolve_seed(random_seed))
    posterior = to_groups(idata)["posterior"].isel(draw=slice(None, None, check_count("thin", thin)))
    kriged, gp, own = regression.kriged, regression.kriged.gp, dict(regression.kriged.sites.by_period())
    new, index = gp.field.locate(sites, lonlat, xy, period)
    check_size(
        "Predicting the field",
        "places or stations in a period",
        new.largest_period,
        "Use fewer places.",
    )
    pieces = []
    for t, at in new.by_period():
        piece = list(gp.condition(t, new.points[at], new.trend[at]))
        if t in own:
            old = kriged.sites.points[own[t]]
            cross = gp.covariance(t, new.points[at], old) - gp.whitened_cross(
                t, new.points[at]
            ).T @ gp.whitened_cross(t, old)
            if kriged.latent is not None:
                piece += [cross, kriged.latent_sites[own[t]] - kriged.means[t], kriged.padded(t)]
            else:
                part = regression.periods[t]
                piece += [
                    cross[:, kriged.sites.of_row[part.rows] - own[t].start] * part.slope,
                    part.residual,
                    part.covariance,
                ]
        pieces.append(piece)

    draws = []
    for values in _at_draws(model, [item for piece in pieces for item in piece], posterior, progressbar):
        remaining, parts = iter(values), []
        for piece in pieces:
            mean, covariance, *observed = (next(remaining) for _ in piece)
            if observed:
                gain = scipy.linalg.solve(observed[2], observed[0].T, assume_a="pos").T
                mean, covariance = mean + gain @ observed[1], covariance - gain @ observed[0].T
            parts.append(mean + square_root(covariance) @ rng.standard_normal(len(mean)))
        draws.append(np.concatenate(parts)[new.of_row])
    coords = {"chain": posterior["chain"], "draw": posterior["draw"], "site": np.asarray(index)}
    return xr.DataArray(
        np.reshape(draws, (*posterior["beta"].shape[:2], -1)), coords, tuple(coords), gp.field.term
    )
