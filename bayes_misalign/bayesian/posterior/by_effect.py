"""The posterior of `effect_model`, which has no latent field and so takes any study."""

import json
from typing import Any

import xarray as xr

from bayes_misalign.bayesian.builders.priors import plain_labels
from bayes_misalign.bayesian.draws.estimate import judged, of_effect
from bayes_misalign.bayesian.effect.linearised import Linearised
from bayes_misalign.bayesian.effect.model import effect_model
from bayes_misalign.bayesian.posterior.joint import Effort, Joint
from bayes_misalign.bayesian.provenance import EFFECT_MODEL
from bayes_misalign.bayesian.pymc_compat import run_nuts
from bayes_misalign.core.errors import Log
from bayes_misalign.estimate.intervals import table_of_draws
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.inference.likelihood.error_model import error_groups
from bayes_misalign.study.study import Study

# The model starts near its posterior's own scales, so it needs little tuning.
_DRAWS = 1000
_TUNE = 400


def sample_by_effect(study: Study, joint: Joint, effort: Effort, reason: str) -> Estimate:
    """Run NUTS on `effect_model`, with those of the options that it takes."""
    log = Log()
    log.note(f"The posterior is that of effect_model, since {reason}.")
    error_groups(study, joint.errors, joint.cluster, log, both=True)
    options: dict[str, Any] = {"family": joint.family, "trials": joint.trials, "cluster": joint.cluster}
    model = effect_model(study, priors=joint.priors, **options)
    log.inherit(model.misaligned_log)
    draws, chains, seed = effort.draws or _DRAWS, effort.chains, effort.seed
    tune = _TUNE if effort.tune is None else effort.tune
    posterior, stats = run_nuts(model, draws, tune, effort)
    origin = of_effect(Linearised.of(study, options["family"], options["trials"], "auto", Log(silent=True)))
    diagnostics = judged(posterior, stats, origin, log)
    posterior.attrs = {"draws_are": "the posterior of effect_model", EFFECT_MODEL: json.dumps(options)}
    observed = xr.Dataset({"outcome": ("row", study.y)}, {"row": plain_labels(study.index)})
    settings = origin.settings | dict(options) | {"priors": sorted(joint.priors), "sampler": "nuts"}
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
