"""Each period's own slopes, about the common ones. A long record is cut into runs of periods."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag, eigh

from bayes_misalign.bayesian.builders.scope import Scope
from bayes_misalign.bayesian.effect.linearised import Linearised
from bayes_misalign.bayesian.pymc_compat import pm, pt
from bayes_misalign.inference.variance.periods import PeriodSums, runs_of

# Of an average period's share: one that says nothing of an axis still gets a finite variance.
_LEAST_SHARE = 1e-3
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


class Departures:
    """Along axes on which the data give the slopes errors of one, and the periods scatter independently.

    Attributes
    ----------
    axes : (terms, axes)
    scatter : (axes,)
        How many times the variance of independent errors the periods show.

    Notes
    -----
    In the model all is one vector, run after run: operations on matrices would double the time to compile.
    """

    def __init__(self, own: Linearised, runs: Runs, persist: bool) -> None:
        self.runs = runs
        self.persist = persist and runs.ordered
        x = own.x
        weighted = x * own.precision[:, None]
        root = np.linalg.cholesky(np.linalg.inv(weighted.T @ x))
        columns = np.column_stack([own.residuals, x @ root])
        sums = PeriodSums.of_rows(runs.of_row, weighted @ root, columns, np.eye(len(root)))
        self.scatter, turn = eigh(sums.moves.T @ sums.moves)
        self.axes = root @ turn
        self.to_axes = np.linalg.inv(self.axes)
        self._estimate = self.to_axes @ own.fit.scores.beta
        self._scores = sums.scores @ turn
        self._grams = turn.T @ sums.grams @ turn
        self._axis = np.tile(np.arange(len(root)), len(runs.times))
        self._shares = np.maximum(np.einsum("tkk->tk", self._grams), _LEAST_SHARE / len(runs.times))

    def _variances(self, size: Any, varying: Any) -> Any:
        """Slopes that vary do so alike in all periods, while errors weigh less in an informative one."""
        return size**2 * (varying * len(self._shares) + (1 - varying) / self._shares.ravel())

    def _guide(self, common: Any, variances: Any) -> tuple[Any, Any, np.ndarray]:
        """The departures' rough posterior: its mean, and a root as a factor times a fixed matrix."""
        shares = self._shares.ravel()
        usual = self._variances(np.sqrt(np.maximum(self.scatter - 1, 0.25))[self._axis], 0.5)
        priors = np.eye(len(self.axes)) / usual.reshape(self._shares.shape)[:, None, :]
        values, vectors = np.linalg.eigh(self._grams + priors)
        roots = (vectors / np.sqrt(values[:, None, :])) @ np.swapaxes(vectors, 1, 2)
        covariances = roots @ roots
        pulls = np.vstack(covariances @ self._grams)
        at_zero = (covariances @ self._scores[..., None]).ravel() + pulls @ self._estimate
        # How much more of the posterior's variance these variances leave than the usual ones.
        ratio = (shares + 1 / usual) / (shares + 1 / variances)
        return ratio * (at_zero - pt.dot(pulls @ self.to_axes, common)), pt.sqrt(ratio), block_diag(*roots)

    def _white(self, name: str, offset: Any, stretch: Any, persistence: Any, root: np.ndarray) -> Any:
        """The variable under which ``offset + stretch * (root @ white)`` is a standard AR(1) on each axis."""
        count = len(self.axes)
        times = np.repeat(self.runs.times, count).astype(float)
        before = (np.arange(len(times)) - count).clip(0)
        gaps = np.maximum(times - times[before], 1)
        follows = (times > times[0]) * self.persist
        # A vector, since a number would be written into compiled code that no other study could reuse.
        constants = np.log(np.linalg.eigvalsh(root) / np.sqrt(2 * np.pi))

        def logp(white: Any, offset: Any, stretch: Any, persistence: Any) -> Any:
            standard = offset + stretch * pt.dot(root, white)
            kept = follows * pt.exp(gaps * pt.log(persistence))
            fresh = 1 - kept**2
            squares = (standard - kept * standard[before]) ** 2 / fresh
            return (constants + pt.log(stretch) - (squares + pt.log(fresh)) / 2).sum()

        def draw(offset: Any, stretch: Any, persistence: Any, size: Any) -> Any:
            apart = times[:, None] - times
            linked = (self._axis[:, None] == self._axis) & ((apart >= 0) if self.persist else (apart == 0))
            shocks = pt.sqrt(1 - follows * persistence ** (2 * gaps)) * pm.Normal.dist(size=len(times))
            standard = pt.dot(linked * persistence ** np.abs(apart), shocks)
            return pt.dot(np.linalg.inv(root), (standard - offset) / stretch)

        def start(variable: Any, size: Any, *parameters: Any) -> Any:
            return pt.zeros(len(times))

        law = {"dist": draw, "logp": logp, "support_point": start, "signature": "(n),(n),(n)->(n)"}
        return pm.CustomDist(name, offset, stretch, persistence, **law)

    def add(self, scope: Scope, common: Any) -> Any:
        """Add them to the model, about the `common` slopes. Gives each run's slopes in turn."""
        unit = 2 * np.sqrt(np.maximum(self.scatter, 1.0))
        size = scope.add("departure_sd", lambda name: pm.HalfNormal(name, unit, shape=len(unit)))
        dims = scope.dim("trait", list(_TRAITS)[: 1 + self.persist])
        shapes = np.transpose(list(_TRAITS.values())[: 1 + self.persist])
        traits = scope.add("departure_traits", lambda name: pm.Beta(name, *shapes, dims=dims))
        first = np.zeros_like(self._axis)
        variances = self._variances(size[self._axis], traits[first])
        mean, factor, root = self._guide(common, variances)
        sd = pt.sqrt(variances)
        persistence = traits[first + self.persist]
        white = scope.add(
            "departure_z", lambda name: self._white(name, mean / sd, factor / sd, persistence, root)
        )
        along = (mean + factor * pt.dot(root, white)).reshape(self._shares.shape)
        return common[self._axis] + pt.dot(along, self.axes.T).ravel()

    def left_out(
        self, departures: np.ndarray, size: np.ndarray, traits: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For one draw: how far each run's prior mean, given the others, is from its value; and its sd."""
        sd = np.sqrt(self._variances(size[self._axis], traits[0])).reshape(self._shares.shape)
        persistence = traits[1] if self.persist else 0.0
        precision = np.linalg.inv(persistence ** np.abs(self.runs.times[:, None] - self.runs.times))
        own = precision.diagonal()[:, None]
        return -sd * (precision @ (departures @ self.to_axes.T / sd)) / own, sd / np.sqrt(own)
