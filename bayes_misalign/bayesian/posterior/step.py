"""The fast sampler on a PyMC model: its priors as the model states them, and `CollapsedMetropolis`."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_misalign.bayesian.builders.regression import OutcomeRegression
from bayes_misalign.bayesian.builders.scope import replay
from bayes_misalign.bayesian.posterior.collapsed import Collapsed, held_parts
from bayes_misalign.bayesian.posterior.independence import DefaultParameters, Sampler, Unsuited, spare_cores
from bayes_misalign.bayesian.proposals import laplace_proposal
from bayes_misalign.bayesian.pymc_compat import (
    ChainState,
    ChainStep,
    ancestors,
    at_numpy_speed,
    dataclass_state,
    graph_replace,
    interpreted,
    pm,
    pt,
    quiet_sampling,
    value_of,
    vectorize_graph,
)
from bayes_misalign.core.errors import FitError, InputError
from bayes_misalign.core.work import blas_threads

_MOST_COORDINATES = 40
_BATCH = 50
_PILOT = 500


def _built(model: Any) -> OutcomeRegression:
    """The model's regression, once it is sure that its likelihood is the one that `Collapsed` computes."""
    found = [item for item in replay(model) if isinstance(item, OutcomeRegression)]
    if len(found) != 1:
        raise Unsuited(f"takes one outcome_regression, and this model has {len(found)}")
    (regression,) = found
    study = regression.study
    if study.restriction or regression.latent:
        raise Unsuited(study.restriction or "takes a Gaussian outcome without latent values")
    (gp,) = regression.fields
    stations = gp.field.stations
    data = [(gp.stations, stations.values[stations.readings.row]), (regression.outcome, study.y)]
    data += [(regression.seen_index, regression.index), (regression.controls, regression.rows.controls)]
    for variable, values in (pair for pair in data if pair[0] is not None):
        held = value_of(model.rvs_to_values.get(variable, variable))
        if (variable is not regression.controls and variable not in model.observed_RVs) or not np.array_equal(
            held, values
        ):
            raise Unsuited(f"takes the study's own data as observed, and {variable.name} was changed")
    if len(gp.anomalies.evidence) > 2 + (regression.index is not None):
        raise Unsuited("takes no latent values of the field")
    return regression


