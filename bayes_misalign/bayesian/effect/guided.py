"""Standard normal variables, sampled on the scale that rough estimates give their posterior.

The estimates are in the variable's transform alone. They steer the sampler, and leave the variable, its prior
and its draws what they would be without them, so `pm.do` on anything else means what it says.
"""

from typing import Any

import numpy as np

from bayes_misalign.bayesian.builders.scope import Scope
from bayes_misalign.bayesian.pymc_compat import Transform, pm, pt


class Guide(Transform):
    """A vector as ``shift + stretch * (root @ value)``, where the root has these blocks on its diagonal.

    The shift and the stretch are the variable's last two parameters. All is kept as vectors, since operations
    on matrices would double the time to compile.
    """

    name = "guided"

    def __init__(self, blocks: np.ndarray) -> None:
        self.blocks = blocks

    def _times(self, blocks: np.ndarray, vector: Any) -> Any:
        count, size, _ = blocks.shape
        if size == 1:
            return blocks.ravel() * vector
        within = np.arange(count * size).reshape(count, size).repeat(size, axis=0)
        return pt.dot((blocks.ravel() * vector[within.ravel()]).reshape(within.shape), np.ones(size))

    def forward(self, value: Any, *inputs: Any) -> Any:
        """From the variable to what is sampled."""
        return self._times(np.linalg.inv(self.blocks), (value - inputs[-2]) / inputs[-1])

    def backward(self, value: Any, *inputs: Any) -> Any:
        """And back."""
        return inputs[-2] + inputs[-1] * self._times(self.blocks, value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        """The blocks are symmetric."""
        return (pt.log(inputs[-1]) + np.log(np.linalg.eigvalsh(self.blocks)).ravel()).sum()


def guided(scope: Scope, name: str, shift: Any, stretch: Any, blocks: np.ndarray, kept: Any = None) -> Any:
    """A standard normal vector under a `Guide`. Each value is correlated `kept` with that a block before."""
    count, width, _ = blocks.shape
    length = count * width
    before = (np.arange(length) - width).clip(0)
    independent = kept is None

    def logp(value: Any, kept: Any, *_: Any) -> Any:
        fresh = 1.0 if independent else 1 - kept**2
        shock = value if independent else value - kept * value[before]
        return -(shock**2 / fresh + pt.log(2 * np.pi * fresh)).sum() / 2

    def draw(kept: np.ndarray, *_: Any, rng: np.random.Generator, size: Any) -> np.ndarray:
        values = rng.standard_normal((*(size or kept.shape[:-1]), length)) * np.sqrt(1 - kept**2)
        for at in () if independent else np.arange(width, length).reshape(-1, width):
            values[..., at] += kept[..., at] * values[..., at - width]
        return values

    def start(variable: Any, size: Any, kept: Any, shift: Any, stretch: Any) -> Any:
        return shift

    given = (pt.as_tensor(np.zeros(length) + own) for own in (0.0 if independent else kept, shift, stretch))
    law = {"random": draw, "logp": logp, "support_point": start, "signature": "(n),(n),(n)->(n)"}
    return scope.add(name, lambda own: pm.CustomDist(own, *given, **law, transform=Guide(blocks)))


def guided_normal(scope: Scope, name: str, mean: Any, sd: Any, estimate: Any, precision: np.ndarray) -> Any:
    """A Normal(mean, sd) vector. Weak data sample it in the non-centred form, and strong data centred."""
    left = 1 / (1 + sd**2 * precision)
    shift = left * sd * precision * (estimate - mean)
    return mean + sd * guided(scope, name, shift, pt.sqrt(left), np.ones((len(precision), 1, 1)))
