"""The four experiments of `bayes-misalign replicate`."""

import dataclasses
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bayes_misalign.bayesian.posterior.sampling import sample_posterior
from bayes_misalign.bayesian.quasi.sampling import PAPER_XI, sample_abc
from bayes_misalign.core.errors import InputError
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.experiments import designs
from bayes_misalign.experiments.demo import colorado_sample
from bayes_misalign.experiments.real_data import Rivers, WheatPlacebo
from bayes_misalign.experiments.runner import Design, Method
from bayes_misalign.field.covariance import Covariance
from bayes_misalign.moments.estimator import minimum_distance
from bayes_misalign.study.study import Study
from bayes_misalign.two_step.baselines import nearest_neighbor, station_iv
from bayes_misalign.two_step.bootstrap import two_step_bootstrap
from bayes_misalign.two_step.gls import krige_and_gls
from bayes_misalign.two_step.krige import krige_and_regress

# Runs of the other methods, and of the samplers.
DEFAULT_RUNS = {"lattice": (300, 300), "rivers": (300, 100), "survey": (1, 1), "coverage": (1000, 300)}
PAPER_ROWS = (
    "1-NN, naive",
    "4-NN, naive",
    "Paper: Krige, naive",
    "Paper: bootstrap",
    "Paper: min. distance",
    "Paper: ABC",
)
# Mean, RMSE, true and reported standard error, and coverage, from the paper's tables.
PUBLISHED = {
    "lattice": [
        (0.8642, 0.1488, 0.0608, 0.0448, 0.23),
        (1.0142, 0.1099, 0.1092, 0.0735, 0.82),
        (0.9947, 0.0715, 0.0717, 0.0509, 0.84),
        (0.9947, 0.0715, 0.0717, 0.0948, 0.95),
        (1.0006, 0.0636, 0.0637, 0.0565, 0.92),
        (1.0310, 0.2039, 0.2026, 0.1548, 0.91),
    ],
    "rivers": [
        (-0.168, 0.207, 0.033, 0.033, 0.0),
        (-0.332, 0.071, 0.054, 0.052, 0.86),
        (-0.395, 0.063, 0.060, 0.063, 0.94),
        (-0.395, 0.063, 0.060, 0.064, 0.95),
        (-0.421, 0.109, 0.098, 0.114, 0.96),
        (-0.400, 0.101, 0.095, 0.106, 0.90),
    ],
}


@dataclasses.dataclass(frozen=True)
class _Call:
    estimator: Callable[..., Estimate]
    options: dict[str, Any]

    def __call__(self, study: Study, seed: int) -> Estimate:
        seeded = self.estimator in (two_step_bootstrap, sample_abc, sample_posterior)
        quiet = seeded or self.estimator in (minimum_distance, krige_and_gls)
        extras = ({"random_seed": seed} if seeded else {}) | ({"progressbar": False} if quiet else {})
        return self.estimator(study, **self.options, **extras)


def _method(name: str, estimator: Callable[..., Estimate], first_stage: Any = None, **options: Any) -> Method:
    if estimator is sample_abc:
        options = {"engine": "batch", "draws": 1000, "chains": 2} | options
    return Method(
        name,
        _Call(estimator, options),
        first_stage or {},
        sampler=estimator in (sample_abc, sample_posterior),
        short_chains=estimator is sample_abc,
    )


NAIVE = _method("Krige, naive", krige_and_regress, se="naive")
DEFAULTS = [
    _method("Krige, field", krige_and_regress),
    _method("Min. distance", minimum_distance),
    _method("ABC", sample_abc),
]
POSTERIOR = _method("Posterior", sample_posterior)


