"""`baseline`: a study's controls, fixed effects and offsets under default priors."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_misalign.bayesian.builders.scope import Scope, parts_of
from bayes_misalign.bayesian.effect.effect import EffectPart
from bayes_misalign.bayesian.effect.guided import guided_normal
from bayes_misalign.bayesian.effect.linearised import LINKS, Linearised, OwnFamily
from bayes_misalign.bayesian.effect.nuisance import Layout
from bayes_misalign.bayesian.pymc_compat import pm, pt
from bayes_misalign.core.errors import Log
from bayes_misalign.core.options import checked_keywords
from bayes_misalign.study.study import Study

# On a link's scale: the least by which the priors let rows differ.
_LEAST_SIZE = 0.5


@dataclass(frozen=True, eq=False)
class BaselinePart:
    """What a model keeps of a call of `baseline`: its constants by row."""

    linearised: Linearised
    layout: Layout
    offset: Any


def _intercept(scope: Scope, own: Linearised, levels: np.ndarray, size: float) -> tuple[Any, np.ndarray]:
    """It, and the levels' estimates on its scale. An ordered outcome's cutpoints take its place."""
    variances = 1 / own.nuisance.level_precision + levels.var()
    centre = np.average(levels, weights=1 / variances)
    if own.family == "ordered" or not own.nuisance.labels:
        return pt.zeros(1), levels - centre
    unit = min((1 / variances).sum() ** -0.5, size)
    # As data, since numbers would be written into compiled code that no other study could reuse.
    guide = scope.add("guide", lambda name: pm.Data(name, np.array([centre, unit, size / unit])))
    white = scope.add("intercept_z", lambda name: pm.Normal(name, 0, guide[2], shape=1))
    intercept = guide[0] + guide[1] * white
    scope.derived("intercept", intercept[0])
    return intercept, levels


def _coefficients(scope: Scope, own: Linearised, size: float) -> tuple[Any, Any]:
    """The levels and the rest. They are one vector, which compiles faster than two."""
    nuisance = own.nuisance
    levels, rest = (part[:, 0] for part in nuisance.coefficients(own.target[:, None]))
    intercept, levels = _intercept(scope, own, levels, size)
    count = len(levels) * (len(levels) > 1)
    if not count + len(rest):
        return intercept, rest
    kinds, kind = np.unique(["levels"] * count + ["rest"] * len(rest), return_inverse=True)
    sd = scope.add(
        "sd", lambda name: pm.HalfNormal(name, scope.model[scope.full("size")], dims=scope.dim("part", kinds))
    )
    mean = intercept[0 * kind] * (np.arange(len(kind)) < count)
    precision = np.r_[nuisance.level_precision[:count], nuisance.rest_precision]
    values = guided_normal(scope, "z", mean, sd[kind], np.r_[levels[:count], rest], precision)
    if not count:
        return intercept, values
    return scope.derived("level", values[:count], scope.dim("group", nuisance.labels)), values[count:]


@checked_keywords
def baseline(
    study: Study, *, family: OwnFamily | None = None, trials: str | int | None = None, name: str = "baseline"
) -> Any:
    """Give the controls', fixed effects' and offsets' part of each row's linear predictor.

    The effect with the most levels, and all the rest together, each get a normal prior whose scale is learnt.
    The coefficients hold what `effect` leaves out of its terms, so they are not the controls' own effects.

    Parameters
    ----------
    study : Study
    family, trials : optional
        As in `effect`. By default those that the model's `effect` of this study was given, else "gaussian".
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
    holder = scope.add("size", lambda name: pm.Data(name, size))
    level, controls, *others = map(pt.constant, nuisance.fitted.arrays)
    layout = Layout(level, controls, others[: len(others) // 2], others[len(others) // 2 :])
    part = BaselinePart(own, layout, pt.constant(study.offset))
    holder.tag.misaligned_part = part
    return nuisance.at(layout, *_coefficients(scope, own, size)) + part.offset
