"""The covariance of the two-step residuals under a fitted error model, in pieces that stay small."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from bayes_misalign.core.errors import Log
from bayes_misalign.core.linalg import square_root
from bayes_misalign.core.projection import Effect
from bayes_misalign.inference.likelihood.error_fit import ErrorFit, kriging_errors
from bayes_misalign.inference.likelihood.error_model import spatial_covariance
from bayes_misalign.inference.likelihood.outcome_model import OutcomeModel
from bayes_misalign.inference.regression.regression import Regression
from bayes_misalign.study.imputation.covariates import Covariate


@dataclass(frozen=True)
class _Source:
    """Shocks that reach the weighted rows through `loading`: white, or correlated within `blocks`."""

    loading: sparse.csr_array
    variance: float = 1.0
    blocks: list[tuple[slice, np.ndarray]] | None = None

    def times(self, values: Any) -> Any:
        if self.blocks is None:
            return self.variance * values
        return np.vstack([matrix @ values[at] for at, matrix in self.blocks])


def _noise_by_moments(regression: Regression, kriging: _Source) -> float:
    """The independent noise that, with the Kriging error, matches the residuals' sum of squares."""
    model = regression.model
    basis = regression.model.projection.basis
    variances = np.concatenate([matrix.diagonal() for _, matrix in kriging.blocks or []])
    absorbed = kriging.loading.T @ basis
    explained = (kriging.loading**2).sum(axis=0) @ variances - np.sum(absorbed * kriging.times(absorbed))
    room = model.root_weights**2 @ (1 - (basis**2).sum(axis=1))
    total = regression.residuals @ regression.residuals * (1 + len(model.terms) / model.degrees_of_freedom)
    return float(np.sqrt(max(total - explained, 0.01 * total) / room))


class ResidualLaw:
    """V, the covariance of the slope times the Kriging error plus the regression error."""

    def __init__(
        self,
        regression: Regression,
        covariate: Covariate,
        errors: str,
        groups: Effect | None,
        log: Log,
        progressbar: bool,
    ) -> None:
        model = self.model = regression.model
        sites = covariate.sites
        signals = kriging_errors(covariate, "Minimum distance")
        basis = model.projection.basis
        places = [at for _, at in sites.by_period()]
        root = sparse.diags_array(model.root_weights).tocsr()
        kriging = _Source(
            model.loading(sites, model.modifiers @ regression.beta),
            blocks=list(zip(places, signals, strict=True)),
        )
        if errors == "independent":
            self.params = {"sigma": _noise_by_moments(regression, kriging)}
        else:
            # Survey weights say nothing of the errors' size, so the model is fitted without them.
            cells = OutcomeModel(
                model, covariate, errors, groups, np.ones(len(model)), "Minimum distance with an error model"
            )
            self.params = ErrorFit(regression, covariate, cells, signals, log, progressbar).params
        self.sources = [_Source(root[:, model.canonical_order], self.params["sigma"] ** 2), kriging]
        if groups is not None:
            self.sources.append(_Source(root @ groups.dummies(), self.params["cluster_sd"] ** 2))
        if errors == "spatial":
            blocks = [(at, self.spatial(cdist(sites.points[at], sites.points[at]))) for at in places]
            self.sources.append(_Source(model.loading(sites, 1.0), blocks=blocks))
        self._times_basis = sum(item.loading @ item.times(item.loading.T @ basis) for item in self.sources)
        self._core = basis.T @ self._times_basis

    def spatial(self, distance: np.ndarray) -> np.ndarray:
        """The covariance of the errors' spatial part."""
        if "error_sd" not in self.params:
            return np.zeros(distance.shape)
        return spatial_covariance(self.params).at(distance)

    def of_sums(self, first: sparse.csr_array, second: sparse.csr_array, at: slice) -> np.ndarray:
        """first' M V M second, for two loadings cut to the sites `at` of one period."""
        total = np.zeros((first.shape[1], second.shape[1]))
        for source in self.sources:
            left = source.loading.T @ first
            right = source.loading.T @ second
            if source.blocks is None:
                total += source.variance * (left.T @ right).toarray()
            else:
                matrix = next(matrix for where, matrix in source.blocks if where == at)
                total += left[at].T @ matrix @ right[at]
        basis = self.model.projection.basis
        left = first.T @ basis
        right = second.T @ basis
        return (
            total
            + (left @ self._core - first.T @ self._times_basis) @ right.T
            - left @ (second.T @ self._times_basis).T
        )

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Weighted residuals, (rows, count)."""
        total = np.zeros((len(self.model), count))
        for source in self.sources:
            shocks = rng.standard_normal((source.loading.shape[1], count)) * np.sqrt(source.variance)
            for at, matrix in source.blocks or []:
                shocks[at] = square_root(matrix) @ shocks[at]
            total += source.loading @ shocks
        return total
