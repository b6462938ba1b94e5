"""The paper's ABC sampler and the Chernozhukov-Hong sampler, as PyMC step methods."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from bayes_misalign.bayesian.builders.scope import parts_of
from bayes_misalign.bayesian.proposals import StudentProposal, dispersed_starts, no_start
from bayes_misalign.bayesian.pymc_compat import (
    ChainStep,
    ancestors,
    graph_replace,
    interpreted,
    pm,
    pt,
    quiet_sampling,
    vectorize_graph,
)
from bayes_misalign.bayesian.quasi.model import DistanceGraph
from bayes_misalign.bayesian.quasi.targets import abc_threshold, log_kernel, target_of
from bayes_misalign.core.errors import InputError
from bayes_misalign.core.options import Seed, check_positive, resolve_seed
from bayes_misalign.core.work import blas_threads

_BATCH = 512
_START_ATTEMPTS = 20_000


class _DistanceStep(ChainStep):
    """Independence Metropolis-Hastings on the model's density times a function of a distance.

    All densities are taken in the proposal's coordinates, so PyMC's own transforms only translate
    points and add no Jacobian.
    """

    # A float, as in pm.Metropolis: steps that run together must agree on a statistic's type.
    stats_dtypes_shapes: dict[str, Any] = {"accepted": (np.float64, []), "distance": (np.float64, [])}
    threshold: float | None = None
    level = math.nan

    def _set_up(
        self,
        vars: Any,
        distance: Any,
        proposal: StudentProposal | str,
        model: Any,
        rng: Any,
        compile_kwargs: Any,
    ) -> None:
        graph = next(iter(parts_of(model, DistanceGraph)), None) if distance is None else None
        if distance is None and graph is None:
            raise InputError("Use this step on distance_model(study), or give it distance= and proposal=.")
        if vars is None:
            vars = (
                model.free_RVs
                if graph is None
                else [item for item in model.free_RVs if item.name in graph.columns]
            )
        variables = [
            model.values_to_rvs.get(item, item)
            for item in (vars if isinstance(vars, list | tuple) else [vars])
        ]
        self.vars = [model.rvs_to_values[item] for item in variables]
        self.var_names = [item.name for item in self.vars]
        self._names, self._value_names = [item.name for item in variables], [item.name for item in self.vars]
        if any(not item.dtype.startswith("float") for item in self.vars):
            raise InputError("This step takes continuous variables only. Name them in vars=.")

        adapt = False
        if isinstance(proposal, str):
            if graph is None or not set(self._names) <= set(graph.columns):
                raise InputError("A distance or variables of your own need proposal=StudentProposal(...).")
            adapt = proposal == "default" and not graph.flat and set(self._names) == set(graph.columns)
            target = target_of(graph.solution, self.threshold)
            choice = graph.resolve(proposal)
            whole = target.local_proposal() if adapt else target.proposal(choice)
            own = [column for name in self._names for column in graph.columns[name]]
            self.proposal: Any = whole.marginal(own, graph.logged)
        else:
            self.proposal = proposal
        distance, log_weight = graph.expressions(model) if graph else (distance, pt.zeros(()))
        _refuse_shared_distance(model, variables, distance)
        self._compile(model, variables, distance, log_weight, compile_kwargs or {})
        if adapt:
            # Priors may pull the target away from a proposal that knows only the distance.
            self.proposal = target.adapted(self.proposal, self._log_targets)
        self.start_chain(rng)

    def _compile(
        self, model: Any, variables: Sequence[Any], distance: Any, log_weight: Any, options: dict[str, Any]
    ) -> None:
        """Compile the proposal's coordinates to (log density, distance, point), and points back to them."""
        # Only shapes and the other steps' starting values are needed, so Python is fast enough.
        with interpreted():
            self._initial = model.initial_point(0)
        self._others = [value.name for value in model.value_vars if value not in self.vars]
        others = [value for value in model.value_vars if value not in self.vars]
        self._shapes = [self._initial[value.name].shape for value in self.vars]
        edges = np.cumsum([0, *(math.prod(shape) for shape in self._shapes)])
        self._slices = [slice(int(a), int(b)) for a, b in zip(edges[:-1], edges[1:], strict=True)]
        if edges[-1] != len(self.proposal.mean):
            raise InputError(
                f"The proposal has {len(self.proposal.mean)} dimensions, and {self._names} have {edges[-1]}."
            )

        working = pt.vector("working", dtype="float64")
        natural = {}
        jacobian = pt.zeros(())
        for item, where, shape in zip(variables, self._slices, self._shapes, strict=True):
            piece = pt.specify_shape(working[where].reshape(shape), shape)
            if item.name in self.proposal.logged:
                piece, jacobian = pt.exp(piece), jacobian + piece.sum()
            natural[item] = piece

        def to_value(item: Any) -> Any:
            transform = model.rvs_to_transforms.get(item)
            if transform is None:
                return natural[item]
            inputs = [natural.get(part, part) for part in item.owner.inputs]
            return transform.forward(natural[item], *inputs)

        distance, log_weight, *values = model.replace_rvs_by_values(
            [distance, log_weight, *map(to_value, variables)]
        )
        density = model.logp(jacobian=False) + log_weight
        swap = {old: old.type.filter_variable(new) for old, new in zip(self.vars, values, strict=True)}
        outputs = [density, distance, pt.concatenate([value.ravel() for value in self.vars])]
        # A second pass serves transforms whose bounds are themselves expressions of these variables.
        for _ in range(2):
            outputs = graph_replace(outputs, swap, strict=False)
        packed = pt.concatenate(
            [pt.stack([outputs[0] + self._log_jacobian(jacobian), outputs[1]]), outputs[2]]
        )
        back = [pt.log(item) if item.name in self.proposal.logged else item for item in variables]
        (back,) = model.replace_rvs_by_values([pt.concatenate([part.ravel() for part in back])])
        options = {"on_unused_input": "ignore", **options}
        with quiet_sampling(), interpreted():
            self._to_working = pm.compile([*self.vars, *others], back, **options)
            if not others:
                # No other step changes the target, so whole batches run at NumPy's speed with no compiling.
                batch = pt.matrix("batch", dtype="float64")
                self._evaluate = pm.compile([batch], vectorize_graph(packed, {working: batch}), **options)
        if others:
            with quiet_sampling():
                self._evaluate = pm.compile([working, *others], packed, **options)

    @staticmethod
    def _log_jacobian(of_logs: Any) -> Any:
        """From a density of positive variables to one of their logs."""
        return of_logs

    def _states(self, points: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
        """For each point, a row of its log target, its distance, and PyMC's values."""
        with np.errstate(all="ignore"), contextlib.nullcontext() if others else blas_threads():
            states = np.array(
                [self._evaluate(point, *others) for point in points] if others else self._evaluate(points)
            )
            states[:, 0] += log_kernel(states[:, 1], self.threshold)
        states[np.isnan(states[:, 0]), 0] = -np.inf
        return states

    def _log_targets(self, points: np.ndarray) -> np.ndarray:
        return self._states(points, [self._initial[name] for name in self._others])[:, 0]

    def _log_proposal(self, points: np.ndarray) -> np.ndarray:
        return self.proposal.logpdf(points)

    def start_chain(self, rng: Any) -> None:
        super().start_chain(rng)
        self._seen: list[bytes] | None = None

    def _next(self, others: list[np.ndarray]) -> tuple[np.ndarray, float, float, np.ndarray]:
        """A proposal, its log density, a log uniform, and its state."""

        def prepare(rng: np.random.Generator) -> list[Any]:
            points = self.proposal.draw(_BATCH, rng)
            uniforms = np.log(rng.random(_BATCH)).tolist()
            states: Any = [None] * _BATCH if others else self._states(points, others)
            return list(zip(points, self._log_proposal(points).tolist(), uniforms, states, strict=True))

        working, log_q, log_uniform, state = self.next_of(prepare)
        return working, log_q, log_uniform, self._states(working[None], others)[0] if others else state

    def _adopt(self, point: dict[str, np.ndarray], others: list[np.ndarray]) -> None:
        """Take over a point that this step did not produce: the start, or one that another step changed."""
        self._working = np.array(self._to_working(*(point[name] for name in self._value_names), *others))
        self._log_q = float(self._log_proposal(self._working[None])[0])

    def step(self, point: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        others = [np.asarray(point[name]) for name in self._others]
        own = [point[name].tobytes() for name in self._value_names]
        # Another step may have moved a bound, and with it what our own stored values stand for.
        if own != self._seen or others:
            self._adopt(point, others)
            self._target, self._distance = self._states(self._working[None], others)[0, :2].tolist()

        # As in the paper, a chain that starts outside the region begins at its first accepted point.
        for _ in range(_START_ATTEMPTS):
            working, log_q, log_uniform, state = self._next(others)
            target = float(state[0])
            if self._target > -math.inf or target > -math.inf:
                break
        else:
            raise no_start(_START_ATTEMPTS)
        accepted = log_uniform < (target - log_q) - (self._target - self._log_q)
        if accepted:
            self._working = working
            self._log_q = log_q
            self._target = target
            self._distance = float(state[1])
            # Updating a copy keeps the order of the keys, by which PyMC records draws.
            point = dict(point)
            for name, where, shape in zip(self._value_names, self._slices, self._shapes, strict=True):
                point[name] = state[2:][where].reshape(shape).copy()
        self._seen = [point[name].tobytes() for name in self._value_names]
        stats = {"accepted": float(accepted), "distance": self._distance}
        return point, [
            stats if self.threshold is None else stats | {"threshold": self.threshold, "level": self.level}
        ]

    def initial_values(self, chains: int, random_seed: Seed = None) -> list[dict[str, np.ndarray]]:
        """Draw dispersed starts where the target is positive, for ``pm.sample(initvals=...)``."""
        rng = np.random.default_rng(resolve_seed(random_seed))
        return [
            {
                name: (np.exp if name in self.proposal.logged else np.array)(point[where]).reshape(shape)
                for name, where, shape in zip(self._names, self._slices, self._shapes, strict=True)
            }
            for point in dispersed_starts(self.proposal, self._log_targets, chains, rng)
        ]


def _refuse_shared_distance(model: Any, variables: Sequence[Any], distance: Any) -> None:
    """The distance is no part of the model's density, so no other step may move what it reads."""
    if not hasattr(distance, "owner") or distance.ndim:
        raise InputError("distance must be one scalar expression of the model's variables.")
    read = {model.values_to_rvs.get(item, item) for item in ancestors([distance], blockers=model.free_RVs)}
    reads = [item for item in model.free_RVs if item in read]
    # Under a transform, another step moves a variable of ours by moving its bounds.
    for item in (item for item in list(reads) if getattr(model.rvs_to_transforms.get(item), "args_fn", None)):
        bounds = [
            bound
            for bound in model.rvs_to_transforms[item].args_fn(*item.owner.inputs)
            if hasattr(bound, "owner")
        ]
        reads += [other for other in ancestors(bounds) if other in model.free_RVs]
    if outside := [item.name for item in dict.fromkeys(reads) if item not in variables]:
        raise InputError(
            f"The distance depends on {', '.join(outside)}, which another step would draw without seeing it, "
            "so the target would be wrong. Add those to vars=, or fix them with pm.do or a number as their "
            "prior."
        )


class ABCMetropolis(_DistanceStep):
    """The paper's sampler: independence Metropolis-Hastings on the prior, within {l <= threshold}.

    Parameters
    ----------
    vars : list of variables, optional
        By default the slopes and covariance parameters of a `distance_model`, or all free variables.
    xi : float or "calibrated"
        A number gives the paper's threshold, (1 + xi) times the least l. "calibrated" sets it so that
        the equal-tailed interval at `level` has that coverage.
    level : float
    proposal : {"default", "bootstrap"} or StudentProposal
    distance, threshold : optional
        A scalar expression and its limit, to use the step in any model. They need a `StudentProposal`.
    model : pymc.Model, optional

    Notes
    -----
    ``sample_stats`` gets ``accepted``, ``distance``, ``threshold`` and its calibrated ``level``. The step
    needs no tuning.
    """

    name = "abc_metropolis"
    stats_dtypes_shapes = _DistanceStep.stats_dtypes_shapes | dict.fromkeys(
        ("threshold", "level"), (np.float64, [])
    )

    def __init__(
        self,
        vars: Any = None,
        *,
        xi: float | Literal["calibrated"] = "calibrated",
        level: float = 0.95,
        proposal: StudentProposal | Literal["default", "bootstrap"] = "default",
        distance: Any = None,
        threshold: float | None = None,
        model: Any = None,
        rng: Any = None,
        compile_kwargs: dict[str, Any] | None = None,
        initial_point: Any = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        if threshold is not None:
            self.threshold = check_positive("threshold", threshold)
        elif distance is None and (graphs := parts_of(model, DistanceGraph)):
            self.threshold = abc_threshold(graphs[0].solution, xi, level)
            self.level = level if xi == "calibrated" else math.nan
        else:
            raise InputError(
                "Use this step on distance_model(study), or give distance=, threshold= and proposal=."
            )
        self._set_up(vars, distance, proposal, model, rng, compile_kwargs)


class QuasiPosteriorMetropolis(_DistanceStep):
    """The Chernozhukov-Hong sampler: the same step, on the prior times exp(-l / 2).

    Parameters
    ----------
    vars, proposal, distance, model : optional
        As in `ABCMetropolis`.
    """

    name = "quasi_posterior_metropolis"

    def __init__(
        self,
        vars: Any = None,
        *,
        proposal: StudentProposal | Literal["default", "bootstrap"] = "default",
        distance: Any = None,
        model: Any = None,
        rng: Any = None,
        compile_kwargs: dict[str, Any] | None = None,
        initial_point: Any = None,
        blocked: bool = True,
    ) -> None:
        self._set_up(vars, distance, proposal, pm.modelcontext(model), rng, compile_kwargs)
