"""Where a builder's variables go, and how a model remembers its builders.

A model is copied by `copy` and `pm.do` without its attributes. So each builder leaves a record on a named
constant, which copies share, and predictions run the builders again in a scope that finds the variables and
adds none.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bayes_misalign.bayesian.builders.priors import Prior, VariancePart
from bayes_misalign.bayesian.provenance import ENDING, Provenance, in_order_of, order_of_labels, signature
from bayes_misalign.bayesian.pymc_compat import (
    Transform,
    ancestors,
    change_dist_size,
    clone_replace,
    pm,
    pt,
    pytensor,
)
from bayes_misalign.core.errors import InputError, first_few
from bayes_misalign.core.options import check_choice
from bayes_misalign.study.study import Study

# Creating a model's variable from the user's prior, or else from ours.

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


def _default(name: str, prior: Prior | VariancePart, dims: tuple[str, ...] | None) -> Any:
    if isinstance(prior, VariancePart):
        return pm.Weibull(name, prior.power, prior.mean ** (1 / prior.power), dims=dims)
    return (pm.LogNormal if prior.positive else pm.Normal)(name, prior.mu, prior.sigma, dims=dims)


@dataclass(frozen=True)
class Scope:
    """Names get `prefix`, after the nested model's own `path`. `replaying` finds them in `model` instead."""

    model: Any
    path: str
    prefix: str
    replaying: bool = False

    @classmethod
    def here(cls, name: str | None) -> "Scope":
        """The scope of a builder that is called inside a model."""
        if name is not None and not (isinstance(name, str) and name and "/" not in name):
            raise InputError(f"name must be a word without a slash, not {name!r}.")
        model = current_model()
        return cls(model, f"{model.prefix}::" * bool(model.prefix), f"{name}_" if name else "")

    def full(self, name: str) -> str:
        """A variable's name in the whole model and in its draws."""
        return self.path + self.prefix + name

    def add(self, name: str, make: Callable[[str], Any]) -> Any:
        """The variable that `make` creates from its name."""
        if self.replaying:
            if self.full(name) not in self.model.named_vars:
                raise InputError(f"The model has lost its variable {self.full(name)!r}.")
            return self.model.named_vars[self.full(name)]
        if self.full(name) in self.model.named_vars:
            raise InputError(
                f"The model already has {self.full(name)!r}. Give this builder a name= of its own."
            )
        return make(self.prefix + name)

    def derived(self, name: str, expression: Any, dims: str | tuple[str, ...] | None = None) -> Any:
        """A deterministic. When replaying it is looked up, so that an intervention on it holds."""
        return self.add(name, lambda own: pm.Deterministic(own, expression, dims=dims))

    def dim(self, name: str, labels: Sequence[Any] | np.ndarray) -> str:
        """A dimension with these labels, under a longer name if the short one means something else."""
        for candidate in (
            self.prefix + name,
            self.full(name),
            *(f"{self.full(name)}_{k}" for k in range(2, 99)),
        ):
            known = self.model.coords.get(candidate, labels)
            if known is not None and list(known) == list(labels) and candidate not in self.model.named_vars:
                break
        if not self.replaying and candidate not in self.model.coords:
            self.model.add_coord(candidate, labels)
        return candidate

    def keep(self, name: str, numbers: np.ndarray, part: Any) -> None:
        """Leave `numbers` with the draws, and `part` with the model and all its copies."""
        holder = pt.constant(numbers, name=self.full(name))
        holder.tag.misaligned_part = part
        self.add(name, lambda _: self.model.root.register_data_var(holder))

    def checked(self, priors: Priors | None, names: Sequence[str]) -> dict[str, Any]:
        """The user's priors for some of `names`, which they may give with the prefix that the draws have."""
        return check_priors(
            {key.removeprefix(self.prefix): own for key, own in (priors or {}).items()}, names
        )

    def given(self, name: str, priors: Priors, default: Callable[[str], Any], *dims: str) -> Any:
        """A variable under the user's prior, if it is among `priors`."""
        return self.add(name, lambda own: variable(own, priors.get(name), partial(default, own), dims))

    def parameter(
        self, name: str, prior: Prior | VariancePart, given: Any, dims: tuple[str, ...] = ()
    ) -> Any:
        """A parameter with the user's prior if there is one, else with `prior`."""
        own = self.prefix + name
        if self.replaying or given is None:
            found = self.add(name, lambda own: _default(own, prior, dims or None))
            shape = tuple(len(self.model.coords[dim]) for dim in dims)
            return found if found.ndim == len(shape) else pt.broadcast_to(found, shape)
        return variable(own, given, list, dims)


