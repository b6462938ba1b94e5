"""Where a builder's variables go, and how a model remembers its builders.

A model is copied by `copy` and `pm.do` without its attributes. So each builder leaves a record on a named
constant, which copies share, and predictions run the builders again in a scope that finds the variables and
adds none.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bayes_misalign.bayesian.builders.priors import Prior, VariancePart
from bayes_misalign.bayesian.builders.user_priors import Priors, check_priors, current_model, variable
from bayes_misalign.bayesian.pymc_compat import pm, pt
from bayes_misalign.core.errors import InputError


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
