"""The posterior of the joint model, by the fast sampler or else by NUTS."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from bayes_misalign.bayesian.builders.priors import held_note, plain_labels
from bayes_misalign.bayesian.builders.process import CHEAPER, period_sizes, ranges_of, scale_labels
from bayes_misalign.bayesian.convergence import judge_chains
from bayes_misalign.bayesian.posterior.aligned import AlignedRegression, aligned_refusal, compare_targets
from bayes_misalign.bayesian.posterior.collapsed import TILE, ByName, Collapsed, held_parts
from bayes_misalign.bayesian.posterior.independence import (
    FIELD_SCALES,
    DefaultParameters,
    Parameters,
    Run,
    Sampler,
    Unsuited,
    spare_cores,
)
from bayes_misalign.bayesian.proposals import StudentProposal
from bayes_misalign.core.errors import ConvergenceWarning, InputError, Log, MisalignWarning, check_size
from bayes_misalign.estimate.intervals import table_of_draws
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.inference.calibration import SecondStage
from bayes_misalign.inference.error_models import Errors, error_groups, warn_of_weights
from bayes_misalign.inference.field_fit import check_first_stage
from bayes_misalign.study.study import Study

# Gauges and places over all periods: the most that the fast sampler, and NUTS, are given unasked.
MOST_POINTS = {True: 30_000, False: 500}
_QUESTIONS = {
    "model": "The model's slope: how the outcome follows the field between near neighbours, with all else "
    "that varies over the map as error.",
    "aligned": "The aligned slope: what least squares would have found had the covariate been measured at "
    "the outcomes, in the population that they sample.",
}


@dataclass(frozen=True)
class Effort:
    """How long to sample, and with what. None leaves a number to the sampler."""

    draws: int | None
    tune: int | None
    chains: int
    cores: int | None
    target_accept: float
    seed: int
    progressbar: bool


@dataclass(frozen=True)
class Joint:
    """A joint model's options, as `sample_posterior` takes them."""

    errors: Errors
    cluster: str | None
    family: str
    trials: str | int | None
    basis: Mapping[str, Any] | None
    latent: bool | None
    priors: Mapping[str, Any]

    @property
    def is_gaussian(self) -> bool:
        """Whether the covariate may be integrated out."""
        return self.family == "gaussian" and not self.basis and not self.latent and self.trials is None

    def build(self, study: Study) -> Any:
        """In PyMC, which is imported only now."""
        from bayes_misalign.bayesian.builders.outcome import joint_model

        return joint_model(study, **vars(self))


def count_points(study: Study) -> int:
    """The gauges and sites of all periods."""
    return int(sum(sizes.sum() for sizes in period_sizes(study)))


def _fast_sampler(study: Study, joint: Joint, aligned: bool, effort: Effort, log: Log) -> Sampler:
    check_size("The fast posterior", "gauges and places over all periods", count_points(study), CHEAPER)
    groups = error_groups(study, joint.errors, joint.cluster, log, both=True)
    target = Collapsed(study, joint.errors, groups, joint.priors, by_place=aligned, weighted=not aligned)
    parameters: Parameters = DefaultParameters(target)
    if joint.priors:
        from bayes_misalign.bayesian.posterior.step import ModelParameters

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MisalignWarning)
            parameters = ModelParameters(joint.build(study), target)
    if len(target.tiles) > len(study.field.stations.periods):
        log.note(f"The map was cut into tiles of at most {TILE} gauges and places, taken as independent.")
    if held_parts(study.field):
        log.note("Any lasting part and shared trend are held at the stations' estimates.")
    return Sampler(target, parameters, effort.cores or spare_cores(target), effort.progressbar)


