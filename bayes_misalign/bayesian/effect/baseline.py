"""`baseline`: a study's controls, fixed effects and offsets under default priors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import eigh
from scipy.spatial.distance import cdist

from bayes_misalign.bayesian.builders.priors import (
    CONTINUOUS,
    FAMILIES,
    SHAPES,
    Likelihood,
    Prior,
    law,
    link_centre,
    plain_labels,
)
from bayes_misalign.bayesian.builders.scope import Priors, Scope, check_priors, parts_of, rescale, variable
from bayes_misalign.bayesian.effect.effect import EffectPart, effect
from bayes_misalign.bayesian.effect.guided import guided_normal
from bayes_misalign.bayesian.effect.linearised import LINKS, Levels, Linearised, OwnFamily
from bayes_misalign.bayesian.pymc_compat import pm, pt
from bayes_misalign.core.errors import InputError, Log, check_size
from bayes_misalign.core.options import check_choice, checked_keywords
from bayes_misalign.core.projection import Effect
from bayes_misalign.inference.error_models import warn_of_weights
from bayes_misalign.inference.whitening import Layout, fit_correlation
from bayes_misalign.study.encoded import trials_of
from bayes_misalign.study.study import Study

# A spatial residual: in each period, a smooth surface over the places.

_MOST_SHAPES = 100
_MOST_KNOTS = 1_000


class Surfaces:
    """Sums of the leading shapes of an exponential covariance, whose range is the residuals' own.

    Each is taken less its fit on the effects' period means and on its period's regressors. The departures
    already hold that direction, so the slopes keep their meaning.
    """

    def __init__(self, own: Linearised) -> None:
        imputation = own.study.imputation
        layout = Layout.of(imputation)
        errors = own.residuals * np.sqrt(own.precision)
        if (correlation := fit_correlation(layout, errors)) is None:
            raise InputError("A period has too few places for a spatial residual. Leave out spatial=True.")
        self._length = correlation.length
        self._knots = layout.points[np.random.default_rng(0).permutation(len(layout.points))[:_MOST_KNOTS]]
        count = min(len(self._knots) // 2, _MOST_SHAPES)
        check_size("A spatial residual", "periods times shapes", layout.periods * count, "Use fewer periods.")
        centring = np.eye(len(self._knots)) - own.study.absorbs.periods / len(self._knots)
        sizes, shapes = eigh(centring @ self._kernel(self._knots) @ centring)
        self._to_shapes = shapes[:, -count:] / np.sqrt(sizes[-count:])
        self._centre = own.study.absorbs.periods * self._kernel(self._knots).mean(axis=0)
        self._shapes = self.shapes_at(layout.points)
        self.period = layout.period[layout.cell_of]
        self._place = imputation.support.of_row
        self._x = own.x
        self._size = np.std(own.residuals)
        self._overlap = np.zeros((layout.periods, own.x.shape[1], count))
        self._estimate, self._precision = np.zeros((2, layout.periods, count))
        for t in range(layout.periods):
            rows = self.period == t
            root = np.sqrt(own.precision[rows])[:, None]
            x, shapes = own.x[rows] * root, self._shapes[self._place[rows]] * root
            # Many slopes would take up every shape, so they are kept apart only as far as a period has rows.
            self._overlap[t] = np.linalg.lstsq(x, shapes)[0] * (4 * x.shape[1] < len(x))
            shapes -= x @ self._overlap[t]
            self._precision[t] = (shapes**2).sum(axis=0) + 1e-9
            self._estimate[t] = errors[rows] @ shapes / self._precision[t]
        self._precision /= max(1 - correlation.spatial, 0.1)

    def _kernel(self, points: np.ndarray) -> np.ndarray:
        return np.exp(-cdist(points, self._knots) / self._length)

    def shapes_at(self, points: np.ndarray) -> np.ndarray:
        """(points, shapes), each scaled by its own standard deviation."""
        return (self._kernel(points) - self._centre) @ self._to_shapes

    def add(self, scope: Scope, priors: Priors) -> Any:
        """Add them to the model, and give their values at the rows."""
        sd = scope.given("spatial_sd", priors, lambda name: pm.HalfNormal(name, 2 * self._size))
        weights = guided_normal(scope, "spatial", 0.0, sd, self._estimate.ravel(), self._precision.ravel())
        weights = weights.reshape(self._estimate.shape)
        total = pt.dot(weights, self._shapes.T).ravel()[self.period * len(self._shapes) + self._place]
        for x, overlap in zip(self._x.T, np.swapaxes(self._overlap, 0, 1), strict=True):
            total = total - x * (weights * overlap).sum(axis=1)[self.period] if overlap.any() else total
        return total

    def at(self, weights: np.ndarray, shapes: np.ndarray, x: np.ndarray, period: np.ndarray) -> np.ndarray:
        """One draw's values at rows that have these shapes, regressors and fitted periods."""
        weights = weights.reshape(self._estimate.shape)
        along = np.einsum("tjk,tk->tj", self._overlap, weights)
        return (shapes * weights[period]).sum(axis=1) - (x * along[period]).sum(axis=1)


