"""`baseline`: a study's controls, fixed effects and offsets under default priors."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_misalign.bayesian.builders.rescaling import rescale
from bayes_misalign.bayesian.builders.scope import Scope, parts_of
from bayes_misalign.bayesian.builders.user_priors import Priors
from bayes_misalign.bayesian.effect.effect import EffectPart
from bayes_misalign.bayesian.effect.guided import guided_normal
from bayes_misalign.bayesian.effect.linearised import LINKS, Linearised, OwnFamily
from bayes_misalign.bayesian.effect.nuisance import Levels
from bayes_misalign.bayesian.effect.surfaces import Surfaces
from bayes_misalign.bayesian.pymc_compat import pm, pt
from bayes_misalign.core.errors import Log
from bayes_misalign.core.options import checked_keywords
from bayes_misalign.study.study import Study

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
    part = BaselinePart(scope.full(""), own, layout, pt.constant(study.offset), surfaces, fitted, surface)
    scope.keep("builder", np.zeros(1), part)
    total = nuisance.at(layout, *_coefficients(scope, own, size, priors)) + part.offset
    return total + fitted * surface[0] if surface else total
