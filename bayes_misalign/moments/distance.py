"""The distance l between observed and expected moments, and its minimum."""

from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from scipy.special import chdtrc

from bayes_misalign.core.errors import ConvergenceWarning, IdentificationError, Log, warn
from bayes_misalign.core.options import check_count, check_positive
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.field.covariance import NUMPY
from bayes_misalign.field.variogram import Bins
from bayes_misalign.moments.algebra import MomentAlgebra
from bayes_misalign.moments.corrections import Anchor, NullImposed
from bayes_misalign.moments.forms import MomentSet, default_cutoff
from bayes_misalign.moments.limit import limit_covariance
from bayes_misalign.moments.options import DistanceOptions
from bayes_misalign.moments.residual_law import ResidualLaw
from bayes_misalign.moments.simulation import simulate_moments
from bayes_misalign.study.study import Study
from bayes_misalign.two_step import field_errors
from bayes_misalign.two_step.error_model import ERROR_PARAMETERS, ERROR_WORDS
from bayes_misalign.two_step.regional_check import check_regional_pattern
from bayes_misalign.two_step.regression import Regression

_COLLINEAR = 1e-6
LOG_REACH = 4.0
SLOPE_REACH = 50.0


def whitener(covariance: np.ndarray) -> np.ndarray:
    """R with R'R the inverse covariance, leaving out combinations that are nearly collinear."""
    sd = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    scale = np.divide(1.0, sd, out=np.zeros_like(sd), where=sd > 0)
    values, vectors = np.linalg.eigh(covariance * np.outer(scale, scale))
    kept = values > _COLLINEAR
    return (vectors[:, kept] / np.sqrt(values[kept])).T * scale


