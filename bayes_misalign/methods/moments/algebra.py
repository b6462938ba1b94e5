"""One pass over the periods that gives the moments' values, expectations and exact covariance.

Write y = beta R^ + u, where u is independent of the readings r. A moment is then a quadratic form
in r plus a linear one whose weights come from u. The two are uncorrelated. Isserlis' formula gives
the first's covariance; the second's is taken at the observed residuals, or averaged over an error model.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from bayes_misalign.core.arrays import square_root
from bayes_misalign.core.errors import Log
from bayes_misalign.core.projection import Effect
from bayes_misalign.core.work import track
from bayes_misalign.inference.error_models import ErrorFit, OutcomeModel, kriging_errors, spatial_covariance
from bayes_misalign.inference.regression import Regression
from bayes_misalign.methods.moments.forms import Expectations, Form, MomentSet
from bayes_misalign.study.linear import Covariate

# The covariance of the two-step residuals under a fitted error model, in pieces that stay small.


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


def _gram(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first.reshape(len(first), -1) @ second.reshape(len(second), -1).T


class MomentAlgebra:
    """Everything about a `MomentSet` that needs its matrices.

    Attributes
    ----------
    observed : (moments,)
    expectations : Expectations
    quadratic : (moments, moments)
        The covariance of the quadratic parts.
    linear : (moments, 1 + slopes, moments, 1 + slopes)
        The covariance of the linear parts, with the residuals or a regressor in place of u.
    modelled : (moments, moments)
        The linear parts' covariance under the error model.
    at_zero : (cross moments, cross moments)
        On request, their covariance if the outcomes were independent noise.
    realised : (slopes,)
        Each Kriging moment with its own regressor as the outcome.
    at_estimate : (moments,)
        The expectations at the two-step estimates without the grid, to check the grid against.
    """

    def __init__(
        self, moments: MomentSet, law: ResidualLaw, progressbar: bool, at_zero: bool = False
    ) -> None:
        self.moments = moments
        self.law = law
        model = moments.model
        regression = moments.regression
        count = len(moments.specs)
        slopes = len(model.terms)
        projection = model.projection
        self.expectations = Expectations(moments)
        self.quadratic, self.modelled = np.zeros((2, count, count))
        self.linear = np.zeros((count, 1 + slopes) * 2)
        self.at_estimate = np.zeros(count)

        self.at_zero = np.zeros((at_zero * sum(spec.kind == "cross" for spec in moments.specs),) * 2)
        self._readings = moments.readings
        self.realised = np.zeros(slopes)
        self._sums = moments.outcome_sums(regression.y[:, None], self._readings)
        self.observed = moments.squares(regression.y[:, None])[:, 0]
        # L_j' M L_l = diag(overlap[j][l]) - absorbed[j] absorbed[l]', for the slopes' loadings L.
        self._overlap = [[(a * b).sum(axis=0) for b in moments.loadings] for a in moments.loadings]
        self._absorbed = [loading.T @ projection.basis for loading in moments.loadings]
        self._columns = [
            load.T @ np.column_stack([regression.residuals, regression.x]) for load in moments.loadings
        ]
        trend = model.residualize(
            model.modifiers * moments.field.trend_at(moments.sites)[moments.sites.of_row, None]
        )
        self._trend = [loading.T @ trend for loading in moments.loadings]
        self._trend_remains = np.linalg.norm(trend) > 1e-7 * np.linalg.norm(regression.x)
        self._by_site = [loading.tocsc() for loading in moments.loadings]

        self._prepare_links()
        periods = range(len(moments.periods))
        for period in track(periods, "Building the moments", len(periods), progressbar):
            self._add_period(period)
        self.quadratic += _gram(self._links, self._links.transpose(0, 2, 1))

    def _prepare_links(self) -> None:
        """Find the controls and effects that span periods; they make the quadratic forms link periods."""
        moments = self.moments
        self._active = {
            period: np.any([(part[at] != 0).any(axis=0) for part in self._absorbed], axis=0)
            for period, at in moments.site_rows.items()
        }
        self._shared = np.sum(list(self._active.values()), axis=0) > 1
        width = int(self._shared.sum())
        self._reach = {}
        if width:
            along = np.tensordot(moments.direction, [part[:, self._shared] for part in self._absorbed], 1)
            for period, at in moments.site_rows.items():
                root = moments.periods[period].root
                self._reach[period] = root.T @ (moments.kriging_weights(period).T @ along[at])
        self._reach_gram = sum(part.T @ part for part in self._reach.values())
        self._links = np.zeros((len(moments.specs), width, width))

    def _projectors(self, period: int) -> list[list[np.ndarray]]:
        """L_j' M L_l on one period's sites, for every j and l."""
        at = self.moments.site_rows[period]
        parts = [part[at][:, self._active[period]] for part in self._absorbed]
        return [
            [np.diag(row[k][at]) - own @ other.T for k, other in enumerate(parts)]
            for row, own in zip(self._overlap, parts, strict=True)
        ]

    def _add_period(self, period: int) -> None:
        moments = self.moments
        expectations = self.expectations
        dense = moments.periods[period]
        at = moments.site_rows.get(period)
        root = dense.root
        count = len(moments.specs)
        sill, length, nugget = moments.field.relative(period)
        among = expectations.collapser(dense.covariance.distances(dense.points, dense.points) / length)

        def fold_own(row: int, part: int, matrix: np.ndarray) -> None:
            expectations.table[row, part] += sill * (among @ matrix.ravel())
            expectations.table[row, part, 0] += sill * dense.covariance.jitter * matrix.trace()
            expectations.traces[row, part] += nugget * matrix.trace()

        if at is not None:
            across = expectations.collapser(
                dense.covariance.distances(moments.sites.points[at], dense.points) / length
            )
            weights = moments.kriging_weights(period)
            projectors = self._projectors(period)
            # By slope, the Kriging weights times the projection, along the two-step slopes' direction.
            along = [
                weights.T @ np.tensordot(moments.direction, own, 1) for own in zip(*projectors, strict=True)
            ]
            white_along = [root.T @ matrix for matrix in along]
            to_trend = dense.trend_weights(moments.sites.trend[at])
        white = np.zeros((count, len(dense), len(dense)))
        linear = np.zeros((count, self._columns[0].shape[1], len(dense)))
        crosses: dict[int, np.ndarray] = {}

        for row, (spec, form) in enumerate(zip(moments.specs, moments.forms(period), strict=True)):
            self.observed[row] += moments.evaluate(spec, form, period, self._sums, self._readings).sum()
            if form.own is not None:
                fold_own(row, 0, form.own)
                white[row] = root.T @ form.own @ root
            if form.cross is None or spec.slope is None or at is None:
                continue
            crosses[row] = form.cross @ root
            share = 1.0 if spec.kind == "companion" else moments.strength
            white[row] += share * (white_along[spec.slope] @ crosses[row])
            if spec.kind == "companion":
                fold_own(row, 0, along[spec.slope] @ form.cross)
                continue
            linear[row] = self._columns[spec.slope][at].T @ crosses[row]
            if spec.kind == "kriging":
                self.realised[spec.slope] += linear[row, 1 + spec.slope] @ dense.white_residuals
            self._fold_trend(row, spec.slope, form, period)
            for other, own in enumerate(projectors, 1):
                matrix = own[spec.slope] @ form.cross
                expectations.table[row, other] += sill * (across @ matrix.ravel())
                if self._trend_remains:
                    fold_own(row, other, -to_trend[1] @ (to_trend[0].T @ matrix))

        self.at_estimate += np.einsum("aii->a", white)
        for matrix in white:
            matrix += matrix.T.copy()
        self.quadratic += _gram(white, white) / 2
        flat = linear.reshape(-1, len(dense))
        self.linear += (flat @ flat.T).reshape(self.linear.shape)
        if at is not None:
            self._add_links(period, at, crosses)
            self._add_modelled(at, crosses, projectors)

    def _fold_trend(self, row: int, slope: int, form: Form, period: int) -> None:
        """Where the controls leave some of the field's trend in the outcomes, expect its fitted value."""
        if self._trend_remains and form.cross is not None:
            dense = self.moments.periods[period]
            at = self.moments.site_rows[period]
            offsets = self._trend[slope][at].T @ (form.cross @ dense.detrend(dense.values))
            self.expectations.offsets[row, 1:] += offsets

    def _add_links(self, period: int, at: slice, crosses: dict[int, np.ndarray]) -> None:
        """Add the covariance from blocks between this period and all others, which have low rank."""
        if not self._reach:
            return
        moments = self.moments
        reach = self._reach[period]
        rows = list(crosses)
        parts = [part[at][:, self._shared] for part in self._absorbed]
        sides = np.array(
            [
                (1.0 if moments.specs[row].kind == "companion" else moments.strength)
                * (crosses[row].T @ parts[moments.specs[row].slope or 0])
                for row in rows
            ]
        )
        others = self._reach_gram - reach.T @ reach
        links = sides @ reach.T
        flat = sides.reshape(-1, sides.shape[2])
        through = _gram((flat @ others).reshape(sides.shape), sides)
        self.quadratic[np.ix_(rows, rows)] += through - _gram(links, links.transpose(0, 2, 1))
        for row, side in zip(rows, sides, strict=True):
            self._links[row] += side.T @ reach

    def _add_modelled(
        self, at: slice, crosses: dict[int, np.ndarray], projectors: list[list[np.ndarray]]
    ) -> None:
        specs = self.moments.specs
        slopes = range(len(self._by_site))
        rows = [[r for r in crosses if specs[r].slope == j and specs[r].kind != "companion"] for j in slopes]
        stacks = [np.array([crosses[row] for row in own]) for own in rows]
        for j in slopes:
            for other in slopes:
                covariance = self.law.of_sums(self._by_site[j][:, at], self._by_site[other][:, at], at)
                self.modelled[np.ix_(rows[j], rows[other])] += _gram(stacks[j], covariance @ stacks[other])
                if self.at_zero.size:
                    first, second = (
                        stacks[k][: sum(row < len(self.at_zero) for row in rows[k])] for k in (j, other)
                    )
                    where = np.ix_(rows[j][: len(first)], rows[other][: len(second)])
                    self.at_zero[where] += self.moments.outcome_scale**2 * _gram(
                        first, projectors[j][other] @ second
                    )
