"""`sample_abc` and `sample_quasi_posterior`: the step methods, run and judged."""

import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from bayes_misalign.bayesian.convergence import check_run, judge_chains, warn_of_conflict
from bayes_misalign.bayesian.proposals import StudentProposal, dispersed_starts, independence_chain
from bayes_misalign.bayesian.quasi.targets import Target, abc_threshold, resolve_proposal, target_of
from bayes_misalign.core.errors import FitError, InputError, Log, MisalignWarning
from bayes_misalign.core.options import Seed, checked_keywords, resolve_seed
from bayes_misalign.core.work import track
from bayes_misalign.estimate.intervals import table_of_draws
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.methods.minimum_distance import CONDITIONAL, solve_study
from bayes_misalign.study.study import Study

PAPER_XI = 0.1


@checked_keywords
def sample_abc(
    study: Study,
    *,
    xi: float | Literal["calibrated"] = "calibrated",
    level: float = 0.95,
    draws: int = 2500,
    chains: int = 4,
    proposal: StudentProposal | Literal["default", "bootstrap"] = "default",
    priors: Mapping[str, Any] | None = None,
    engine: Literal["pymc", "batch"] = "pymc",
    cores: int = 1,
    random_seed: Seed = None,
    progressbar: bool = True,
    **options: Any,
) -> Estimate:
    """Sample the paper's ABC quasi-posterior with `ABCMetropolis`.

    Parameters
    ----------
    study : Study
    xi : float or "calibrated"
        A number is the paper's rule (its default is 0.1), whose interval has no nominal level.
    level : float
        The one level that "calibrated" is right for.
    draws, chains : int
    proposal : {"default", "bootstrap"} or StudentProposal
        A t adapted from the minimum-distance estimate, or one fitted to the two-step bootstrap.
    priors : dict, optional
        As in `distance_model`.
    engine : {"pymc", "batch"}
        "batch" runs the same chain in NumPy alone, for simulations. It takes no priors.
    cores : int
        The draws do not depend on it. They are so cheap that one core is usually fastest.
    random_seed : int or Generator, optional
    progressbar : bool
    **options
        The moments, weights and family, as in `minimum_distance`. ``paper=True`` also takes the paper's xi.

    Returns
    -------
    Estimate
        It warns of poor R-hat, ESS or acceptance, and of draws that reach a bound.
    """
    xi = PAPER_XI if options.get("paper") and xi == "calibrated" else xi
    return _sample(
        study, xi, level, draws, chains, proposal, priors, engine, cores, random_seed, progressbar, options
    )


@checked_keywords
def sample_quasi_posterior(
    study: Study,
    *,
    draws: int = 2500,
    chains: int = 4,
    proposal: StudentProposal | Literal["default", "bootstrap"] = "default",
    priors: Mapping[str, Any] | None = None,
    engine: Literal["pymc", "batch"] = "pymc",
    cores: int = 1,
    random_seed: Seed = None,
    progressbar: bool = True,
    **options: Any,
) -> Estimate:
    """Sample Chernozhukov and Hong's quasi-posterior, the prior times exp(-l / 2).

    Parameters
    ----------
    study : Study
    draws, chains, proposal, priors, engine, cores, random_seed, progressbar, **options
        As in `sample_abc`.

    Returns
    -------
    Estimate
    """
    if options.get("weights", "efficient") != "efficient" or options.get("paper"):
        raise InputError('exp(-l / 2) has the right width only with weights="efficient".')
    return _sample(
        study, None, 0.95, draws, chains, proposal, priors, engine, cores, random_seed, progressbar, options
    )


def _sample(
    study: Study,
    xi: float | str | None,
    level: float,
    draws: int,
    chains: int,
    proposal: StudentProposal | str,
    priors: Mapping[str, Any] | None,
    engine: str,
    cores: int,
    random_seed: Seed,
    progressbar: bool,
    options: dict[str, Any],
) -> Estimate:
    check_run(draws, chains, cores)
    if engine == "batch" and priors:
        raise InputError('Priors need engine="pymc".')
    seed = resolve_seed(random_seed)
    # The distance keeps minimum_distance's default seed, so that the two share one minimum.
    study, solution = solve_study(study, options, 0, progressbar)
    target = target_of(solution, None if xi is None else abc_threshold(solution, xi, level))
    chosen = resolve_proposal(proposal, study, solution)
    if engine == "batch":
        posterior, stats = _run_batches(target, chosen, draws, chains, seed)
    else:
        posterior, stats = _run_pymc(
            target, proposal, chosen, priors, draws, chains, cores, seed, progressbar
        )

    settings = {
        "random_seed": seed,
        "engine": engine,
        "proposal": proposal if isinstance(proposal, str) else "user's",
    }
    groups = {"posterior": posterior, "sample_stats": stats}
    return estimate_of_run(study, target, groups, xi, level, settings | {"priors": sorted(priors or {})})


