"""Sampling the variables behind the slopes in units of their posterior, whatever units the user wrote.

PyMC starts each chain up to one unit from the prior's centre, and first takes all scales for one. A slope
whose standard error is 1e-7 then uses up the tuning. The model and its draws stay what they were.
"""

from typing import Any

import numpy as np

from bayes_misalign.bayesian.pymc_compat import Transform, ancestors, clone_replace, pm, pt, pytensor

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