# On a link's scale: the least by which the priors let rows differ.
_LEAST_SIZE = 0.5


@dataclass(frozen=True, eq=False)
class BaselinePart:
    """What a model keeps of a call of `baseline`: its constants by row."""

    prefix: str
    linearised: Linearised
    layout: Levels
    offset: Any
    surfaces: Surfaces | None
    # Ones; zeros at new rows, whose surfaces come with their offsets.
    fitted: Any
    surface: list[Any]


def _intercept(
    scope: Scope, own: Linearised, levels: np.ndarray, size: float, priors: Priors
) -> tuple[Any, np.ndarray]:
    """It, and the levels' estimates on its scale. An ordered outcome's cutpoints take its place."""
    variances = 1 / own.nuisance.level_precision + levels.var()
    centre = np.average(levels, weights=1 / variances)
    if own.family == "ordered" or not own.nuisance.labels:
        return pt.zeros(1), levels - centre
    unit = min((1 / variances).sum() ** -0.5, size)
    if "intercept" in priors:
        intercept = scope.given("intercept", priors, pm.Flat)[None]
        rescale(scope.model, intercept, np.array([centre]), np.array([[unit**2]]), always=True)
        return intercept, levels
    intercept = guided_normal(scope, "intercept_standard", centre, size, centre, np.array([unit**-2]))
    scope.derived("intercept", intercept[0])
    return intercept, levels


def _coefficients(scope: Scope, own: Linearised, size: float, priors: Priors) -> tuple[Any, Any]:
    """The levels and the rest. They are one vector, which compiles faster than two."""
    nuisance = own.nuisance
    levels, rest = (part[:, 0] for part in nuisance.coefficients(own.target[:, None]))
    intercept, levels = _intercept(scope, own, levels, size, priors)
    count = len(levels) * (len(levels) > 1)
    if not count + len(rest):
        return intercept, rest
    kinds, kind = np.unique(["levels"] * count + ["rest"] * len(rest), return_inverse=True)
    part = scope.dim("part", kinds)
    sd = scope.given("sd", priors, lambda name: pm.HalfNormal(name, size, dims=part), part)
    mean = intercept[0 * kind] * (np.arange(len(kind)) < count)
    precision = np.r_[nuisance.level_precision[:count], nuisance.rest_precision]
    values = guided_normal(scope, "standard", mean, sd[kind], np.r_[levels[:count], rest], precision)
    if not count:
        return intercept, values
    return scope.derived("level", values[:count], scope.dim("group", nuisance.labels)), values[count:]