def estimate_of_run(
    study: Study,
    target: Target[Any],
    groups: Mapping[str, xr.Dataset],
    xi: float | str | None,
    level: float,
    run: Mapping[str, Any],
    label: str | None = None,
) -> Estimate:
    """Judge and label the draws of either step. `run` has the settings that the draws do not show."""
    solution = target.solution
    posterior = groups["posterior"]
    priors = run["priors"]
    log = Log().inherit(solution.log)
    names = ["beta", *(name for name in solution.names if np.ptp(posterior[name].values) > 0)]
    advice = (
        'Raise draws, or use proposal="default".'
        if xi is None
        else 'Raise draws or xi, or use proposal="default".'
    )
    diagnostics = judge_chains(posterior, groups["sample_stats"], names, advice, log) | solution.diagnostics
    logs = [np.log(posterior[name].values)[..., None] for name in solution.names]
    nuisance = [posterior["outcome_variance"].values] if solution.nuisances else []
    points = np.concatenate([posterior["beta"].values, *logs, *nuisance], axis=2)
    target.warn_of_bounds(points.reshape(-1, points.shape[2]), log)
    if "beta" in priors:
        margin = None if target.threshold is None else target.threshold - solution.least
        warn_of_conflict(
            solution.scale, study.terms, posterior["beta"].values.reshape(-1, len(study.terms)), log, margin
        )

    settings = solution.settings | {
        "draws": posterior.sizes["draw"],
        "chains": posterior.sizes["chain"],
        **run,
    }
    method = "quasi-posterior"
    name = "Chernozhukov-Hong quasi-posterior"
    assumption = solution.assumption
    if target.threshold is not None:
        method = "abc"
        name = f"ABC ({'calibrated' if xi == 'calibrated' else f'xi = {xi:g}'})"
        settings |= {"xi": xi, "calibrated_level": level if xi == "calibrated" else None}
        diagnostics |= {
            "threshold": target.threshold,
            "xi": target.threshold / solution.least - 1 if solution.least else None,
        }
        if xi == "calibrated":
            assumption += f" Calibrated for {100 * level:g}% only" + (
                ", under flat priors." if priors else "."
            )
        else:
            assumption = f"The width is set by xi = {xi:g}, so this interval has no nominal coverage."
    if settings["moments"] == "efficient":
        name = f"Efficient {name}"
        method = "efficient" if method == "abc" else method
    label = name if label is None else label
    posterior.attrs = {"draws_are": f"{label}: a quasi-posterior, not a posterior"}
    return Estimate.from_study(
        study,
        table_of_draws(posterior, log if settings["moments"] in CONDITIONAL else None),
        log,
        method=method,
        label=label,
        kind="quasi-posterior",
        assumption=assumption,
        settings=settings,
        diagnostics=diagnostics,
        groups=groups,
        periods=solution.periods,
    )


def _run_pymc(
    target: Target[Any],
    choice: Any,
    proposal: StudentProposal | str,
    priors: Mapping[str, Any] | None,
    draws: int,
    chains: int,
    cores: int,
    seed: int,
    progressbar: bool,
) -> tuple[xr.Dataset, xr.Dataset]:
    from bayes_misalign.bayesian.pymc_compat import interpreted, run_chains
    from bayes_misalign.bayesian.quasi.model import model_of
    from bayes_misalign.bayesian.quasi.steps import ABCMetropolis, QuasiPosteriorMetropolis

    model = model_of(target.solution, priors, lambda _: proposal)
    if target.threshold is None:
        step: Any = QuasiPosteriorMetropolis(proposal=choice, model=model)
    else:
        step = ABCMetropolis(threshold=target.threshold, proposal=choice, model=model)
    options = {"tune": 0, "step": step, "initvals": step.initial_values(chains, seed)}
    logs = {f"log_{name}": name for name in target.solution.names if f"log_{name}" in model.named_vars}
    options["var_names"] = [
        own.name for own in model.unobserved_RVs if own.name not in ("distance", *logs.values())
    ]
    options["progressbar"] = progressbar and sys.stderr.isatty()
    # All that PyMC itself has to evaluate is a copy of each draw.
    with interpreted():
        posterior, stats = run_chains(model, draws, chains, cores, seed, **options)
    return posterior.assign({name: np.exp(posterior[log]) for log, name in logs.items()}).drop_vars(
        logs
    ), stats


