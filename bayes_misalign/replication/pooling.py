"""Partial pooling under the moments' likelihood, without PyMC, so that hundreds of runs take minutes."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import softmax

from bayes_misalign.bayesian.draws.estimate import estimate_from
from bayes_misalign.core.arviz_compat import to_container
from bayes_misalign.core.errors import Log
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.inference.field_fit import field_fit
from bayes_misalign.study.study import Study

# The slopes are N(typical, spread^2), with typical ~ N(0, 2^2) and spread ~ HalfNormal(0.5).
TYPICAL_SD = 2.0
SPREAD_SD = 0.5
_SPREADS = np.linspace(0.01, 2.0, 100)
_CANDIDATES = 20_000
_CHAINS = 2
_DRAWS = 1_000


def partly_pooled(study: Study, seed: int) -> Estimate:
    """Draw under a wider normal likelihood, which is conjugate, and reweigh to the real one."""
    scale = field_fit(study, "gaussian", "auto", Log()).scale
    rng = np.random.default_rng(seed)
    noise = 1.2 * scale.covariance
    count = len(scale.se)
    priors = TYPICAL_SD**2 + _SPREADS[:, None, None] ** 2 * np.eye(count)
    inverses = np.linalg.inv(priors + noise)
    evidence = (
        np.linalg.slogdet(inverses)[1]
        - inverses @ scale.estimate @ scale.estimate
        - (_SPREADS / SPREAD_SD) ** 2
    )
    gains = priors @ inverses
    roots = np.linalg.cholesky(priors - gains @ priors)
    chosen = rng.choice(len(_SPREADS), _CANDIDATES, p=softmax(evidence / 2))
    shocks = rng.standard_normal((_CANDIDATES, count, 1))
    slopes = (gains @ scale.estimate)[chosen] + (roots[chosen] @ shocks)[..., 0]

    z, log_jacobian = scale(slopes)
    gaps = slopes - scale.estimate
    log_weights = (
        log_jacobian
        + ((gaps @ np.linalg.inv(noise) * gaps).sum(axis=1) - (scale.whitened(z) ** 2).sum(axis=1)) / 2
    )
    kept = slopes[rng.choice(_CANDIDATES, (_CHAINS, _DRAWS), p=softmax(log_weights))]
    coords: dict[str, Any] = {"chain": range(_CHAINS), "draw": range(_DRAWS), "term": study.terms}
    return estimate_from(
        to_container({"posterior": xr.Dataset({"beta": (tuple(coords), kept)}, coords)}),
        study,
        label="Partly pooled",
    )