@checked_keywords
def baseline(
    study: Study,
    *,
    family: OwnFamily | None = None,
    trials: str | int | None = None,
    spatial: bool = False,
    priors: Priors | None = None,
    name: str = "baseline",
) -> Any:
    """Give the controls', fixed effects' and offsets' part of each row's linear predictor.

    The effect with the most levels, and all the rest together, each get a normal prior whose scale is learnt.
    The coefficients hold what `effect` leaves out of its terms, so they are not the controls' own effects.

    Parameters
    ----------
    study : Study
    family, trials : optional
        As in `effect`. By default those that the model's `effect` of this study was given, else "gaussian".
    spatial : bool
        Add a smooth surface over the places for each period, so that the errors of neighbours go together.
        It is unrelated to that period's regressors, so the slopes keep their meaning.
    priors : dict, optional
        For ``intercept``, ``sd`` and ``spatial_sd``. Each is an unnamed distribution, a variable of the
        model, or a number.
    name : str
        Prefixes its variables.

    Returns
    -------
    tensor
        Of shape (rows,), in the order of ``study.y``.
    """
    scope = Scope.here(name)
    given = (part.linearised for part in reversed(parts_of(scope.model, EffectPart)))
    own = next((own for own in given if own.study is study and family in (None, own.family)), None)
    own = own or Linearised.of(study, family or "gaussian", trials, "auto", Log())
    nuisance = own.nuisance
    size = np.sqrt(np.mean((own.target - own.target.mean() * bool(nuisance.labels)) ** 2))
    size = size if LINKS[own.family] == "gaussian" else max(size, _LEAST_SIZE)
    priors = scope.checked(priors, ["intercept", "sd"] + ["spatial_sd"] * spatial)
    level, controls, *others = map(pt.constant, nuisance.fitted.arrays)
    layout = Levels(level, controls, others[: len(others) // 2], others[len(others) // 2 :])
    surfaces = Surfaces(own) if spatial else None
    fitted = pt.constant(np.ones(len(study)))
    surface = [] if surfaces is None else [surfaces.add(scope, priors)]
    part = BaselinePart(
        scope.full(""), own, layout, pt.constant(study.linear.offset), surfaces, fitted, surface
    )
    scope.keep("builder", np.zeros(1), part)
    total = nuisance.at(layout, *_coefficients(scope, own, size, priors)) + part.offset
    return total + fitted * surface[0] if surface else total


# `effect_model`: a whole model from `effect` and `baseline`, under default priors.

# On a link's scale: the least by which the fields may move a typical row, under the prior.


def _slopes_prior(own: Linearised) -> np.ndarray:
    """A root of their covariance: together the terms move a row by about twice what is left to explain."""
    nuisance = own.nuisance
    left = own.target - nuisance.explained(nuisance.fitted, nuisance.coefficients(own.target[:, None]))[:, 0]
    size = left.std() if own.family in CONTINUOUS else max(left.std(), _LEAST_SIZE)
    return 2 * size * np.linalg.cholesky(np.linalg.inv(own.x.T @ own.x) * len(own.x) / own.x.shape[1])


def _scale_priors(own: Linearised, groups: Effect | None) -> dict[str, Prior]:
    noise = np.std(own.residuals * own.study.linear.root_weights) if own.family in CONTINUOUS else 1.0
    names = ["sigma"] * (own.family in CONTINUOUS) + ["cluster_sd"] * (groups is not None)
    return dict.fromkeys(names, Prior(np.log(noise / 2), 1.0, True)) | SHAPES.get(own.family, {})


def _intercepts(scope: Scope, own: Linearised, groups: Effect, sd: Any) -> Any:
    precision = np.bincount(groups.codes, own.precision)
    estimates = np.bincount(groups.codes, own.precision * own.residuals) / precision
    values = guided_normal(scope, "cluster_standard", 0.0, sd, estimates, precision)
    return scope.derived("cluster_effect", values, scope.dim("cluster", groups.labels))[groups.codes]


def _root_weights(study: Study) -> Any:
    """From the column as it is, so that new rows can bring their own."""
    if study.linear.weight_column is None:
        return 1.0
    weights = pt.constant(study.table.frame[study.linear.weight_column].to_numpy())
    return pt.sqrt(weights / study.linear.mean_weight)


@checked_keywords
def effect_model(
    study: Study,
    *,
    family: Likelihood = "gaussian",
    trials: str | int | None = None,
    cluster: str | None = None,
    priors: Priors | None = None,
) -> Any:
    """Build ``effect + baseline`` and a likelihood as one PyMC model: the one that `sample_posterior` takes.

    Parameters
    ----------
    study : Study
    family, trials : optional
        As in `outcome_regression`.
    cluster : str, optional
        A column of groups that each get a random intercept.
    priors : dict, optional
        For beta, sigma, nu, alpha or cluster_sd; given as in `gaussian_field`.

    Returns
    -------
    pymc.Model
    """
    check_choice("family", family, FAMILIES)
    log = Log()
    own = Linearised.of(study, family, trials, "auto", log)
    counts = trials_of(study.table.copy(log), trials)
    link_centre(study, family, counts)
    warn_of_weights(study.linear, log)
    groups = None if cluster is None else study.clusters(cluster, log)
    defaults = _scale_priors(own, groups)
    given = check_priors(priors, ["beta", *defaults])
    with pm.Model(model=None) as model:
        scope = Scope.here(None)
        dims = (scope.dim("term", study.terms),)
        root = _slopes_prior(own)
        beta = variable(
            "beta", given.get("beta"), lambda: pm.MvNormal("beta", 0 * root[0], chol=root, dims=dims), dims
        )
        scales = {name: scope.parameter(name, prior, given.get(name)) for name, prior in defaults.items()}
        predictor = effect(study, beta, family=family, trials=trials) + baseline(study)
        if groups is not None:
            predictor = predictor + _intercepts(scope, own, groups, scales["cluster_sd"])
        distribution, parameters = law(family, predictor, scales, _root_weights(study), counts)
        observed = study.y if family in CONTINUOUS else study.y.astype(int)
        distribution(
            "outcome", **parameters, observed=observed, dims=scope.dim("row", plain_labels(study.index))
        )
    model.misaligned_log = log
    return model