class ModelParameters:
    """A model's priors, on PyMC's own transformed values.

    A linear parameter is integrated out if its prior is normal and nothing else reads it. That prior may
    have parameters of its own. `target` defaults to the model's likelihood.

    Attributes
    ----------
    linear : dict
        The variables that are integrated out, by their names in the target's layout.
    held : dict
        The values of those that stay at the stations' estimates.
    """

    def __init__(self, model: Any, target: Collapsed | None = None) -> None:
        regression = _built(model)
        (gp,) = regression.fields
        named = [*gp.named_priors, *regression.named_priors]
        self.target = target = target or Collapsed(
            regression.study, regression.errors, regression.groups, named, tile=math.inf
        )
        tensors = gp.parameters | regression.parameters
        self.held = {tensors[name]: values for name, values in held_parts(gp.field).items()}
        if any(name.startswith(("lasting_", "shared_")) for name in named) or set(self.held) - set(
            model.free_RVs
        ):
            raise Unsuited("holds the lasting part and any shared trend at the stations' estimates")
        scales = {
            name: item
            for name, item in tensors.items()
            if name not in target.layout and item not in self.held
        }
        likelihood = [gp.stations, regression.outcome, regression.seen_index]
        terms = [item for item in model.observed_RVs if item not in likelihood] + model.potentials
        if set(likelihood) & set(ancestors(terms)):
            raise Unsuited("takes no further term that reads the Kriged field")
        linear = {name: tensors[name] for name in target.layout}
        inputs = [part for item in model.free_RVs if item not in self.held for part in item.owner.inputs]
        derived = [item for item in linear.values() if item not in model.free_RVs]
        read = set(ancestors([*terms, *inputs, *scales.values(), *derived]))
        if read & set(self.held):
            raise Unsuited("holds the lasting part and any shared trend, so no other term may read them")
        self.linear = {
            name: item
            for name, item in linear.items()
            if item in model.free_RVs and item not in read
            if item.owner.op.name == "normal" and model.rvs_to_transforms[item] is None
        }
        laws = {
            name: item.owner.op.dist_params(item.owner) if name in self.linear else (item, pt.zeros(()))
            for name, item in linear.items()
        }
        self.free = [item for item in model.free_RVs if item not in (*self.linear.values(), *self.held)]
        self._compile(model, scales, laws, terms)
        self._find_start()

    def _compile(self, model: Any, scales: dict[str, Any], laws: dict[str, Any], terms: list[Any]) -> None:
        with interpreted():
            initial = model.initial_point(0)
        values = [model.rvs_to_values[item] for item in self.free]
        self._shapes = {value.name: initial[value.name].shape for value in values}
        self.start = np.concatenate([np.zeros(0), *(initial[name].ravel() for name in self._shapes)])
        if not 0 < len(self.start) <= _MOST_COORDINATES + len(self.target.study.terms):
            raise Unsuited(
                f"moves from 1 to {_MOST_COORDINATES} parameters beside the slopes and normal coefficients"
            )
        if any(not value.dtype.startswith("float") for value in values):
            raise Unsuited("takes continuous variables only")
        self._owners = np.repeat(
            np.arange(len(values)), [math.prod(shape) for shape in self._shapes.values()]
        )
        self._scales = scales
        self.of_linear = self._behind([part for law in laws.values() for part in law])

        point = pt.vector("point", shape=self.start.shape)
        swap = {
            value: pt.specify_shape(part, value.type.shape)
            for value, part in zip(values, self.split(point).values(), strict=True)
        }
        shapes = {name: self.target.layout[name][0].shape for name in laws}
        pairs = [
            pt.stack([pt.broadcast_to(pt.cast(part, "float64"), shapes[name]) for part in law])
            for name, law in laws.items()
        ]
        outputs = [model.logp([*self.free, *terms]), *model.replace_rvs_by_values([*scales.values(), *pairs])]
        batch = pt.matrix("batch", shape=(None, len(self.start)))
        outputs = vectorize_graph(graph_replace(outputs, swap, strict=False), {point: batch})
        self._sizes = {name: self.target.shapes.get(name, ()) for name in scales}
        self._sizes |= {name: (2, *shape) for name, shape in shapes.items()}
        with quiet_sampling():
            self._functions = [
                pm.compile([batch], own, mode=at_numpy_speed(), on_unused_input="ignore")
                for own in (outputs[: 1 + len(scales)], outputs)
            ]

    def _find_start(self) -> None:
        """Where the priors meet a rough normal law about the two-step estimates."""
        usual = DefaultParameters(self.target)

        def density(points: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                prior, batch = self(points)
                gaps = ((usual.points_of(batch) - usual.start) / usual.unit).clip(-1e4, 1e4)
            return np.nan_to_num(prior - (gaps**2).sum(axis=1) / 2, nan=-1e300, neginf=-1e300)

        # In each coordinate, the longest step over which that law stays within one of a straight line.
        steps = 10.0 ** np.arange(-12, 12, 0.5)
        moves = (steps[:, None, None] * np.eye(len(self.start))).reshape(-1, len(self.start))
        bends = np.abs(
            density(self.start + moves) + density(self.start - moves) - 2 * density(self.start[None])
        )
        unit = steps[np.maximum((bends.reshape(len(steps), -1) > 1).argmax(axis=0) - 1, 0)]
        rough = laplace_proposal(density, self.start, unit)
        self.start = rough.mean
        self.unit = np.linalg.norm(rough.axes, axis=1)

    def _behind(self, tensors: list[Any]) -> np.ndarray:
        found = set(ancestors(tensors))
        return np.flatnonzero(np.array([item in found for item in self.free])[self._owners])

    def split(self, point: Any) -> dict[str, Any]:
        """One point as PyMC's values."""
        return {
            name: point[np.flatnonzero(self._owners == owner)].reshape(shape)
            for owner, (name, shape) in enumerate(self._shapes.items())
        }

    def columns(self, names: Collection[str]) -> np.ndarray:
        return self._behind([item for name, item in self._scales.items() if name in names])

    def __call__(self, points: np.ndarray, linear: bool = False) -> tuple[np.ndarray, dict[str, Any]]:
        prior, *values = self._functions[linear](points)
        pairs = zip(self._sizes.items(), values, strict=False)
        return prior, {name: np.broadcast_to(own, (len(points), *shape)) for (name, shape), own in pairs}


@dataclass_state
class CollapsedState(ChainState):
    """With the log weight and the log density of the chain's point."""

    _weight: float
    _density: float


class CollapsedMetropolis(ChainStep):
    """The fast sampler of the joint model, as a step method for ``pm.sample``.

    It integrates out the covariate and every coefficient that has a normal prior, moves the slopes and scales
    together by independence Metropolis-Hastings, and draws those coefficients exactly. It takes
    `joint_model`, or one `gaussian_field` and one Gaussian `outcome_regression` that is linear in it, under
    any priors.

    Parameters
    ----------
    vars : list of variables, optional
        It moves all of the model's, so there is no need to name them.
    model : pymc.Model, optional

    Notes
    -----
    It adapts when it is made, needs no starting values, and idles while PyMC tunes. A lasting part and a
    shared trend stay at the stations' estimates. ``sample_stats`` gets ``accepted`` and ``lp``.
    """

    name = "collapsed_metropolis"
    _state_class = CollapsedState
    stats_dtypes_shapes: dict[str, Any] = {"accepted": (np.float64, []), "lp": (np.float64, [])}

    def __init__(
        self,
        vars: Any = None,
        *,
        model: Any = None,
        rng: Any = None,
        compile_kwargs: dict[str, Any] | None = None,
        initial_point: Any = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        self.vars = model.value_vars
        self.var_names = [value.name for value in self.vars]
        given = vars if isinstance(vars, list | tuple) else [vars]
        if vars is not None and {model.rvs_to_values.get(item, item) for item in given} != set(self.vars):
            raise InputError(
                "CollapsedMetropolis moves all of a model's variables together. Leave out vars=."
            )
        self._parameters = parameters = ModelParameters(model)
        self._sampler = Sampler(parameters.target, parameters)
        adapting = replace(self._sampler, cores=spare_cores(parameters.target), progressbar=True)
        own = np.random.default_rng(0)
        self._proposal, pilot = adapting.run(
            lambda values, _: (parameters.target.evaluate(values).likelihood, 0),
            _PILOT,
            adapting.proposal(own),
            own,
        )
        self._tries = len(pilot.points) // _PILOT
        self._linear = {
            item.name: parameters.target.layout[name][0] for name, item in parameters.linear.items()
        }
        # Of what is held, only the positive scales have a transform.
        self._held = {
            model.rvs_to_values[item].name: np.asarray(
                values if model.rvs_to_transforms[item] is None else np.log(values)
            )
            for item, values in parameters.held.items()
        }
        self.start_chain(rng)
        self.tune = False

    def start_chain(self, rng: Any) -> None:
        super().start_chain(rng)
        self._weight = self._density = -math.inf
        self.tune = True

    def _prepare(self, rng: np.random.Generator) -> list[Any]:
        sampler = self._sampler
        with blas_threads():
            points, log_proposal = self._proposal.draw(_BATCH, rng)
        found = sampler.each(sampler.target.evaluate, points, rng, "")
        density = sampler.describe(points)[0] + [item.likelihood for item in found]
        return list(
            zip(points, found, density, density - log_proposal, np.log(rng.random(_BATCH)), strict=True)
        )

    def step(self, point: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        accepted = False
        # A chain begins among the proposals, a few of which bring it to the posterior.
        for _ in range(_BATCH if self._weight == -math.inf else self._tries * (not self.tune)):
            working, found, density, weight, log_uniform = self.next_of(self._prepare)
            if accepted := log_uniform + self._weight < weight:
                self._weight, self._density = float(weight), float(density)
                drawn = {name: np.asarray(found.linear[where]) for name, where in self._linear.items()}
                # The keys keep their order, by which PyMC records draws.
                point = point | self._held | drawn | self._parameters.split(working)
        if self._weight == -math.inf:
            raise FitError("The posterior is zero at every proposal. Check the priors, or use NUTS.")
        return point, [{"accepted": float(accepted), "lp": self._density}]
