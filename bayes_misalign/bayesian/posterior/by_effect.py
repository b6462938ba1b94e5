"""The posterior of `effect_model`, which has no latent field and so takes any study."""

import json
from collections.abc import Mapping
from typing import Any

import xarray as xr

from bayes_misalign.bayesian.builders.cost import Effort, forking_cores
from bayes_misalign.bayesian.builders.priors import plain_labels
from bayes_misalign.bayesian.draws.estimate import judged, of_effect
from bayes_misalign.bayesian.effect.linearised import Linearised
from bayes_misalign.bayesian.effect.model import effect_model
from bayes_misalign.bayesian.provenance import EFFECT_MODEL
from bayes_misalign.bayesian.pymc_compat import run_chains
from bayes_misalign.core.errors import Log
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.estimate.intervals import table_of_draws
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.study.study import Study

# The model starts near its posterior's own scales, so it needs little tuning.
_DRAWS = 1000
_TUNE = 400


def sample_by_effect(
    study: Study,
    options: Mapping[str, Any],
    priors: Mapping[str, Any],
    asked: Effort,
    chains: int,
    target_accept: float,
    seed: int,
    progressbar: bool,
    log: Log,
) -> Estimate:
    """Run NUTS on ``effect_model(study, priors=priors, **options)``."""
    model = effect_model(study, priors=priors, **options)
    log.inherit(model.misaligned_log)
    draws, tune, cores = asked.resolved(_DRAWS, _TUNE, forking_cores())
    run = {"tune": tune, "target_accept": target_accept, "progressbar": progressbar}
    with blas_threads():
        posterior, stats = run_chains(model, draws, chains, cores, seed, **run)
    origin = of_effect(Linearised.of(study, options["family"], options["trials"], "auto", Log(silent=True)))
    diagnostics = judged(posterior, stats, origin, log)
    posterior.attrs = {"draws_are": "the posterior of effect_model", EFFECT_MODEL: json.dumps(options)}
    observed = xr.Dataset({"outcome": ("row", study.y)}, {"row": plain_labels(study.index)})
    settings = origin.settings | dict(options) | {"priors": sorted(priors), "sampler": "nuts"}
    return Estimate.from_study(
        study,
        table_of_draws(posterior),
        log,
        method="posterior",
        label=f"Posterior (by effect, {options['family']})",
        kind="posterior",
        assumption=origin.assumption,
        settings=settings | {"draws": draws, "tune": tune, "chains": chains, "random_seed": seed},
        diagnostics=diagnostics,
        groups={"posterior": posterior, "sample_stats": stats, "observed_data": observed},
        periods=origin.fit.periods if origin.fit else None,
    )
