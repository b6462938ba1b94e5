"""Each period's own slopes, about the common ones. A long record is cut into runs of periods."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import eigh

from bayes_misalign.bayesian.builders.scope import Scope
from bayes_misalign.bayesian.builders.user_priors import Priors
from bayes_misalign.bayesian.effect.guided import guided
from bayes_misalign.bayesian.effect.linearised import Linearised
from bayes_misalign.bayesian.pymc_compat import pm, pt
from bayes_misalign.inference.variance.periods import PeriodSums, runs_of

# Of an average period's share: one that says nothing of an axis still gets a finite variance.
_LEAST_SHARE = 1e-3
# A departure needs about this many rows. What its axes leave out goes to the slack.
_ROWS_EACH = 10
_FEWEST_AXES = 4
# Beta priors: of the share that slopes which vary have in the departures, and of neighbours' correlation.
_TRAITS = {"varying": (2.0, 2.0), "persistence": (1.0, 4.0)}


@dataclass(frozen=True, eq=False)
class Runs:
    """The periods, or runs of them, that each have a departure.

    Attributes
    ----------
    of_row : (rows,)
    times : (runs,)
    labels : list of str
    """

    of_row: np.ndarray
    times: np.ndarray
    labels: list[str]
    ordered: bool

    @classmethod
    def of(cls, own: Linearised) -> "Runs":
        """On the slowest clock that has enough periods."""
        imputation = own.study.imputation
        period = imputation.cells.period[imputation.of_row]
        clock = next((each.clock for each in own.fit.scores.jackknives), imputation.timeline.clocks[0])
        times, tick = clock.ticks(period)
        run = runs_of(len(times))
        order = np.argsort(tick, kind="stable")
        starts = np.flatnonzero(np.diff(run[tick[order]], prepend=-1))
        first = period[order[starts]]
        last = period[order[np.r_[starts[1:], 0] - 1]]
        names = imputation.timeline.labels
        labels = [
            names[a] if a == b else f"{names[a]} to {names[b]}" for a, b in zip(first, last, strict=True)
        ]
        return cls(run[tick], times if len(labels) == len(times) else np.unique(run), labels, clock.ordered)


def _directions(own: Linearised, most: int) -> np.ndarray:
    """Those in which a period's slopes may depart, (terms, directions). Many slopes of a term move as one."""
    study = own.study
    feature_of = study.linear.feature_of
    if len(feature_of) <= most:
        return np.eye(len(feature_of))
    features = np.eye(feature_of.max() + 1)[feature_of]
    as_one = np.zeros(features.shape)
    for column, slopes in zip(as_one.T, features.T > 0, strict=True):
        column[slopes] = np.linalg.lstsq(study.modifiers[:, slopes], np.ones(len(study)))[0]
    sizes = np.linalg.norm(own.x @ as_one, axis=0)
    as_one = as_one[:, sizes > 0] / sizes[sizes > 0]
    return as_one @ np.linalg.svd(own.x @ as_one, full_matrices=False)[2][:most].T


class Departures:
    """Along axes on which the data give the slopes errors of one, and the periods scatter independently.

    Attributes
    ----------
    axes : (terms, axes)
    scatter : (axes,)
        How many times the variance of independent errors the periods show.

    """

    def __init__(self, own: Linearised, runs: Runs, persist: bool) -> None:
        self.runs = runs
        self.persist = persist and runs.ordered
        x = own.x
        weighted = x * own.precision[:, None]
        shared = _directions(own, max(len(x) // (_ROWS_EACH * len(runs.times)), _FEWEST_AXES))
        root = shared @ np.linalg.cholesky(np.linalg.inv(shared.T @ (weighted.T @ x) @ shared))
        columns = np.column_stack([own.residuals, x @ root])
        sums = PeriodSums.of_rows(runs.of_row, weighted @ root, columns, np.eye(root.shape[1]))
        self.scatter, turn = eigh(sums.moves.T @ sums.moves)
        self.axes = root @ turn
        self.to_axes = self.axes.T @ (weighted.T @ x)
        self._estimate = self.to_axes @ own.fit.scores.beta
        self._scores = sums.scores @ turn
        self._grams = turn.T @ sums.grams @ turn
        self._axis = np.tile(np.arange(root.shape[1]), len(runs.times))
        self._shares = np.maximum(np.einsum("tkk->tk", self._grams), _LEAST_SHARE / len(runs.times))

    def _variances(self, size: Any, varying: Any) -> Any:
        """Slopes that vary do so alike in all periods, while errors weigh less in an informative one."""
        return size**2 * (varying * len(self._shares) + (1 - varying) / self._shares.ravel())

    def _guide(self, common: Any, variances: Any) -> tuple[Any, Any, np.ndarray]:
        """The departures' rough posterior: its mean, and a root as a factor times fixed blocks."""
        shares = self._shares.ravel()
        usual = self._variances(np.sqrt(np.maximum(self.scatter - 1, 0.25))[self._axis], 0.5)
        priors = np.eye(len(self.scatter)) / usual.reshape(self._shares.shape)[:, None, :]
        values, vectors = np.linalg.eigh(self._grams + priors)
        roots = (vectors / np.sqrt(values[:, None, :])) @ np.swapaxes(vectors, 1, 2)
        covariances = roots @ roots
        pulls = np.vstack(covariances @ self._grams)
        at_zero = (covariances @ self._scores[..., None]).ravel() + pulls @ self._estimate
        # How much more of the posterior's variance these variances leave than the usual ones.
        ratio = (shares + 1 / usual) / (shares + 1 / variances)
        return ratio * (at_zero - pt.dot(pulls @ self.to_axes, common)), pt.sqrt(ratio), roots

    def add(self, scope: Scope, common: Any, priors: Priors) -> Any:
        """Add them to the model, about the `common` slopes. Gives each run's along the axes, in turn."""
        unit = 2 * np.sqrt(np.maximum(self.scatter, 1.0))
        axis = scope.dim("axis", range(len(unit)))
        size = scope.given("departure_sd", priors, lambda name: pm.HalfNormal(name, unit, dims=axis), axis)
        trait = scope.dim("trait", list(_TRAITS)[: 1 + self.persist])
        shapes = np.transpose(list(_TRAITS.values())[: 1 + self.persist])
        traits = scope.given(
            "departure_traits", priors, lambda name: pm.Beta(name, *shapes, dims=trait), trait
        )
        first = np.zeros_like(self._axis)
        variances = self._variances(size[self._axis], traits[first])
        # A size that is fixed at zero must not divide.
        mean, factor, roots = self._guide(common, steady := variances + 1e-12)
        gaps = np.diff(self.runs.times, prepend=self.runs.times[0]).repeat(len(unit))
        kept = (gaps > 0) * traits[first + 1] ** gaps.clip(1).astype(float) if self.persist else None
        standard = guided(scope, "departure", mean / pt.sqrt(steady), factor / pt.sqrt(steady), roots, kept)
        return pt.sqrt(variances) * standard

    def left_out(
        self, departures: np.ndarray, size: np.ndarray, traits: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For one draw: how far each run's prior mean, given the others, is from its value; and its sd."""
        sd = np.sqrt(self._variances(size[self._axis], traits[0])).reshape(self._shares.shape)
        persistence = traits[1] if self.persist else 0.0
        precision = np.linalg.inv(persistence ** np.abs(self.runs.times[:, None] - self.runs.times))
        own = precision.diagonal()[:, None]
        return -sd * (precision @ (departures @ self.to_axes.T / sd)) / own, sd / np.sqrt(own)