def _dataset(sampler: Sampler, run: Run, regression: AlignedRegression | None) -> xr.Dataset:
    """The draws, under the names and dims of `joint_model`'s variables."""
    target = sampler.target
    study = target.study
    shape = run.points.shape[:2]
    dims = ("chain", "draw")
    coords: dict[str, Any] = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1]), "term": study.terms}
    variables: dict[str, Any] = {}
    for name, values in sampler.parameters(run.points.reshape(-1, run.points.shape[2]))[1].items():
        own = ["term" if name == "beta" else "scale"][: values.ndim - 1]
        variables[name] = (*dims, *own), values.reshape(*shape, *values.shape[1:]).copy()
        coords |= {"scale": scale_labels(target.scales)} if own == ["scale"] else {}
    for name, (where, labels) in target.layout.items():
        variables[name] = (*dims, *labels), run.drawn[..., where]
        coords |= labels
    for name, values in held_parts(study.field).items():
        own = ["gauge" if name == "gauge_effect" else "shared_term"][: np.ndim(values)]
        variables[name] = (*dims, *own), np.tile(values, (*shape, *[1] * len(own)))
        coords |= {"shared_term": study.field.stations.shared_names} if own == ["shared_term"] else {}
    if regression is not None:
        slopes, controls, _ = regression.parts(run.drawn[..., target.size :])
        variables["beta_aligned"] = (*dims, "term"), slopes
        variables |= {"gamma_aligned": ((*dims, "control"), controls)} if controls.size else {}
    return xr.Dataset(variables, coords)


def _run_fast(
    study: Study,
    joint: Joint,
    aligned: bool,
    cut: bool,
    first: StudentProposal | None,
    effort: Effort,
    log: Log,
) -> tuple[xr.Dataset, xr.Dataset, dict[str, Any]]:
    sampler = _fast_sampler(study, joint, aligned, effort, log)
    target = sampler.target
    rng = np.random.default_rng(effort.seed)
    shape = effort.chains, effort.draws or (250 if cut else 1000 if count_points(study) < 400 else 650)
    both = (
        target.by_place
        and not (cut or aligned_refusal(study))
        and (aligned or study.linear.weight_column is None)
    )
    regression = AlignedRegression(target) if both else None

    def work(values: ByName, rng: np.random.Generator) -> tuple[float, np.ndarray]:
        found = target.evaluate(values, rng, impute=both)
        return found.likelihood, np.r_[found.linear, regression(found, values, rng) if regression else []]

    if cut:
        run = sampler.cut(shape, effort.tune, rng)
    else:
        run = sampler.chains(work, shape, sampler.proposal(rng, effort.tune, first), rng)
    diagnostics: dict[str, Any] = dict(run.diagnostics)
    if run.stuck:
        log.warn(
            "The proposal misses part of the posterior, so the draws may be wrong. Raise tune, or use NUTS.",
            ConvergenceWarning,
        )
    posterior = _dataset(sampler, run, regression)
    if regression is not None:
        diagnostics["targets"] = compare_targets(
            posterior, regression.parts(run.drawn[..., target.size :])[2], log
        )
    dims = ("chain", "draw")
    stats = xr.Dataset(
        {name: (dims, values) for name, values in run.stats.items()}, {dim: posterior[dim] for dim in dims}
    )
    return posterior, stats, diagnostics


def _run_nuts(study: Study, joint: Joint, effort: Effort, log: Log) -> tuple[xr.Dataset, xr.Dataset]:
    from bayes_misalign.bayesian.pymc_compat import run_nuts

    model = joint.build(study)
    log.inherit(model.misaligned_regression.log)
    # The intercept trades off against the effects, and the sill against the range.
    return run_nuts(
        model, effort.draws or 1000, 500 if effort.tune is None else effort.tune, effort, ridges=True
    )


def _observed_data(study: Study) -> xr.Dataset:
    variables: dict[str, Any] = {"outcome": ("row", study.y)}
    coords = {"row": plain_labels(study.index)}
    stations = study.field.stations
    if len(study.fields) == 1:
        rows = stations.readings.row
        variables["stations"] = ("reading", stations.values[rows])
        coords["reading"] = plain_labels(stations.index[rows])
    return xr.Dataset(variables, coords)


