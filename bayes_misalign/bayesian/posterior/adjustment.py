"""Widening the posterior where field errors show that periods are no independent draws from its field."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from bayes_misalign.core.errors import Log
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.estimate.intervals import critical_value
from bayes_misalign.estimate.scale import NormalScale
from bayes_misalign.inference.calibration.stage import SecondStage
from bayes_misalign.inference.likelihood.error_fit import ErrorFit
from bayes_misalign.inference.likelihood.gls_calibration import calibrated_gls
from bayes_misalign.inference.likelihood.outcome_model import OutcomeModel
from bayes_misalign.inference.variance.field_errors import by_chance, warn_if_moved, warn_of_scant_data
from bayes_misalign.inference.variance.variance import full_variance, positive_part
from bayes_misalign.study.study import Study

_LEAST_COVERAGE = 0.90
# An interval that is short by less than this is left alone.
_TOLERATED = 1.1


@dataclass(frozen=True, eq=False)
class Shortfall:
    """The covariance that some draws have and the one that they should have, with its degrees of freedom."""

    own: np.ndarray
    wanted: np.ndarray
    df: np.ndarray

    @classmethod
    def of(
        cls, draws: np.ndarray, likelihood: np.ndarray | None, actual: np.ndarray, df: np.ndarray
    ) -> "Shortfall":
        """From the variance that the `likelihood` claims, by default the draws' own, and the `actual` one.

        Only the likelihood's share in the posterior is widened, so that a prior keeps its force.
        """
        own = np.atleast_2d(np.cov(draws.T))
        claimed = own if likelihood is None else own + positive_part(likelihood - own, own)
        share = np.linalg.solve(claimed, own).T
        return cls(own, own + share @ positive_part(actual - claimed, claimed) @ share.T, df)

    @property
    def _tails(self) -> np.ndarray:
        """The degrees of freedom, where the estimated variance is what widens a slope."""
        return np.where(self.wanted.diagonal() > 1.0001 * self.own.diagonal(), self.df, np.inf)

    @property
    def ratios(self) -> np.ndarray:
        """How many times as long each slope's 95% interval should be."""
        stretch = critical_value(self._tails, 0.95) / ndtri(0.975)
        return stretch * np.sqrt(self.wanted.diagonal() / self.own.diagonal())

    @property
    def beyond_chance(self) -> bool:
        """Whether the wanted variance is larger by more than its own noise explains."""
        return bool((self.wanted.diagonal() > by_chance(self.df) ** 2 * self.own.diagonal()).any())

    def widened(self, draws: np.ndarray) -> np.ndarray:
        """The same draws about the same mean, spread to the wanted covariance."""
        zeros = np.zeros(len(self.df))
        root = np.linalg.cholesky(self.own)
        scale = NormalScale(draws.mean(axis=0), self.wanted, zeros, zeros, self._tails)
        values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, self.wanted).T))
        stretch = root @ (vectors * np.sqrt(values)) @ vectors.T @ np.linalg.inv(root)
        return scale.slopes_at((draws - scale.estimate) @ stretch.T / scale.se)


def shortfall_of_fast_model(
    study: Study,
    stage: SecondStage,
    model: OutcomeModel,
    posterior: Any,
    own_prior: bool,
    with_bias: bool,
    log: Log,
) -> Shortfall:
    """Judge the draws by the field errors of GLS under the same model, and its bias at the gauges.

    That bias is measured with noise, so it is reason to widen the draws, and none to warn of them.
    """
    (covariate,) = stage.covariates
    draws = posterior["beta"].values.reshape(-1, len(study.terms))
    params = {name: float(posterior[name].median()) for name in model.names}
    with blas_threads(covariate.field.largest_period):
        fit = ErrorFit(
            stage.regression,
            covariate,
            model,
            covariate.field.error_covariances(covariate.sites),
            log,
            False,
            params,
        )
        scores = fit.generalised_least_squares(stage.imputation.cells.period)
        checked, calibrated = calibrated_gls(stage, study.gauges, study.absorbs, fit, scores) or (
            stage,
            scores,
        )
        # The draws are not calibrated, so they carry the bias below, and none of the calibration's noise.
        variance = full_variance(replace(stage, gauges=checked.gauges), scores)
        warn_of_scant_data(stage, variance, log)
        warn_if_moved(
            stage, calibrated.beta if with_bias else draws.mean(axis=0), variance, "The posterior", log
        )
    bias = with_bias * ((scores.beta if own_prior else draws.mean(axis=0)) - calibrated.beta)
    return Shortfall.of(
        draws, scores.bread if own_prior else None, variance.covariance + np.outer(bias, bias), variance.df
    )


def shortfall_of_any_model(
    study: Study, family: str, trials: str | int | None, posterior: Any, log: Log
) -> Shortfall:
    """For a model without field errors of its own: by what the panel adds to those of its regression."""
    draws = posterior["beta"].values.reshape(-1, posterior["beta"].shape[2])
    from bayes_misalign.bayesian.effect.linearised import Linearised

    fit = Linearised.of(study, family, trials, False, Log(silent=True)).fit
    variance = fit.variance
    warn_of_scant_data(fit.stage, variance, log)
    modelled = variance.modelled + variance.parts["parameters"] + variance.parts.get("lasting", 0.0)
    factors = np.sqrt(np.maximum(variance.covariance.diagonal() / modelled.diagonal(), 1.0))
    # The slopes of a basis come after the formula's.
    extra = (0, draws.shape[1] - len(factors))
    factors = np.pad(factors, extra, mode="maximum")
    df = np.pad(variance.df, extra, mode="minimum")
    return Shortfall.of(draws, None, np.atleast_2d(np.cov(draws.T)) * np.outer(factors, factors), df)


def adjusted(posterior: Any, shortfall: Shortfall, adjust: bool | str, log: Log) -> Any:
    """The draws with ``beta_adjusted``, where that is wanted; or else a warning, where it was needed."""
    ratio = float(shortfall.ratios.max())
    beta = posterior["beta"]
    if adjust is True or (adjust == "auto" and ratio > _TOLERATED):
        log.note(
            f"Field errors show the model's own interval to be short, by a factor of up to {ratio:.1f}. The "
            "summary reports the widened draws, beta_adjusted; beta holds the model's own."
        )
        widened = shortfall.widened(beta.values.reshape(-1, beta.shape[2]))
        return posterior.assign(beta_adjusted=(beta.dims, widened.reshape(beta.shape)))
    coverage = 2 * ndtr(ndtri(0.975) / ratio) - 1
    if coverage < _LEAST_COVERAGE and shortfall.beyond_chance:
        log.warn(
            "The posterior takes periods as independent draws from the fitted field. Field standard errors "
            f"are {ratio:.1f} times what that implies, so its interval is too short: at 95% it covers about "
            f'{coverage:.0%}. Use adjust="auto", or sample_quasi_posterior.'
        )
    return posterior
