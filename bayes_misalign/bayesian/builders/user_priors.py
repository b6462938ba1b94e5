"""Creating a model's variable from the user's prior, or else from ours."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from bayes_misalign.bayesian.pymc_compat import ancestors, change_dist_size, pm, pt
from bayes_misalign.core.errors import InputError
from bayes_misalign.core.options import check_choice

Priors = Mapping[str, Any]


def check_priors(priors: Priors | None, names: Iterable[str]) -> dict[str, Any]:
    """Refuse priors for parameters that the model does not have."""
    known = list(names)
    for name in priors or {}:
        check_choice("prior", name, known)
    return dict(priors or {})


def current_model() -> Any:
    """The model being built."""
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise InputError("Call this builder inside a model: `with pm.Model():`.")
    return model


def variable(name: str, given: Any, default: Callable[[], Any], dims: tuple[str, ...] = ()) -> Any:
    """Add a named parameter to the current model.

    `given` is None for the default; an unnamed distribution such as ``pm.Normal.dist(0, 1)``; a
    variable or expression of the model; or a number, which fixes the parameter.
    """
    model = current_model()
    shape = tuple(len(model.coords[dim]) for dim in dims)
    if given is None:
        return default()
    try:
        tensor = pt.as_tensor_variable(given)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise InputError(
            f"The prior of {name} must be a distribution such as pm.Normal.dist(0, 1), a variable or a "
            "number."
        ) from error
    if tensor.ndim > len(shape):
        raise InputError(f"The prior of {name} has {tensor.ndim} dimensions, but {name} has shape {shape}.")
    if not is_distribution(tensor) or tensor in model.basic_RVs:
        spread = pt.broadcast_to(tensor.astype("float64"), shape)
        return (
            spread
            if model.name_for(name) in model.named_vars
            else pm.Deterministic(name, spread, dims=dims or None)
        )
    # Resizing also copies, so one distribution may serve several parameters or models.
    resized = change_dist_size(tensor, shape[: len(shape) - tensor.owner.op.ndim_supp])
    return model.register_rv(resized, name, dims=dims or None)


def refuse_hyperpriors(priors: Priors | None) -> None:
    """For functions that build a model of their own, which cannot hold the variables of the user's."""
    for name, prior in (priors or {}).items():
        above = [item for item in ancestors([prior]) if item is not prior] if hasattr(prior, "owner") else []
        if any(is_distribution(item) and (item.name or not is_distribution(prior)) for item in above):
            raise InputError(
                f"The prior of {name} depends on other random variables, which this function cannot sample. "
                "Build your own model, with moment_likelihood or outcome_regression."
            )


def is_distribution(given: Any) -> bool:
    """Whether a prior is a random variable, as opposed to a number or an expression."""
    return hasattr(getattr(getattr(given, "owner", None), "op", None), "ndim_supp")
