"""Regression when the covariate and the outcome are measured at different places.

Start with `fit_field`, join outcomes in a `Study`, and pass that to any estimator.
"""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.4.0.dev0"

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
    "data.grids.files": ["read_grid"],
    "data.grids.sampling": ["sample_grid"],
    "data.reading": ["read_table"],
    "data.transforms": ["log_anomaly"],
    "field.checks": ["rank_covariances"],
    "field.covariance": ["Covariance"],
    "field.fitting": ["fit_field"],
    "field.several": ["fit_fields"],
    "readings.aggregation": ["aggregate", "screening"],
    "readings.anomalies": ["anomaly"],
    "field.model": ["Field"],
    "field.simulation": ["simulate_field"],
    "study.study": ["Study"],
    "estimate.result": ["Estimate"],
    "two_step.baselines": ["nearest_neighbor", "inverse_distance", "station_iv", "product_as_truth"],
    "two_step.bootstrap": ["two_step_bootstrap"],
    "two_step.gls": ["krige_and_gls"],
    "two_step.krige": ["krige_and_regress"],
    "moments.estimator": ["minimum_distance"],
    "moments.forms": ["Moment"],
    "two_step.sensitivity": ["first_stage_sensitivity"],
    "bayesian.quasi.model": ["distance_model"],
    "bayesian.quasi.likelihood": ["moment_likelihood"],
    "bayesian.quasi.own_draws": ["estimate_from"],
    "bayesian.builders.field": ["gaussian_field", "kriging"],
    "bayesian.builders.outcome": ["outcome_regression", "joint_model"],
    "bayesian.posterior.sampling": ["sample_posterior"],
    "bayesian.builders.predictive": ["predict_field", "add_log_likelihood", "predict_outcome"],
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
    "reporting.interval_plots": ["plot_forest", "plot_densities", "plot_response"],
    "reporting.panel_plots": ["plot_lasting", "plot_availability"],
    "reporting.period_plots": ["plot_periods"],
    "reporting.product_plots": ["plot_product"],
    "reporting.regression_plots": ["plot_partial"],
    "reporting.report": ["write_report"],
    "reporting.tables": ["compare", "mcmc_summary", "to_csv", "to_latex", "to_markdown"],
    "experiments.demo": ["demo_data"],
    "experiments.tutorial": ["demo_files"],
    "estimate.storage": ["load"],
    "experiments.halves": ["split_halves"],
    "experiments.validation": ["validate"],
    "reporting.paper_table": ["paper_table"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}

