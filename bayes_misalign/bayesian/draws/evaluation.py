"""Evaluating a model's expressions at its draws."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayes_misalign.bayesian.pymc_compat import at_numpy_speed, clone_replace, pm, pt, quiet_sampling
from bayes_misalign.core.arviz_compat import groups_with_posterior
from bayes_misalign.core.errors import InputError, first_few
from bayes_misalign.core.options import check_count
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.core.progress import track

# The endings of variables that only some of our models have.
_OPTIONAL = re.compile(
    r"(.*(_|::))?(error_sd|error_range|sills|spread|cluster_sd|nugget|gamma|trend|alpha|nu|_?z|gauge_effect|effect_.*)"
)


def posterior_of(idata: Any, model: Any, thin: int = 1) -> Any:
    """The draws, once it is sure that they are this model's."""
    posterior = groups_with_posterior(idata)["posterior"]
    if "beta_model" in posterior and "draws_are" in posterior.attrs:
        # A result for the aligned slope keeps the model's own coefficients under these names.
        posterior = posterior.assign(
            {name: posterior[f"{name}_model"] for name in ("beta", "gamma") if name in posterior}
        )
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


def compiled(model: Any, outputs: Any, seed: int, opened: Sequence[Any] = ()) -> Callable[..., Any]:
    """A function of one draw and of values for the `opened` constants, at the observed data."""
    inputs = {item: item.type() for item in [*model.free_RVs, *opened]}
    data = {
        item: item.type.filter_variable(pt.cast(model.rvs_to_values[item], item.dtype))
        for item in model.observed_RVs
    }
    outputs = clone_replace(outputs, inputs | data)
    # The work is on large arrays, so compiling would cost more than it saves.
    with quiet_sampling():
        function = pm.compile(
            [*inputs.values()], outputs, mode=at_numpy_speed(), on_unused_input="ignore", random_seed=seed
        )

    def evaluate(draw: Mapping[str, np.ndarray], *values: np.ndarray) -> Any:
        given = [*(draw[item.name] for item in model.free_RVs), *values]
        return function(*(np.asarray(value, item.dtype) for item, value in zip(inputs, given, strict=True)))

    return evaluate


def _draws(posterior: xr.Dataset) -> Iterator[dict[str, np.ndarray]]:
    arrays = {
        str(name): item.values for name, item in posterior.items() if item.dims[:2] == ("chain", "draw")
    }
    for where in np.ndindex(posterior.sizes["chain"], posterior.sizes["draw"]):
        yield {name: array[where] for name, array in arrays.items()}


def at_draws(
    function: Callable[..., Any], posterior: xr.Dataset, dim: str, labels: Any, progressbar: bool
) -> xr.DataArray:
    """A function's vector at each draw."""
    shape = (posterior.sizes["chain"], posterior.sizes["draw"])
    count = shape[0] * shape[1]
    values: Any = None
    with blas_threads():
        for index, draw in enumerate(track(_draws(posterior), "Evaluating draws", count, progressbar)):
            found = np.ravel(function(draw))
            values = np.empty((count, len(found)), found.dtype) if values is None else values
            values[index] = found
    coords = {"chain": posterior["chain"], "draw": posterior["draw"], dim: np.asarray(labels)}
    return xr.DataArray(np.reshape(values, (*shape, -1)), coords, tuple(coords))