class Distance:
    """l(phi) = |R g(phi)|^2, where phi holds the slopes, the logs of `names`, and any nuisances.

    Attributes
    ----------
    optimum, minimum
        The minimum-distance estimate of phi, and l there.
    bounds : (2, parameters)
    covariance : (moments, moments)
        The one in the sandwich. Without an error model it is taken at the observed residuals.
    """

    def __init__(self, study: Study, options: DistanceOptions, seed: int, progressbar: bool) -> None:
        self.study, self.options, self.seed, self.log = study, options, seed, Log()
        covariate = study.only_covariate("Minimum distance, like the samplers built on it,")
        self.slopes, self.names = len(study.terms), study.field.scale_parameters
        self._logs = slice(self.slopes, self.slopes + len(self.names))
        self.cutoff = (
            default_cutoff(study) if options.cutoff is None else check_positive("cutoff", options.cutoff)
        )
        bins = Bins(
            np.linspace(0, self.cutoff, check_count("bins", options.bins) + 1), options.directions or 1
        )
        self._note_held()
        self._anchor: Anchor | None = None
        self._null: NullImposed | None = None
        self._steady: np.ndarray | None = None
        with blas_threads(study.largest_period):
            self.regression = Regression(study, study.regressors)
            self.moments = MomentSet(self.regression, bins, options.form)
            if options.moments == "lags":
                self.moments.require_lags()
            errors = options.errors or "independent"
            self.law = ResidualLaw(self.regression, errors, options.cluster, self.log, progressbar)
            self._assemble(MomentAlgebra(self.moments, self.law, progressbar))
            if options.errors is None:
                field_errors.warn_of_persistence(study, covariate, self.log)
            self._minimise()
        self._correct_shape()
        self._regional = check_regional_pattern(study, self.log)

    def _note_held(self) -> None:
        field = self.study.field
        if held := field.held_parameters:
            self.log.note(f"{', '.join(held)}: held at the first stage's estimate, without its uncertainty.")
        if len(field.fits) > 1:
            self.log.note("The periods' parameters move by common factors, in the first stage's proportions.")

    def _assemble(self, algebra: MomentAlgebra) -> None:
        """Select the moments and settle their covariance."""
        moments, options, extras = self.moments, self.options, self.options.extra_moments
        specs = moments.specs if options.moments == "kriging" else moments.lags
        rows = list(range(len(specs)))
        own = [moments.specs.index(spec) for spec in moments.kriging[: self.slopes]]
        stretch, self.df = self._stretch_across_periods()
        factor = np.array([1.0 if spec.slope is None else stretch[spec.slope] for spec in moments.specs])
        linear = algebra.linear * np.sqrt(np.outer(factor, factor))[:, None, :, None]
        self.kappa = np.ones(self.slopes)
        if options.errors is None:
            self.kappa = np.maximum(linear[own, 0, own, 0] / algebra.modelled[own, own], 1.0)
        factor = np.array([1.0 if spec.slope is None else self.kappa[spec.slope] for spec in moments.specs])
        varying = algebra.modelled * np.sqrt(np.outer(factor, factor))
        covariance = np.pad((algebra.quadratic + varying)[np.ix_(rows, rows)], (0, len(extras)))
        self.linear = np.pad(linear[rows][:, :, rows], [(0, len(extras)), (0, 0)] * 2)

        self.expectations, self.labels = (
            algebra.expectations,
            [*map(moments.name, specs), *(m.name for m in extras)],
        )
        self.expectations.keep(rows)
        data = self.study.y, self.study.field.stations.values
        values = [float(m.statistic(*data) if callable(m.statistic) else m.statistic) for m in extras]
        self.observed = np.r_[algebra.observed[rows], values]
        self.nuisance = np.zeros((0, len(rows)))

        self._check_grid(algebra.at_estimate[rows], np.sqrt(covariance.diagonal()[: len(rows)]))

        if options.covariance == "simulated" or options.form == "variogram":
            count = check_count("simulations", options.simulations, 10 * len(self.observed))
            draws, squares = simulate_moments(moments, self.law, self.kappa.max(), extras, count, self.seed)
            varying = algebra.modelled * self.kappa.max()
            covariance = np.atleast_2d(np.cov(draws[rows + list(range(len(moments.specs), len(draws)))]))
            if options.form == "variogram":
                # The outcomes' own variance, one free factor for each slope's cross-variogram.
                self.nuisance = np.array(
                    [squares[rows] * [s.slope == j for s in specs] for j in range(self.slopes)]
                )
                self.nuisance = self.nuisance[self.nuisance.any(axis=1)]
        for row, extra in enumerate(extras, len(rows)):
            covariance[row, row] += extra.variance or 0.0

        self.covariance = self._modelled = covariance
        if options.weights == "efficient":
            self.root = whitener(covariance)
        else:
            self.root = (
                whitener(np.diag(covariance.diagonal()))
                if options.weights == "diagonal"
                else np.eye(len(covariance))
            )
        if options.covariance == "limit":
            self.covariance = limit_covariance(moments, specs, self.law)
        elif options.errors is None:
            excess = (varying - linear[:, 0, :, 0])[np.ix_(rows, rows)]
            self.covariance = covariance - np.pad(excess, (0, len(extras)))

    def _correct_shape(self) -> None:
        """Set up the samplers' corrections, which leave the minimum where it is."""
        if self.options.errors is None:
            (variance, linear, quadratic), influence = (
                self.variance_polynomial(),
                self.influence[: self.slopes],
            )
            implied = ((influence @ self._modelled) * influence).sum(axis=1)
            ratio, se = np.sqrt(implied / variance), np.sqrt(variance)
            self._null = NullImposed(self.optimum, ratio, se, linear / variance, quadratic / variance)
        if self.options.moments == "kriging":
            # Steps in the slopes act on these, or parameters that shrink the field would set them free.
            self._steady = np.vstack(self._expected(self.optimum[None], NUMPY)[1])

    def _stretch_across_periods(self) -> tuple[np.ndarray, np.ndarray]:
        """With enough periods, how far the field's model understates each score's variance."""
        study, covariate = self.study, self.study.covariates[0]
        if (
            self.options.errors in ERROR_PARAMETERS
            or field_errors.choose_form(study, "auto", self.log) == "model"
        ):
            return np.ones(self.slopes), np.full(self.slopes, np.inf)
        loads = field_errors.Scores.of(self.regression).loads(covariate)[:, : self.slopes]
        across, df = field_errors.period_covariance(covariate, loads)
        self.log.note("The moments' variance is scaled to the field's observed spread across periods.")
        return across.diagonal() / field_errors.model_covariance(covariate, loads).diagonal(), df

    def _check_grid(self, exact: np.ndarray, sd: np.ndarray) -> None:
        beta, covariance = self.regression.beta, self.study.field.covariance
        values = (np.array([value]) for value in (covariance.sill, covariance.range, covariance.nugget))
        constant, per_slope = self.expectations(*values)
        gridded = constant[0] + beta @ (np.vstack(per_slope) - self.expectations.offsets[:, 1:].T)
        if (np.abs(gridded - exact) > 0.05 * sd + 1e-12).any():
            self.log.warn(
                "The stations' covariance is so near singular that the moments' expectations lose accuracy. "
                "Allow a nugget, or use a rougher family."
            )

    def _params(self, logs: Any, xp: Any) -> dict[str, Any]:
        fitted, zeros = self.study.field.covariance, logs[:, :0].sum(axis=1)
        params = {name: getattr(fitted, name) + zeros for name in ("sill", "range", "nugget")}
        return params | {name: xp.exp(logs[:, column]) for column, name in enumerate(self.names)}

    def _expected(self, points: Any, xp: Any) -> tuple[Any, list[Any]]:
        """The expectations' part without slopes, and that per unit of each."""
        logs, beyond = points[:, self._logs], 0.0
        if self._anchor is not None:
            near = self._anchor.near(logs, xp)
            logs, beyond = near, (logs - near) @ self._anchor.tangent
        params = self._params(logs, xp)
        constant, per_slope = self.expectations(params["sill"], params["range"], params["nugget"], xp)
        return constant + beyond, per_slope

    def gaps(self, points: Any, xp: Any = NUMPY) -> Any:
        """Observed less expected moments, (n, moments), for trial values of phi in rows."""
        points = points if self._null is None else self._null(points, xp)
        beta = matched = points[:, : self.slopes]
        expected, per_slope = self._expected(points, xp)
        if self._steady is not None:
            matched = self.optimum[None, : self.slopes]
            expected = expected + (beta - matched) @ self._steady
        expected = expected + sum(part * matched[:, j, None] for j, part in enumerate(per_slope))
        if len(self.nuisance):
            expected = expected + points[:, self._logs.stop :] @ self.nuisance
        if not self.options.extra_moments:
            return self.observed - expected
        place, params = np.eye(len(self.observed)), self._params(points[:, self._logs], xp)
        expected = expected @ place[: len(self.expectations.table)]
        for row, extra in enumerate(self.options.extra_moments, len(self.expectations.table)):
            expected = expected + (extra.expectation(beta.T, params) + 0 * beta[:, 0])[:, None] * place[row]
        return self.observed - expected

    def __call__(self, points: Any, xp: Any = NUMPY) -> Any:
        """l for trial values of phi in rows."""
        return ((self.gaps(points, xp) @ self.root.T) ** 2).sum(axis=1)

    def _jacobian(self, point: np.ndarray) -> np.ndarray:
        moves = 1e-3 * np.diag(self.scale)
        up, down = np.split(self.gaps(np.vstack([point + moves, point - moves])), 2)
        return (up - down).T / (2e-3 * self.scale)

    def descend(self, start: np.ndarray, held: int | None = None) -> tuple[np.ndarray, float, bool]:
        """Minimise l from `start` within the bounds, holding one parameter if asked."""
        free = np.arange(len(start)) != held

        def expand(step: np.ndarray) -> np.ndarray:
            point = start.copy()
            point[free] += step * self.scale[free]
            return point

        # Identity weights leave l on no particular scale, so the tolerances need one.
        root = self.root / np.linalg.norm(self.root * np.sqrt(self._modelled.diagonal()))
        result = least_squares(
            lambda step: root @ self.gaps(expand(step)[None])[0],
            np.zeros(free.sum()),
            jac=lambda step: root @ (self._jacobian(expand(step)) * self.scale)[:, free],
            bounds=((self.bounds - start) / self.scale)[:, free] + [[-1e-9], [1e-9]],
            ftol=1e-10,
            xtol=1e-9,
            gtol=1e-8,
        )
        best = expand(result.x)
        return best, float(self(best[None])[0]), result.status > 0

    def _minimise(self) -> None:
        regression, nuisances = self.regression, len(self.nuisance)
        start = np.r_[regression.beta, self.study.field.covariance.working(self.names), np.ones(nuisances)]
        if len(self.root) < len(start):
            raise IdentificationError(
                f"{len(self.root)} usable moments cannot identify {len(start)} parameters. "
                "Raise cutoff= or bins=."
            )
        # The slope at which the field alone would explain all of the outcome's variance.
        unit = np.sqrt(regression.bread.diagonal() * (regression.y @ regression.y))
        self.scale = np.r_[unit, np.ones(len(self.names) + nuisances)]
        reach = np.r_[
            SLOPE_REACH * unit, np.full(len(self.names), LOG_REACH), np.full(nuisances, SLOPE_REACH)
        ]
        self.bounds = np.array([start - reach, start + reach])
        if self.options.moments == "kriging" and self.names:
            tangent = -self._jacobian(start)[: len(self.expectations.table), self._logs].T
            self._anchor = Anchor(start[self._logs], tangent)
        self.optimum, self.minimum, converged = self.descend(start)
        self._note_continued()
        self.jacobian = self._jacobian(self.optimum)
        if not converged:
            self.log.warn("Minimum distance did not converge.", ConvergenceWarning)
        if reached := [name for name in self.near_bounds(self.optimum[None], 1e-3) if name != "nugget"]:
            self.log.warn(
                f"The minimum-distance estimate of {', '.join(reached)} is at its bound, far from the first "
                "stage's: these moments identify it poorly.",
                ConvergenceWarning,
            )
        if (test := self.overidentification)["df"] > 0 and test["p_value"] < 0.01:
            self.log.warn(
                f"The moments reject the model (overidentification statistic {test['statistic']:.1f} on "
                f"{test['df']} degrees of freedom, p = {test['p_value']:.2g}): "
                "the field is not as modelled, or "
                "the outcome follows it differently at different distances. See plot_cross_covariance."
            )

    def _note_continued(self) -> None:
        logs = self.optimum[self._logs]
        if self._anchor is not None and (np.abs(logs - self._anchor.near(logs, NUMPY)) > 0.1).any():
            self.log.note(
                "The moments pull the field's parameters far from the first stage, where their expectations "
                "are continued along a tangent, so those parameters are approximate."
            )

    @property
    def parameter_names(self) -> list[str]:
        """The names of phi's entries."""
        return [*self.study.terms, *self.names, *["outcome_variance"] * len(self.nuisance)]

    def near_bounds(self, points: np.ndarray, margin: float) -> list[str]:
        """Name the parameters that some point brings within this share of the way between the bounds."""
        position = (points - self.bounds[0]) / (self.bounds[1] - self.bounds[0])
        near = ((position < margin) | (position > 1 - margin)).any(axis=0)
        return [name for name, flagged in zip(self.parameter_names, near, strict=True) if flagged]

    @cached_property
    def overidentification(self) -> dict[str, Any]:
        """Hansen's test, in the one-step form that holds under any weights."""
        root = whitener(self._modelled)
        gaps, jacobian = root @ self.gaps(self.optimum[None])[0], root @ (self.jacobian * self.scale)
        statistic = float(np.sum((gaps - jacobian @ np.linalg.lstsq(jacobian, gaps)[0]) ** 2))
        df = len(root) - len(self.optimum)
        return {"statistic": statistic, "df": df, "p_value": float(chdtrc(df, statistic)) if df > 0 else None}

    @cached_property
    def influence(self) -> np.ndarray:
        """How the estimate moves with each observed moment, (parameters, moments)."""
        return -self.scale[:, None] * (np.linalg.pinv(self.root @ (self.jacobian * self.scale)) @ self.root)

    def variance_polynomial(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each slope's sandwich variance at the trial value estimate + d, by powers of d."""
        influence = self.influence[: self.slopes]
        variance = ((influence @ self.covariance) * influence).sum(axis=1)
        if self.options.errors in ERROR_PARAMETERS:
            return variance, np.zeros(self.slopes), np.zeros(self.slopes)
        # Residuals at the estimate, and their change with it, in (two-step residuals, regressors).
        at_optimum = np.r_[1.0, self.regression.beta - self.optimum[: self.slopes]]
        bread = self.regression.bread
        change = np.vstack([np.zeros(self.slopes), -bread / bread.diagonal()]).T
        grams = np.einsum("ja,acbd,jb->jcd", influence, self.linear, influence, optimize=True)
        # What the residuals do not explain cannot be negative, though a simulated covariance may say so.
        variance = np.maximum(variance - grams[:, 0, 0], 0.0) + grams @ at_optimum @ at_optimum
        return (
            variance,
            2 * (change * (grams @ at_optimum)).sum(axis=1),
            np.einsum("jc,jcd,jd->j", change, grams, change),
        )

    @property
    def assumption(self) -> str:
        """What the moments' covariance assumes."""
        if self.options.errors in ERROR_PARAMETERS:
            return f"Assumes the field's fitted model and {ERROR_WORDS[str(self.options.errors)]}."
        return field_errors.ASSUMPTIONS["model"]

    def settings(self) -> dict[str, Any]:
        """The options, as recorded in a result."""
        recorded = {item.name: getattr(self.options, item.name) for item in fields(self.options)}
        return recorded | {
            "cutoff": self.cutoff,
            "extra_moments": [m.name for m in self.options.extra_moments],
        }

    def diagnostics(self) -> dict[str, Any]:
        """The minimum, the overidentification test, and how each moment fits."""
        gaps = self.gaps(self.optimum[None])[0] / np.sqrt(np.maximum(self._modelled.diagonal(), 1e-300))
        params = np.exp(self.optimum[self._logs])
        report = {"minimum_distance": self.minimum, "overidentification": self.overidentification}
        report |= {"field_params": dict(zip(self.names, params, strict=True)), "moments": len(self.root)}
        report |= {"moment_z": dict(zip(self.labels, gaps, strict=True))}
        report["error_model"] = self.law.params
        return report | self._regional | {"kappa": dict(zip(self.study.terms, self.kappa, strict=True))}


def build_distance(study: Study, options: dict[str, Any], seed: int, progressbar: bool) -> Distance:
    """Build a study's distance, or reuse the last one so that several methods share the work."""
    checked, last = DistanceOptions.checked(options), study.cache.get("distance")
    simulates = checked.covariance == "simulated" or checked.form == "variogram"
    if last is not None and last.options == checked and (last.seed == seed or not simulates):
        for message in last.log.warnings:
            warn(message)
        return last
    study.cache["distance"] = Distance(study, checked, seed, progressbar)
    return study.cache["distance"]