if TYPE_CHECKING:
    from bayes_misalign.bayesian.builders.field import gaussian_field as gaussian_field, kriging as kriging
    from bayes_misalign.bayesian.builders.outcome import (
        joint_model as joint_model,
        outcome_regression as outcome_regression,
    )
    from bayes_misalign.bayesian.builders.predictive import (
        add_log_likelihood as add_log_likelihood,
        predict_field as predict_field,
        predict_outcome as predict_outcome,
    )
    from bayes_misalign.bayesian.posterior.sampling import sample_posterior as sample_posterior
    from bayes_misalign.bayesian.quasi.likelihood import moment_likelihood as moment_likelihood
    from bayes_misalign.bayesian.quasi.model import distance_model as distance_model
    from bayes_misalign.bayesian.quasi.own_draws import estimate_from as estimate_from
    from bayes_misalign.bayesian.quasi.proposals import StudentProposal as StudentProposal
    from bayes_misalign.bayesian.quasi.sampling import (
        sample_abc as sample_abc,
        sample_quasi_posterior as sample_quasi_posterior,
        sweep_xi as sweep_xi,
    )
    from bayes_misalign.bayesian.quasi.steps import (
        ABCMetropolis as ABCMetropolis,
        QuasiPosteriorMetropolis as QuasiPosteriorMetropolis,
    )
    from bayes_misalign.core.errors import (
        ConvergenceWarning as ConvergenceWarning,
        DataWarning as DataWarning,
        FitError as FitError,
        IdentificationError as IdentificationError,
        InferenceWarning as InferenceWarning,
        InputError as InputError,
        MisalignError as MisalignError,
        MisalignWarning as MisalignWarning,
        SizeLimitError as SizeLimitError,
        StorageError as StorageError,
    )
    from bayes_misalign.data.colorado import load_colorado as load_colorado
    from bayes_misalign.data.grids.files import read_grid as read_grid
    from bayes_misalign.data.grids.sampling import sample_grid as sample_grid
    from bayes_misalign.data.reading import read_table as read_table
    from bayes_misalign.data.transforms import log_anomaly as log_anomaly
    from bayes_misalign.estimate.result import Estimate as Estimate
    from bayes_misalign.estimate.storage import load as load
    from bayes_misalign.experiments.demo import demo_data as demo_data
    from bayes_misalign.experiments.halves import split_halves as split_halves
    from bayes_misalign.experiments.tutorial import demo_files as demo_files
    from bayes_misalign.experiments.validation import validate as validate
    from bayes_misalign.field.checks import rank_covariances as rank_covariances
    from bayes_misalign.field.covariance import Covariance as Covariance
    from bayes_misalign.field.fitting import fit_field as fit_field
    from bayes_misalign.field.model import Field as Field
    from bayes_misalign.field.several import fit_fields as fit_fields
    from bayes_misalign.field.simulation import simulate_field as simulate_field
    from bayes_misalign.moments.estimator import minimum_distance as minimum_distance
    from bayes_misalign.moments.forms import Moment as Moment
    from bayes_misalign.readings.aggregation import aggregate as aggregate, screening as screening
    from bayes_misalign.readings.anomalies import anomaly as anomaly
    from bayes_misalign.reporting.chain_plots import (
        plot_acceptance as plot_acceptance,
        plot_autocorr as plot_autocorr,
        plot_pair as plot_pair,
        plot_rank as plot_rank,
        plot_trace as plot_trace,
        plot_xi_sweep as plot_xi_sweep,
    )
    from bayes_misalign.reporting.field_plots import (
        plot_cross_covariance as plot_cross_covariance,
        plot_cross_validation as plot_cross_validation,
        plot_directional_variogram as plot_directional_variogram,
        plot_distribution as plot_distribution,
        plot_sites as plot_sites,
        plot_station_distances as plot_station_distances,
        plot_surface as plot_surface,
        plot_variogram as plot_variogram,
    )
    from bayes_misalign.reporting.interval_plots import (
        plot_densities as plot_densities,
        plot_forest as plot_forest,
        plot_response as plot_response,
    )
    from bayes_misalign.reporting.panel_plots import (
        plot_availability as plot_availability,
        plot_lasting as plot_lasting,
    )
    from bayes_misalign.reporting.paper_table import paper_table as paper_table
    from bayes_misalign.reporting.period_plots import plot_periods as plot_periods
    from bayes_misalign.reporting.product_plots import plot_product as plot_product
    from bayes_misalign.reporting.regression_plots import plot_partial as plot_partial
    from bayes_misalign.reporting.report import write_report as write_report
    from bayes_misalign.reporting.tables import (
        compare as compare,
        mcmc_summary as mcmc_summary,
        to_csv as to_csv,
        to_latex as to_latex,
        to_markdown as to_markdown,
    )
    from bayes_misalign.study.study import Study as Study
    from bayes_misalign.two_step.baselines import (
        inverse_distance as inverse_distance,
        nearest_neighbor as nearest_neighbor,
        product_as_truth as product_as_truth,
        station_iv as station_iv,
    )
    from bayes_misalign.two_step.bootstrap import two_step_bootstrap as two_step_bootstrap
    from bayes_misalign.two_step.gls import krige_and_gls as krige_and_gls
    from bayes_misalign.two_step.krige import krige_and_regress as krige_and_regress
    from bayes_misalign.two_step.sensitivity import first_stage_sensitivity as first_stage_sensitivity
else:
    # Hidden from type checkers, which would otherwise accept any name.
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