def sample_joint(
    study: Study,
    joint: Joint,
    target: str,
    cut: bool,
    sampler: str,
    first: StudentProposal | None,
    effort: Effort,
) -> Estimate:
    """Sample the joint model, and report the model's slopes or the aligned ones."""
    log = Log()
    study.kriged_fields("The joint model")
    aligned = target == "aligned"
    must_be_fast = aligned or cut or sampler == "independence"
    by_scale = ranges_of(study.field, joint.priors) is not None
    fast = joint.is_gaussian and not study.restriction and sampler in ("auto", "independence")
    if must_be_fast and not fast:
        reason = study.restriction or "takes a Gaussian outcome without latent values, and no other sampler"
        raise InputError(f"The fast posterior {reason}. {CHEAPER}")
    if fast:
        try:
            # Where the two targets have one model, the second to be asked for costs nothing.
            apart = aligned and not (by_scale and study.linear.weight_column is None)
            options = (joint, apart, cut, first, replace(effort, cores=None, progressbar=False))
            key = object() if joint.priors else options
            found = study.cache.result(
                _run_fast, study, joint, apart, cut, first, effort, options=key, log=log
            )
            posterior, stats, diagnostics = found
            sampler = "independence"
        except Unsuited:
            if must_be_fast:
                raise
            fast = False
    if not fast:
        posterior, stats = _run_nuts(study, joint, effort, log)
        sampler = "nuts"
        diagnostics = {}
    elif not aligned:
        warn_of_weights(study.linear, log)
    if note := held_note(study.field, by_scale):
        log.note(note)
    names = (
        "beta",
        "beta_aligned",
        "gamma",
        *FIELD_SCALES,
        "sigma",
        "error_sills",
        "error_sd",
        "error_range",
        "cluster_sd",
    )
    watched = [name for name in names if name in posterior and np.ptp(posterior[name].values) > 0]
    diagnostics = diagnostics | judge_chains(posterior, stats, watched, "Raise draws and tune.", log)
    if not (by_scale and fast):
        linear = joint.family == "gaussian" and not joint.basis
        diagnostics |= check_first_stage(study, SecondStage.of(study), log, linear=linear)
    if study.imputation.on_panel:
        log.warn(
            "The joint model assumes one slope for all periods, and errors that are independent between "
            'them. On real panels its interval is too short. Report route="effect", or krige_and_regress.'
        )
    if aligned:
        shown = [name for name in ("beta", "gamma") if name in posterior]
        posterior = posterior.rename(
            {name: f"{name}_model" for name in shown} | {f"{name}_aligned": name for name in shown}
        )
    posterior = posterior.assign_attrs(
        {"draws_are": f"the {'cut ' * cut}posterior of the joint model"} | ({"cut": 1} if cut else {})
    )
    likelihood = (
        f"{joint.errors} errors"
        if joint.family == "gaussian"
        else f"a {joint.family} outcome with {joint.errors} errors"
    )
    form = "a field that varies on several scales" if by_scale else "the field's family"
    settings = vars(joint) | {"basis": sorted(joint.basis or {}), "priors": sorted(joint.priors)}
    settings |= {"route": "joint", "target": target, "sampler": sampler, "cut": cut, "by_scale": by_scale}
    settings |= {
        "draws": posterior.sizes["draw"],
        "tune": effort.tune,
        "chains": effort.chains,
        "random_seed": effort.seed,
    }
    return Estimate.from_study(
        study,
        table_of_draws(posterior),
        log,
        method="aligned" if aligned else "posterior",
        label="Aligned slope (posterior)"
        if aligned
        else f"{'Cut posterior' if cut else 'Posterior'} ({joint.errors} errors)",
        kind="posterior",
        assumption=f"{_QUESTIONS[target]} A credible interval: assumes one slope, {form}, "
        f"{likelihood}, and the priors.",
        settings=settings,
        diagnostics=diagnostics,
        groups={"posterior": posterior, "sample_stats": stats, "observed_data": _observed_data(study)},
    )
