"""The outcome regression inside a model: its parameters, and its law at the fitted rows or at new ones."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from bayes_misalign.bayesian.builders.field import (
    LATENT_JITTER,
    GaussianField,
    Kriged,
    covariance_between,
    covariance_by_scale,
    named_shocks,
)
from bayes_misalign.bayesian.builders.priors import (
    CONTINUOUS,
    SHAPES,
    effect_levels,
    effect_name,
    law,
    link_centre,
    outcome_priors,
    place_priors,
    plain_labels,
)
from bayes_misalign.bayesian.builders.process import (
    Padding,
    Process,
    control_index,
    error_ranges,
    index_trend,
    on_tensors,
    scale_labels,
    solve,
    spread_sd,
    turned,
)
from bayes_misalign.bayesian.builders.scope import Priors, Scope, check_priors
from bayes_misalign.bayesian.pymc_compat import pm, pt
from bayes_misalign.core.errors import InputError, Log
from bayes_misalign.core.projection import Effect
from bayes_misalign.field.covariance import Covariance
from bayes_misalign.field.domain import Sites
from bayes_misalign.inference.error_models import centred_controls
from bayes_misalign.study.encoded import EncodedRows, fitted_rows
from bayes_misalign.study.features import FieldLag
from bayes_misalign.study.study import Study

Basis = Mapping[str, Callable[[Any], Any]]
Shocks = Callable[[str, int], Any]


def _prefixed(shocks: Shocks, prefix: str, name: str, size: int) -> Any:
    return shocks(f"{prefix}_{name}", size)


class OutcomeRegression:
    """The regression inside a model, as `outcome_regression` returns it.

    Attributes
    ----------
    beta : tensor
    predictor : tensor
        The linear predictor of each row; without latent values, at the Kriging mean.
    outcome : tensor
        The outcomes' variable.
    kriged : Kriged
        The first field at the rows.
    """

    def __init__(
        self,
        scope: Scope,
        fields: Sequence[GaussianField],
        study: Study,
        errors: str,
        groups: Effect | None,
        family: str,
        trials: str | int | None,
        basis: Basis,
        latent: bool,
        priors: Priors,
        log: Log,
    ) -> None:
        self.scope = scope
        self.fields = fields
        self.study = study
        self.log = log
        self.groups = groups
        self.family = family
        self.trials = trials
        self.basis = basis
        self.latent = latent
        rows = self.rows = fitted_rows(study, groups, trials)
        self.errors = errors
        self.named_priors = list(priors)
        self.seen_index = None
        self.error_ranges = error_ranges(fields[0].ranges, errors, priors)
        by_place = fields[0].ranges is not None and not study.restriction
        self.spread = spread_sd(study) if by_place else 0.0
        # A second regression on the same field would count the same evidence again.
        self.index = control_index(study) if by_place and not fields[0].has_index else None
        self.parameters: dict[str, Any] = {}
        self._add_parameters(errors, priors)
        self.dims = scope.dim("row", plain_labels(study.index))
        if self.index is not None:
            self._observe_index(self.index)
        self.kriged = Kriged.of(fields[0], study.covariates[0].sites)
        self._depths = [len(gp.anomalies.evidence) for gp in fields]
        self.controls = (
            scope.add("controls", lambda name: pm.Data(name, rows.controls)) if self._varying.any() else None
        )
        self.spatial = None
        if self.error_ranges is not None:
            sills = self.parameters["error_sills"]
            self.scales["error_sd"] = pt.sqrt(sills.sum())
            self.spatial = Process(partial(covariance_by_scale, self.error_ranges, sills / sills.sum(), 0.0))
        elif errors == "spatial":
            # Of variance one, so that its factor does not depend on error_sd.
            unit = Covariance("exponential", 1, 1)
            ones = np.ones((len(study.imputation.timeline), 2))
            self.spatial = Process(partial(covariance_between, unit, 1.0, self.scales["error_range"], ones))
        self._observe_given_latent() if latent else self._observe_marginally()

    def _add_parameters(self, errors: str, priors: Priors) -> None:
        study = self.study
        scope = self.scope
        plain = self.study.imputation.values[self.study.imputation.of_row, 0]
        regressors = np.column_stack(
            [study.regressors, *(function(plain) for function in self.basis.values())]
        )
        centre = link_centre(study, self.family, self.rows.trials)
        defaults = outcome_priors(
            study, errors, regressors, centre, self.groups, self.error_ranges is not None
        )
        defaults |= place_priors(study, self.spread, self.index) | SHAPES.get(self.family, {})
        if self.family not in CONTINUOUS:
            del defaults["sigma"]
        check_priors(priors, defaults)

        def add(name: str, dim: str | None = None, labels: Any = None) -> Any:
            dims = (scope.dim(dim, labels),) if dim else ()
            return self.parameters.setdefault(
                name, scope.parameter(name, defaults[name], priors.get(name), dims)
            )

        self.beta = add("beta", "term", study.terms + list(self.basis))
        intercept, _, names = centred_controls(study.linear)
        self._varying = np.array([name != "Intercept" for name in study.linear.control_names], dtype=bool)
        # The centres are the fitted rows', whatever rows come later.
        self._level = add("intercept") - pt.dot(regressors.mean(axis=0), self.beta) if intercept else 0.0
        self._centre = intercept * study.linear.controls.mean(axis=0)
        self._gamma = add("gamma", "control", names) if names else None
        self._effects = []
        for effect in study.linear.effects:
            levels = add(name := effect_name(effect.name), f"{name}_level", effect_levels(effect))
            self._effects.append(levels.reshape((len(effect.labels), effect.values.shape[1])))
        if self.groups is not None:
            self._cluster_sd, dims = add("cluster_sd"), scope.dim("cluster", self.groups.labels)
            self._cluster_z = scope.add("cluster_z", lambda name: pm.Normal(name, dims=dims))
            self.parameters["cluster_z"] = self._cluster_z
        self.scales: dict[str, Any] = {
            name: add(name)
            for name in ("sigma", "alpha", "nu", "error_sd", "error_range")
            if name in defaults
        }
        for name in (name for name in defaults if name not in self.parameters):
            add(name, "scale" if name.endswith("sills") else None, scale_labels(self.fields[0].ranges))
        self._spread = self.parameters.get("field_spread", 1.0)

    def _observe_index(self, index: np.ndarray) -> None:
        """Let the field learn from the controls' index, as from one more outcome."""
        (gp,) = self.fields
        sites = self.study.covariates[0].sites
        padding = Padding.of(sites.period)
        points = sites.points[padding.index]
        loading = self.parameters["index_slope"] * padding.mask[..., None]
        mean, covariance, links = gp.anomalies.given(padding.periods, points)
        assert gp.ranges is not None
        own = covariance_by_scale(
            gp.ranges, self.parameters["index_sills"], 0.0, padding.periods, points, points
        )
        free = np.zeros(points.shape[:2] + points.shape[1:2])
        for block, (_, at) in zip(free, sites.by_period(), strict=True):
            block[: at.stop - at.start, : at.stop - at.start] = index_trend(sites.trend[at])
        root = padding.root(
            loading * covariance * turned(loading) + own + free, self.parameters["index_nugget"]
        )
        mean = padding.gather(loading * mean)
        self.seen_index = seen = self.scope.add(
            "control_index", partial(padding.normal, mean=mean, root=root, observed=index)
        )
        gp.anomalies.learn(
            padding.periods, points, loading, root, solve(root, padding.spread(seen - mean)), links
        )
        gp.has_index = True

    def _rest(self, rows: EncodedRows, shocks: Shocks) -> Any:
        """All of the predictor that does not come from the fields or the spatial errors."""
        total = self._level + pt.as_tensor(rows.offset)
        if self._gamma is not None:
            controls = self.controls if rows is self.rows else rows.controls
            total = total + pt.dot((controls - self._centre)[:, np.flatnonzero(self._varying)], self._gamma)
        for levels, (codes, values) in zip(self._effects, rows.effects, strict=True):
            total = total + (levels[codes] * values).sum(axis=1)
        if self.groups is not None:
            unseen = int(rows.cluster.max()) + 1 - len(self.groups.labels)
            every = (
                self._cluster_z
                if unseen <= 0
                else pt.concatenate([self._cluster_z, shocks("new_cluster_z", unseen)])
            )
            total = total + self._cluster_sd * every[rows.cluster]
        return total

    def _predictor(self, rows: EncodedRows, shocks: Shocks, given: Mapping[int, np.ndarray]) -> Any:
        """The predictor at true values; `given` holds, by field and row, those that are set by hand."""
        imputation = rows.imputation
        cells = rows.imputation.cells
        values = []
        for index, (gp, sites) in enumerate(zip(self.fields, cells.sites, strict=True)):
            name = "true_value" + f"_{index + 1}" * (len(self.fields) > 1)
            # Under a linear term the nugget is one more part of the outcome's noise, and needs no place here.
            rough = bool(self.basis) or index in imputation.curved_fields
            values.append(
                gp.values_at(sites, partial(_prefixed, shocks, name), rough=rough, spread=self._spread)
            )
            by_site = (
                FieldLag(index, 0) in cells.timeline.reads
                and imputation.support.pointlike
                and not cells.meeting_levels
            )
            if rows is self.rows and by_site:
                site = cells.site_of(FieldLag(index, 0))
                by_row = self.scope.derived(name, values[-1][site[imputation.of_row]], self.dims)
                # Reading them back from the rows lets an intervention on that variable act.
                values[-1] = pt.set_subtensor(
                    values[-1][site], by_row[np.unique(imputation.of_row, return_index=True)[1]]
                )
                self.kriged = (
                    Kriged(self.kriged.gp, self.kriged.sites, self.kriged.depths, by_row)
                    if index == 0
                    else self.kriged
                )
        spread = cells.average[imputation.of_row]
        row = np.repeat(np.arange(spread.shape[0]), np.diff(spread.indptr))

        def read(field_lag: FieldLag) -> Any:
            if field_lag.field in given and field_lag.lag == 0:
                return pt.as_tensor(given[field_lag.field][row])
            drawn = values[field_lag.field][cells.site_of(field_lag)[spread.indices]]
            if field_lag not in cells.meeting_levels:
                return drawn
            level = cells.level_of(field_lag)[spread.indices]
            return drawn * np.isnan(level) + np.nan_to_num(level)

        features = [on_tensors(feature.tree, read, imputation.evaluator) for feature in imputation.features]
        columns = [rows.modifiers[row, j] * features[k] for j, k in enumerate(self.study.linear.feature_of)]
        signal = sum(
            self.beta[j] * column
            for j, column in enumerate(columns + [f(features[0]) for f in self.basis.values()])
        )
        if not imputation.support.pointlike:
            signal = pt.inc_subtensor(pt.zeros(spread.shape[0])[row], signal * spread.data)
        total = self._rest(rows, shocks) + signal
        if self.spatial is not None:
            standard = shocks("error_z", len(cells))
            errors = self.spatial.realise(Padding.of(rows.period), rows.points, standard, LATENT_JITTER)
            total = total + self.scales["error_sd"] * errors[imputation.of_row]
        return total

    def _observe_given_latent(self) -> None:
        study = self.study
        self.predictor = self._predictor(self.rows, named_shocks(self.scope), {})
        family, parameters = law(
            self.family, self.predictor, self.scales, study.linear.root_weights, self.rows.trials
        )
        observed = study.y if self.family in CONTINUOUS else study.y.astype(int)
        self.outcome = self.scope.add(
            "outcome", lambda name: family(name, **parameters, observed=observed, dims=self.dims)
        )
        self.pointwise = pm.logp(family.dist(**parameters), self.outcome)

    def _known_part(
        self, rows: EncodedRows, shocks: Shocks, given: Mapping[int, np.ndarray]
    ) -> tuple[Any, list[Any], list[Sites]]:
        """The predictor without the anomalies, and each field's slopes and sites by row."""
        total = self._rest(rows, shocks)
        slopes = []
        where = []
        for index, (gp, covariate) in enumerate(zip(self.fields, self.study.covariates, strict=True)):
            slope = pt.dot(rows.modifiers[:, covariate.slopes], self.beta[covariate.slopes])
            sites = rows.imputation.row_sites(index)
            drawn = gp.lasting is not None and not self.study.absorbs_all_that_lasts
            own = (
                shocks("lasting_z" + f"_{index + 1}" * (len(self.fields) > 1), len(sites.places[0]))
                if drawn
                else None
            )
            if own is not None:
                self.parameters.setdefault("lasting_z", own)
            known = (gp.trend_at(sites.period, sites.trend, sites.shared) + gp.lasting_at(sites, own))[
                sites.of_row
            ]
            total = total + slope * given.get(index, known)
            slopes.append(slope * self._spread * float(index not in given))
            where.append(sites)
        return total, slopes, where

    def _marginal_law(
        self, parts: Sequence[tuple[EncodedRows, Any, list[Any], list[Sites]]]
    ) -> tuple[Padding, Any, Any, list[tuple]]:
        """The joint law of sets of rows, in that order in each period, and what each field learns from it."""
        padding = Padding.of(np.concatenate([rows.period[rows.imputation.of_row] for rows, *_ in parts]))
        mean = pt.concatenate([known for _, known, _, _ in parts])
        covariance = 0.0
        lessons = []
        for index, (gp, depth) in enumerate(zip(self.fields, self._depths, strict=True)):
            where = [sites[index] for *_, sites in parts]
            periods = np.concatenate([sites.period[sites.of_row] for sites in where])[padding.index[:, 0]]
            points = np.vstack([sites.points[sites.of_row] for sites in where])[padding.index]
            loading = padding.spread(pt.concatenate([slopes[index] for _, _, slopes, _ in parts]))
            own_mean, own, links = gp.anomalies.given(periods, points, depth)
            mean = mean + padding.gather(loading * own_mean)
            covariance = covariance + loading * own * turned(loading)
            lessons.append((periods, points, loading, links))
        if self.spatial is not None:
            points = np.vstack([rows.points[rows.imputation.of_row] for rows, *_ in parts])[padding.index]
            correlation = self.spatial.covariance(0 * padding.periods, points, points)
            covariance = covariance + self.scales["error_sd"] ** 2 * correlation
        roots = np.concatenate([rows.root_weights for rows, *_ in parts])[padding.index]
        return padding, mean, padding.root(covariance, (self.scales["sigma"] / roots) ** 2), lessons

    def _observe_marginally(self) -> None:
        study = self.study
        scope = self.scope
        self._fitted = (self.rows, *self._known_part(self.rows, named_shocks(scope), {}))
        padding, self.predictor, root, lessons = self._marginal_law([self._fitted])
        self.outcome = scope.add(
            "outcome",
            partial(padding.normal, mean=self.predictor, root=root, observed=study.y, dims=self.dims),
        )
        white = solve(root, padding.spread(self.outcome - self.predictor))
        for gp, (periods, points, loading, links) in zip(self.fields, lessons, strict=True):
            gp.anomalies.learn(periods, points, loading, root, white, links)
            gp.entangled = len(self.fields) > 1
        inverse = solve(root, pt.broadcast_to(pt.eye(padding.mask.shape[1]), root.shape))
        precision = padding.gather((inverse**2).sum(axis=1))
        surprise = padding.gather(turned(inverse) @ white)
        self.pointwise = (pt.log(precision / (2 * np.pi)) - surprise**2 / precision) / 2

    def at_new_rows(self, rows: EncodedRows, shocks: Shocks, given: Mapping[int, np.ndarray]) -> Any:
        """The outcome at new rows, given the fitted ones."""
        if self.latent:
            family, parameters = law(
                self.family, self._predictor(rows, shocks, given), self.scales, rows.root_weights, rows.trials
            )
            return family.dist(**parameters)
        if rows.imputation.cells.meeting_levels:
            raise InputError(
                "In some rows' periods every gauge read the same. Predict those with latent=True."
            )
        parts = [self._fitted, (rows, *self._known_part(rows, shocks, given))]
        count = len(self.study)
        padding, mean, root, _ = self._marginal_law(parts)
        # The fitted rows come first in each period, so their whitened values do not depend on the new ones.
        fresh = shocks("outcome_z", len(rows.table))
        surprise = pt.concatenate([self.outcome - self.predictor, pt.zeros_like(fresh)])
        white = pt.concatenate([padding.gather(solve(root, padding.spread(surprise)))[:count], fresh])
        return (mean + padding.gather(root @ padding.spread(white)))[count:]
