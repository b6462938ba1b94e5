from .bayesian.builders.field import gaussian_field as gaussian_field, kriging as kriging
from .bayesian.builders.outcome import joint_model as joint_model, outcome_regression as outcome_regression
from .bayesian.draws.estimate import estimate_from as estimate_from
from .bayesian.draws.predictive import (
    add_log_likelihood as add_log_likelihood,
    predict_field as predict_field,
    predict_outcome as predict_outcome,
)
from .bayesian.effect.baseline import baseline as baseline, effect_model as effect_model
from .bayesian.effect.effect import effect as effect
from .bayesian.posterior.sampling import sample_posterior as sample_posterior
from .bayesian.posterior.step import CollapsedMetropolis as CollapsedMetropolis
from .bayesian.proposals import StudentProposal as StudentProposal
from .bayesian.quasi.model import distance_model as distance_model, moment_likelihood as moment_likelihood
from .bayesian.quasi.sampling import (
    sample_abc as sample_abc,
    sample_quasi_posterior as sample_quasi_posterior,
    sweep_xi as sweep_xi,
)
from .bayesian.quasi.steps import (
    ABCMetropolis as ABCMetropolis,
    QuasiPosteriorMetropolis as QuasiPosteriorMetropolis,
)
from .core.errors import (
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
from .daily.aggregation import aggregate as aggregate, screening as screening
from .daily.anomalies import anomaly as anomaly, log_anomaly as log_anomaly
from .data.grids.sampling import read_grid as read_grid, sample_grid as sample_grid
from .data.io.reading import read_table as read_table
from .datasets.demo import demo_data as demo_data, demo_files as demo_files, load_colorado as load_colorado
from .estimate.impacts import attributable as attributable, scenario as scenario
from .estimate.result import Estimate as Estimate
from .estimate.storage import load as load
from .field.checks import rank_covariances as rank_covariances
from .field.covariance import Covariance as Covariance, simulate_field as simulate_field
from .field.exact import GridField as GridField, grid_field as grid_field
from .field.fitting import fit_field as fit_field, fit_fields as fit_fields
from .field.kriged import Field as Field
from .methods.baselines import (
    inverse_distance as inverse_distance,
    nearest_neighbor as nearest_neighbor,
    product_as_truth as product_as_truth,
    station_iv as station_iv,
)
from .methods.bootstrap import two_step_bootstrap as two_step_bootstrap
from .methods.gls import krige_and_gls as krige_and_gls
from .methods.krige import (
    first_stage_sensitivity as first_stage_sensitivity,
    krige_and_regress as krige_and_regress,
)
from .methods.minimum_distance import minimum_distance as minimum_distance
from .methods.moments.forms import Moment as Moment
from .reporting.paper_table import paper_table as paper_table
from .reporting.plots.chain_plots import (
    plot_acceptance as plot_acceptance,
    plot_autocorr as plot_autocorr,
    plot_pair as plot_pair,
    plot_rank as plot_rank,
    plot_spatial_check as plot_spatial_check,
    plot_trace as plot_trace,
    plot_xi_sweep as plot_xi_sweep,
)
from .reporting.plots.curve_plots import plot_lags as plot_lags, plot_response as plot_response
from .reporting.plots.field_plots import (
    plot_cross_covariance as plot_cross_covariance,
    plot_cross_validation as plot_cross_validation,
    plot_directional_variogram as plot_directional_variogram,
    plot_distribution as plot_distribution,
    plot_sites as plot_sites,
    plot_station_distances as plot_station_distances,
    plot_surface as plot_surface,
    plot_variogram as plot_variogram,
)
from .reporting.plots.interval_plots import (
    plot_densities as plot_densities,
    plot_forest as plot_forest,
    plot_partial as plot_partial,
    plot_periods as plot_periods,
)
from .reporting.plots.panel_plots import (
    plot_availability as plot_availability,
    plot_lasting as plot_lasting,
    plot_product as plot_product,
)
from .reporting.report import write_report as write_report
from .reporting.tables import (
    compare as compare,
    mcmc_summary as mcmc_summary,
    to_csv as to_csv,
    to_latex as to_latex,
    to_markdown as to_markdown,
)
from .study.study import Study as Study
from .validation.halves import split_halves as split_halves
from .validation.validation import validate as validate

__version__: str
from .field.exact import TableField as TableField, table_field as table_field