@dataclass(frozen=True)
class Record:
    """One call of a builder, ``build(scope, fields, **options)``, with the fields given by key."""

    turn: int
    build: Callable[..., Any]
    scope: Scope
    fields: tuple[str, ...]
    options: dict[str, Any]

    @property
    def key(self) -> str:
        """What the result goes by."""
        return self.scope.full(self.build.__name__)


def parts_of(model: Any, kind: type) -> list[Any]:
    """What the builders left in a model, or in the one that it is a copy of."""
    parts = (getattr(item.tag, "misaligned_part", None) for item in model.named_vars.values())
    return [part for part in parts if isinstance(part, kind)]


def run_builder(build: Callable[..., Any], scope: Scope, fields: Sequence[Any], **options: Any) -> Any:
    """Build in the model, and record the call."""
    result = build(scope, fields, **options)
    kept = options | ({"priors": dict.fromkeys(options["priors"])} if "priors" in options else {})
    turn = len(parts_of(scope.model, Record))
    record = Record(
        turn, build, replace(scope, model=None, replaying=True), tuple(gp.key for gp in fields), kept
    )
    scope.keep(f"builder_{turn}", np.array([turn]), record)
    return result


def replay(model: Any) -> list[Any]:
    """What each builder returned, in terms of this model's own variables."""
    if not isinstance(model, pm.Model) or not (records := parts_of(model, Record)):
        raise InputError("The model must come from joint_model, or hold a gaussian_field or an effect.")
    built: dict[str, Any] = {}
    for record in sorted(records, key=lambda own: own.turn):
        fields = [built[key] for key in record.fields]
        built[record.key] = record.build(replace(record.scope, model=model), fields, **record.options)
    return list(built.values())


# Sampling the variables behind the slopes in units of their posterior, whatever units the user wrote.
# PyMC starts each chain up to one unit from the prior's centre, and first takes all scales for one. A slope
# whose standard error is 1e-7 then uses up the tuning. The model and its draws stay what they were.

_PRIOR_DRAWS = 200
_MOST_VALUES = 2000
_QUARTILES_APART = 1.349
# Within this factor of one, tuning finds a scale by itself.
_EASY = 1e3


class Scaled(Transform):
    """A variable as ``centre + root @ value``."""

    name = "scaled"

    def __init__(self, centre: np.ndarray, root: np.ndarray) -> None:
        self.centre = centre
        self.root = root

    def forward(self, value: Any, *inputs: Any) -> Any:
        """From the variable to what is sampled."""
        white = pt.dot(np.linalg.inv(self.root), (value - self.centre).ravel())
        return white.reshape(self.centre.shape)

    def backward(self, value: Any, *inputs: Any) -> Any:
        """And back."""
        return self.centre + pt.dot(self.root, value.ravel()).reshape(self.centre.shape)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        """A constant."""
        return pt.as_tensor(np.log(self.root.diagonal()).sum())


def is_flat(expression: Any) -> bool:
    """Whether an improper prior lies behind an expression."""
    operations = (getattr(item.owner, "op", None) for item in ancestors([expression]))
    return any(getattr(own, "name", None) in ("flat", "half_flat") for own in operations)


