"""Normal variables, sampled on the scale that rough estimates give their posterior.

Weak data make this the non-centred form, and strong data the centred one, so neither makes a funnel. The
estimates only steer the sampler: the prior, and so the posterior, is the same whatever they are.
"""

from typing import Any

import numpy as np

from bayes_misalign.bayesian.builders.scope import Scope
from bayes_misalign.bayesian.pymc_compat import pm, pt


def guided_normal(scope: Scope, name: str, mean: Any, sd: Any, estimate: Any, precision: np.ndarray) -> Any:
    """A vector whose prior is Normal(mean, sd), through a variable `name` whose posterior is near white."""
    gain = pt.sqrt(1 + sd**2 * precision)
    pull = sd * precision * (estimate - mean) / gain
    white = scope.add(name, lambda own: pm.Normal(own, -pull, gain, shape=len(precision)))
    return mean + sd * (pull + white) / gain
