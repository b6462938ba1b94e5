"""Regression when the covariate and the outcome are measured at different places.

Start with `fit_field`, join outcomes in a `Study`, and pass that to any estimator.
"""

import importlib
from typing import Any

# Names load on first use, so that importing is instant and PyMC loads only when it is needed.
_MODULES = {
    "core.errors": [
        "MisalignError",
        "InputError",
        "IdentificationError",
        "SizeLimitError",
        "FitError",
        "StorageError",
        "MisalignWarning",
        "DataWarning",
        "InferenceWarning",
        "ConvergenceWarning",
    ],
    "data.colorado": ["load_colorado"],
    "data.reading": ["read_table"],
    "data.transforms": ["log_anomaly"],
    "field.checks": ["rank_covariances"],
    "field.covariance": ["Covariance"],
    "field.fitting": ["fit_field"],
    "field.model": ["Field"],
    "field.simulation": ["simulate_field"],
    "study.study": ["Study"],
    "estimate.result": ["Estimate", "load"],
    "two_step.baselines": ["nearest_neighbor", "inverse_distance", "station_iv"],
    "two_step.bootstrap": ["two_step_bootstrap"],
    "two_step.gls": ["krige_and_gls"],
    "two_step.krige": ["krige_and_regress"],
    "moments.estimator": ["minimum_distance"],
    "moments.forms": ["Moment"],
    "two_step.sensitivity": ["first_stage_sensitivity"],
    "bayesian.quasi.model": ["distance_model"],
    "bayesian.builders.field": ["gaussian_field", "kriging"],
    "bayesian.builders.outcome": ["outcome_regression", "joint_model"],
    "bayesian.posterior.sampling": ["sample_posterior"],
    "bayesian.builders.predictive": ["predict_field", "add_log_likelihood"],
    "bayesian.quasi.proposals": ["StudentProposal"],
    "bayesian.quasi.sampling": ["sample_abc", "sample_quasi_posterior", "sweep_xi"],
    "bayesian.quasi.steps": ["ABCMetropolis", "QuasiPosteriorMetropolis"],
    "reporting.chain_plots": [
        "plot_trace",
        "plot_rank",
        "plot_autocorr",
        "plot_pair",
        "plot_acceptance",
        "plot_xi_sweep",
    ],
    "reporting.field_plots": [
        "plot_sites",
        "plot_station_distances",
        "plot_distribution",
        "plot_variogram",
        "plot_directional_variogram",
        "plot_cross_covariance",
        "plot_cross_validation",
        "plot_surface",
    ],
    "reporting.interval_plots": ["plot_forest", "plot_densities"],
    "reporting.report": ["write_report"],
    "reporting.tables": ["compare", "mcmc_summary", "to_csv", "to_latex", "to_markdown"],
    "experiments.demo": ["demo_data"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}

__version__ = "0.1.0"
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