def _prior(variable: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each value's median and spread; infinite for a prior that gives no draws."""
    try:
        draws = pm.draw(variable, _PRIOR_DRAWS, random_seed=0, mode="FAST_COMPILE")
    except NotImplementedError:
        shape = tuple(variable.shape.eval(mode="FAST_COMPILE"))
        return np.ones(shape), np.full(shape, np.inf)
    low, middle, high = np.quantile(draws, [0.25, 0.5, 0.75], axis=0)
    return np.asarray(middle), np.asarray((high - low) / _QUARTILES_APART)


def _linearised(slopes: Any, centres: dict[Any, np.ndarray], steps: dict[Any, np.ndarray]) -> np.ndarray:
    """The slopes at the centres, then their derivative in each value that has a step."""
    inputs = {variable: variable.type() for variable in centres}
    output = clone_replace(slopes, inputs)
    function = pytensor.function([*inputs.values()], output, mode="FAST_COMPILE", on_unused_input="ignore")

    def at(point: dict[Any, np.ndarray]) -> np.ndarray:
        return function(*(np.asarray(value, variable.dtype) for variable, value in point.items()))

    found = [at(centres)]
    for variable, step in steps.items():
        for where in np.ndindex(step.shape):
            moved = centres[variable].copy()
            moved[where] += step[where]
            found.append((at(centres | {variable: moved}) - found[0]) / step[where])
    return np.array(found)


def rescale(model: Any, slopes: Any, estimate: np.ndarray, covariance: np.ndarray, always: bool) -> None:
    """Transform the unconstrained variables behind `slopes`, of which the data give a rough normal law."""
    model = model.root
    behind = set(ancestors([slopes]))
    priors = {variable: _prior(variable) for variable in model.free_RVs if variable in behind}
    chosen = [own for own in priors if model.rvs_to_transforms[own] is None and own.dtype == "float64"]
    # Variables with named dimensions, from pymc.dims, take transforms of another kind.
    if not all(isinstance(own, pt.TensorVariable) for own in priors):
        return
    sizes = [priors[variable][0].size for variable in chosen]
    if not 0 < sum(sizes) <= _MOST_VALUES:
        return
    centres = {variable: centre for variable, (centre, _) in priors.items()}
    steps = {own: np.asarray(1e-3 * np.clip(priors[own][1], 1e-30, 1.0)) for own in chosen}
    at_centre, *derivatives = _linearised(slopes, centres, steps)
    jacobian = np.array(derivatives)
    weighted = np.linalg.solve(covariance, jacobian.T).T
    spreads = np.concatenate([priors[variable][1].ravel() for variable in chosen])
    precision = weighted @ jacobian.T + np.diag(np.maximum(spreads, 1e-30) ** -2.0)
    if not (np.isfinite(precision).all() and precision.diagonal().all()):
        return
    unit = precision.diagonal() ** -0.5
    units = np.outer(unit, unit)
    posterior = np.linalg.inv(precision * units + 1e-6 * np.eye(len(unit))) * units
    if not always and unit.min() > 1 / _EASY and unit.max() < _EASY:
        return
    shift = posterior @ weighted @ (estimate - at_centre)
    for variable, own in zip(chosen, np.split(np.arange(len(unit)), np.cumsum(sizes)[:-1]), strict=True):
        centre = centres[variable] + shift[own].reshape(centres[variable].shape)
        transform = Scaled(np.asarray(centre), np.linalg.cholesky(posterior[np.ix_(own, own)]))
        del model.values_to_rvs[model.rvs_to_values[variable]]
        model.create_value_var(variable, transform=transform, default_transform=None)


# The slopes that a user hands to `effect` or `moment_likelihood`, matched to the study's terms.


def _shape(tensor: Any) -> tuple[int, ...]:
    return tuple(tensor.shape.eval(mode="FAST_COMPILE").tolist()) if tensor.ndim else ()


def _order_in(model: Any, tensor: Any, terms: list[str]) -> list[int]:
    """By the labels of a variable's last dimension, or of the variables that an expression combines."""
    if dims := model.named_vars_to_dims.get(tensor.name):
        return order_of_labels(terms, model.coords.get(dims[-1]) or ())
    plain = list(range(len(terms)))
    if tensor.owner is None or not hasattr(tensor.owner.op, "scalar_op"):
        return plain
    alike = [item for item in tensor.owner.inputs if item.ndim and not item.type.broadcastable[-1]]
    return next((own for item in alike if (own := _order_in(model, item, terms)) != plain), plain)


def by_term(model: Any, beta: Any, terms: list[str], rows: int | None = None) -> Any:
    """The slopes as a vector in the terms' order. If `rows` is given, they may be (rows, terms) too."""
    if isinstance(beta, Mapping):
        values = list(beta.values())
        parts = [pt.as_tensor_variable(values[at]) for at in in_order_of(terms, list(beta))]
        pairs = zip(terms, parts, strict=True)
        if wide := [term for term, part in pairs if _shape(part) not in ((), (rows,))]:
            allowed = "one number" + ", or one for each row" * bool(rows)
            raise InputError(f"Each term takes {allowed}, but {first_few(wide)} got a vector.")
        return pt.stack(pt.broadcast_arrays(*parts), axis=-1)
    tensor = pt.as_tensor_variable(beta)
    shape = _shape(tensor)
    if len(terms) == 1 and shape in ((), (rows,)):
        return tensor[..., None]
    if shape not in ((len(terms),), (rows, len(terms))):
        raise InputError(
            f"beta has shape {shape}, but the study has {len(terms)} slopes: {first_few(terms, 12)}."
        )
    order = _order_in(model, tensor, terms)
    return tensor if order == sorted(order) else tensor[..., order]


def record_slopes(
    scope: Scope, slopes: Any, study: Study, builder: str, options: dict[str, Any], part: Any = None
) -> None:
    """See that the draws will hold the slopes, and say where. The model keeps `part`."""
    model = scope.model
    name = slopes.name
    if name not in model.named_vars or slopes in model.data_vars:
        plain = Scope(model, scope.path, "")
        chosen = scope if plain.full("beta") in model.named_vars else plain
        name = chosen.derived("beta", slopes, plain.dim("term", study.terms)).name
    numbers = Provenance(builder, name, options, signature(study)).encoded()
    scope.keep(ENDING[1:], numbers, part)