def _paper_methods(first_stage: dict[str, Any], **lags: Any) -> list[Method]:
    lags |= {"moments": "lags", "errors": "independent"}
    calls: list[tuple[Callable[..., Estimate], dict[str, Any]]] = [
        (nearest_neighbor, {"k": 1}),
        (nearest_neighbor, {"k": 4}),
        (krige_and_regress, {"se": "naive"}),
        (two_step_bootstrap, {"draws": 500}),
        (minimum_distance, lags),
        (sample_abc, lags | {"xi": PAPER_XI, "proposal": "bootstrap", "draws": 2500}),
    ]
    return [
        _method(name, call, first_stage, **options)
        for name, (call, options) in zip(PAPER_ROWS, calls, strict=True)
    ]


def _planar(layout: str, rng: np.random.Generator, **options: Any) -> designs.Sample:
    # The errors have a stream of their own, so that the readings do not depend on their kind.
    options |= {"periods": 3 if layout == "panel" else 1, "error_rng": rng.spawn(1)[0]}
    return designs.planar_sample(*designs.layout(layout), rng, **options)


def _survey(rng: np.random.Generator) -> designs.Sample:
    sample, slopes = designs.survey_sample(rng), designs.SURVEY_SLOPES
    truth = {
        f"{name}: {term}": value
        for name in slopes
        for term, value in zip(sample.truth, slopes[name], strict=True)
    }
    return dataclasses.replace(
        sample, formula=sample.formula.replace("height", " + ".join(slopes)), truth=truth
    )


def _coverage(data: Path | None) -> list[Design]:
    methods = [NAIVE, *DEFAULTS, POSTERIOR]
    chosen = [
        Design(f"{layout}, {errors}", partial(_planar, layout, errors=errors), methods, stream=layout)
        for layout in designs.LAYOUTS
        for errors in designs.ERRORS
    ]
    smooth = Covariance("gaussian", designs.SILL, designs.RANGE, nugget=0.4)
    chosen += [
        Design("50 stations", partial(_planar, "sparse"), methods),
        Design("zero slope", partial(_planar, "irregular", slope=0.0), methods, stream="irregular"),
        Design("skewed field", partial(_planar, "irregular", skewed=True), methods),
        Design("wrong family", partial(_planar, "irregular", covariance=smooth), methods),
        Design("Colorado rain", colorado_sample, methods),
    ]
    if data is not None:
        placebo = [
            NAIVE,
            _method("Krige, by county", krige_and_regress, se="cluster", cluster="fips"),
            _method("Krige, Conley", krige_and_regress, se="conley", cutoff=200),
            _method("Krige, field (model)", krige_and_regress, form="model"),
            DEFAULTS[0],
        ]
        chosen.append(Design("wheat placebo", WheatPlacebo.read(data), placebo, reads_data=True))
    return chosen


def experiment(name: str, data: Path | None) -> list[Design]:
    """Build an experiment's designs; `data` is Rivers.csv for "rivers", the wheat folder for "coverage"."""
    if name == "coverage":
        return _coverage(data)
    if name == "rivers":
        if data is None:
            raise InputError("Give --data, the path of Rivers.csv from the R package SpReg (inst/extdata).")
        paper = _paper_methods({"method": "covariogram", "cutoff": 295}, cutoff=295, bins=15)
        likelihood = _method("Krige, ML, no nugget", krige_and_regress, {"method": "ml", "nugget": False})
        return [
            Design(
                "rivers",
                Rivers.read(data),
                [*paper, likelihood, *DEFAULTS, _method("Krige-GLS", krige_and_gls), POSTERIOR],
                reads_data=True,
            )
        ]
    if data is not None:
        raise InputError(f"The {name} experiment is simulated and takes no --data.")
    if name == "lattice":
        draw = partial(designs.planar_sample, *designs.checkerboard(24), errors="independent")
        return [Design("lattice", draw, [*_paper_methods({"method": "ml", "nugget": False}), *DEFAULTS[:2]])]
    methods = [
        _method("Instruments", station_iv),
        NAIVE,
        _method("Bootstrap", two_step_bootstrap),
        *DEFAULTS[:2],
    ]
    return [Design("survey", _survey, methods)]
