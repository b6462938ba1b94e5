"""A test of whether the outcome follows the field's regional pattern as the model says it should."""

import numpy as np

from bayes_misalign.field.kriged.regional import regional_pattern, regional_variance
from bayes_misalign.inference.regression.regression import Regression
from bayes_misalign.study.imputation.covariates import Covariate

_COLLINEAR = 1e-8


def regional_scores(regression: Regression, covariate: Covariate) -> np.ndarray:
    """The residuals' covariance with the regional pattern, in the model's standard errors, for each slope."""
    model = regression.model
    field = covariate.field
    sites = covariate.sites
    own = covariate.slopes
    regional = model.residualize(model.modifiers[:, own] * regional_pattern(field, sites)[sites.of_row, None])
    overlap = regression.bread @ (regression.x.T @ regional)
    beyond = regional - regression.x @ overlap
    sums = model.loading(sites, regression.residuals).T @ model.modifiers[:, own]
    # A wrong first stage leaves the slopes times its error in the residuals.
    exposure = model.loading(sites, model.modifiers[:, own] @ regression.beta[own]).T @ beyond
    variance = field.parameter_covariance(sites, exposure).diagonal() + regional_variance(
        field, sites, sums, sums @ overlap[own]
    )
    testable = ((beyond**2).sum(axis=0) > _COLLINEAR * (regional**2).sum(axis=0)) & (variance > 0)
    return np.where(testable, regression.residuals @ beyond / np.sqrt(np.where(testable, variance, 1.0)), 0.0)