def _run_batches(
    target: Target[Any], choice: StudentProposal | str, draws: int, chains: int, seed: int
) -> tuple[xr.Dataset, xr.Dataset]:
    solution = target.solution
    rng = np.random.default_rng(seed)
    runs = []
    proposal = target.proposal(choice)
    for start in dispersed_starts(proposal, target, chains, rng):
        points = np.vstack([start, proposal.draw(draws, rng)])
        distances = target.distances(points)
        held, accepted = independence_chain(
            target.log_density(points, distances) - proposal.logpdf(points), rng
        )
        runs.append((points[held], accepted, distances[held]))
    points, accepted, distances = map(np.array, zip(*runs, strict=True))
    dims = ("chain", "draw")
    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    variables: dict[str, Any] = {"beta": ((*dims, "term"), points[..., : len(solution.terms)])}
    variables |= {
        name: (dims, np.exp(points[..., i])) for i, name in enumerate(solution.names, len(solution.terms))
    }
    if solution.nuisances:
        variables["outcome_variance"] = (
            (*dims, "outcome_variance_dim_0"),
            points[..., -solution.nuisances :],
        )
    stats = xr.Dataset({"accepted": (dims, accepted), "distance": (dims, distances)}, coords)
    return xr.Dataset(variables, coords | {"term": solution.terms}), stats


@checked_keywords
def sweep_xi(
    study: Study,
    xis: Sequence[float] | None = None,
    *,
    level: float = 0.95,
    draws: int = 1000,
    chains: int = 4,
    proposal: StudentProposal | Literal["default", "bootstrap"] = "default",
    random_seed: Seed = None,
    progressbar: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Run the ABC sampler, under flat priors, over a range of xi.

    Parameters
    ----------
    study : Study
    xis : list of float, optional
        By default eight values around the paper's 0.1 and the calibrated one. Those two are always added.
    level, draws, chains, proposal, random_seed, progressbar, **options
        As in `sample_abc`.

    Returns
    -------
    DataFrame
        A row for each xi and term: the interval at `level`, ``acceptance``, ``ess``, ``r_hat``, ``mark``
        ("calibrated" or "paper") and ``problem``, which holds the reason where the chains could not run.
    """
    solution = solve_study(study, options, 0, progressbar)[1]
    seed = resolve_seed(random_seed)
    rows = []
    if not solution.least:
        raise InputError("The conditional moments fit exactly, so there is no xi to sweep. Use sample_abc.")
    calibrated = abc_threshold(solution, "calibrated", level) / solution.least - 1
    marks = {PAPER_XI: "paper", calibrated: "calibrated"}
    grid = sorted({*(np.geomspace(min(marks) / 4, 4 * max(marks), 8) if xis is None else xis), *marks})
    for xi in track(grid, "Sweeping xi", len(grid), progressbar):
        common: dict[str, Any] = {"xi": xi, "mark": marks.get(xi, ""), "level": level}
        try:
            with warnings.catch_warnings():
                # Poor mixing is what the table is there to show.
                warnings.simplefilter("ignore", MisalignWarning)
                run = _sample(
                    study, xi, level, draws, chains, proposal, None, "batch", 1, seed, False, options
                )
        except FitError as error:
            rows += [
                common | {"term": term, "acceptance": 0.0, "problem": str(error)} for term in study.terms
            ]
            continue
        health = {"acceptance": "acceptance_rate", "ess": "ess_bulk_beta", "r_hat": "r_hat"}
        common |= {name: run.diagnostics[key] for name, key in health.items()} | {"problem": ""}
        rows += [common | row for row in run.summary(level).reset_index().to_dict("records")]
    columns = [
        "xi",
        "term",
        "estimate",
        "lower",
        "upper",
        "acceptance",
        "ess",
        "r_hat",
        "mark",
        "level",
        "problem",
    ]
    return pd.DataFrame(rows).reindex(columns=columns)
