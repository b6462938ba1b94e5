"""Conditional moments, E[y - X b | readings] = 0, which serve every study that Krig-and-regress takes.

They are that method's scores, plain or under efficient weights, whose variance already holds the first
stage's uncertainty. So the distance is over the slopes alone, and is zero at the estimate.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_misalign.core.errors import Log
from bayes_misalign.estimate.periods import PeriodSlopes
from bayes_misalign.estimate.scale import NormalScale
from bayes_misalign.inference.field_fit import FieldFit

CONDITIONAL = ("conditional", "efficient")
# A flat prior ends this many standard deviations out.
_REACH = 10.0
SAME_AS_KRIGE = (
    " The moments are conditional on the readings: under flat priors they reproduce the regression."
)


@dataclass(frozen=True, eq=False)
class ConditionalSolution:
    """The counterpart of `Solution`, with the members that the methods read of both."""

    moments: str
    fit: FieldFit
    diagnostics: dict[str, Any]
    log: Log

    names: tuple[str, ...] = ()
    nuisances: int = 0
    least: float = 0.0

    @property
    def terms(self) -> list[str]:
        """The slopes' names."""
        return self.fit.stage.regression.model.slopes

    @property
    def periods(self) -> PeriodSlopes:
        """Each period's part in the slopes."""
        return self.fit.periods

    @cached_property
    def scale(self) -> NormalScale:
        """The slopes, and the shape of their intervals."""
        return self.fit.scale

    @property
    def bounds(self) -> np.ndarray:
        """Where a flat prior ends, (2, slopes)."""
        return self.scale.slopes_at(np.array([[-1.0], [1.0]]) * (_REACH + np.sqrt(len(self.terms))))

    @property
    def assumption(self) -> str:
        """What the intervals assume."""
        return self.fit.assumption + SAME_AS_KRIGE * (self.moments == "conditional")

    @property
    def settings(self) -> dict[str, Any]:
        """The options, as recorded in a result."""
        return {"moments": self.moments} | self.fit.stage.settings

    def distance(self, points: Any, xp: Any = np) -> Any:
        """z' R^-1 z, for trial slopes in rows."""
        return (self.scale.whitened(self.scale(points, xp)[0]) ** 2).sum(axis=-1)

    def log_jacobian(self, points: Any, xp: Any = np) -> Any:
        """What makes a flat prior on the slopes give each its field interval, however lopsided."""
        return self.scale(points, xp)[1]
