"""`effect`: the fields' part of each row, with all the uncertainty that the first stage and periods add."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.linalg import eigh
from scipy.special import ndtri, stdtrit

from bayes_misalign.bayesian.builders.scope import Priors, Scope, by_term, record_slopes, rescale
from bayes_misalign.bayesian.effect.guided import guided, guided_normal
from bayes_misalign.bayesian.effect.linearised import LINKS, Linearised, OwnFamily
from bayes_misalign.bayesian.pymc_compat import pm, pt
from bayes_misalign.core.arrays import positive_part
from bayes_misalign.core.errors import Log
from bayes_misalign.core.options import checked_keywords
from bayes_misalign.inference.scores import PeriodSums, runs_of
from bayes_misalign.study.study import Study

# Each period's own slopes, about the common ones. A long record is cut into runs of periods.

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
        column[slopes] = np.linalg.lstsq(study.linear.modifiers[:, slopes], np.ones(len(study)))[0]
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


@dataclass(frozen=True, eq=False)
class EffectPart:
    """What a model keeps of a call of `effect`. Predictions put other values in place of its constants.

    Attributes
    ----------
    prefix : str
        Of its variables' names.
    run : TensorConstant
        Each row's run of periods.
    change, nudge : TensorConstant
        Zeros: a counterfactual change in the regressors, and one in the effect itself.
    """

    prefix: str
    linearised: Linearised
    runs: Runs
    departures: Departures | None
    run: Any
    change: Any
    nudge: Any

    def regressors(self, model: Any) -> Any:
        """The data variable of the model, or of a copy, that holds them less what the baseline explains."""
        return model.named_vars[self.prefix + "x"]


def _departures(own: Linearised, runs: Runs, persist: bool) -> Departures | None:
    """None where the periods are too few to learn them from, a slope is one period's own, or for a logit."""
    jackknives = own.fit.scores.jackknives
    if not jackknives or any(jackknife.sums.one_period_decides for jackknife in jackknives):
        return None
    # Given its departures, a logit's slope is steeper than the one over all periods, which we report.
    return None if LINKS[own.family] == "bernoulli" else Departures(own, runs, persist)


def slack_and_rest(own: Linearised, departures: Departures | None) -> tuple[np.ndarray, np.ndarray]:
    """The covariance that the model must be told of, and that which it will find by itself."""
    variance = own.fit.variance
    naive = np.linalg.inv((own.x * own.precision[:, None]).T @ own.x)
    if departures is None:
        found = own.claimed * naive
        # A normal slack has no t tails, so it is made as long as the t's 95% interval.
        longer = stdtrit(np.minimum(variance.df, 1e9), 0.975) / ndtri(0.975)
        return positive_part(variance.covariance * np.outer(longer, longer) - found, found), found
    found = (departures.axes * np.maximum(departures.scatter, 1.0)) @ departures.axes.T
    found += naive - departures.axes @ departures.axes.T
    parts = variance.parts
    weather = (
        parts["anomalies"] + parts["lasting"] + parts["periods"] * (len(departures.scatter) < len(naive))
    )
    return parts["parameters"] + parts["gauges"] + parts["places"] + positive_part(
        weather - found, found
    ), found


def _with_slack(scope: Scope, slopes: Any, estimate: np.ndarray, slack: np.ndarray, rest: np.ndarray) -> Any:
    root = np.linalg.cholesky(rest)
    sizes, turn = eigh(np.linalg.solve(root, np.linalg.solve(root, slack).T))
    axes = root @ turn
    gap = pt.dot(np.linalg.inv(axes), estimate - slopes)
    along = guided_normal(scope, "slack", 0.0, np.sqrt(sizes.clip(0)), gap, np.ones(len(sizes)))
    return slopes + pt.dot(axes, along)


@checked_keywords
def effect(
    study: Study,
    beta: Any,
    *,
    family: OwnFamily = "gaussian",
    trials: str | int | None = None,
    persist: bool = True,
    calibrate: bool | Literal["auto"] = "auto",
    priors: Priors | None = None,
    name: str = "effect",
) -> Any:
    """Give the fields' part of each row's linear predictor, for a likelihood of your own.

    It is ``x @ (beta + slack + departure)``. ``x`` holds the calibrated terms, less what the study's controls
    and fixed effects explain of them. The slack is the first stage's error in the slopes, and each period has
    its own departure, whose size is learnt. So the draws of `beta` need no widening. Under a logit link,
    departures would steepen the slope, so the slack holds their variance too.

    Parameters
    ----------
    study : Study
    beta : tensor or dict
        The slopes: any expression in the order of ``study.terms``, or one for each term by name.
    family : str
        That of your likelihood, which decides the slopes' scale: "gaussian" or "student_t"; "poisson" or
        "negative_binomial", with a log link; "bernoulli", "binomial" or "ordered", with a logit link.
    trials : str or int, optional
        The binomial's column of trials, or their number.
    persist : bool
        Let the departures of neighbouring periods be alike, if the periods have an order.
    calibrate : {"auto", True, False}
        As in `krige_and_regress`.
    priors : dict, optional
        For ``departure_sd``, in standard errors under independent noise, and ``departure_traits``. Each is an
        unnamed distribution, a variable of the model, or a number.
    name : str
        Prefixes its variables, so that several studies can share a model.

    Returns
    -------
    tensor
        Of shape (rows,), in the order of ``study.y``.

    See Also
    --------
    baseline : The rest of the predictor.
    estimate_from : Turns the draws into an `Estimate`.
    """
    scope = Scope.here(name)
    log = Log()
    own = Linearised.of(study, family, trials, calibrate, log)
    given = by_term(scope.model, beta, study.terms, len(study))
    slopes = given
    if given.ndim > 1:
        log.warn(
            "These slopes differ by row, but all rows share a period's departure, so differences between "
            "the slopes get intervals that are too short. Put the groups in the formula, as in rain:region."
        )
        weights = own.x**2 * own.precision[:, None]
        slopes = (given * (weights / weights.sum(axis=0))).sum(axis=0)
    options = {"family": family, "trials": trials, "calibrate": calibrate}

    runs = Runs.of(own)
    departures = _departures(own, runs, persist)
    slack, rest = slack_and_rest(own, departures)
    estimate = own.fit.scores.beta
    rescale(scope.model, slopes, estimate, slack + rest, always=True)
    term = Scope(scope.model, scope.path, "").dim("term", study.terms)
    common = scope.derived("common", _with_slack(scope, slopes, estimate, slack, rest), term)

    zeros = np.zeros_like(own.x)
    part = EffectPart(
        scope.full(""), own, runs, departures, *map(pt.constant, (runs.of_row, zeros, zeros[:, 0]))
    )
    record_slopes(scope, slopes, study, "effect", options, part)
    x = scope.add("x", lambda name: pm.Data(name, own.x))
    x = pt.specify_shape(x, own.x.shape)
    priors = scope.checked(priors, ["departure_sd", "departure_traits"] * (departures is not None))
    if departures is None:
        total = pt.dot(x, common)
    else:
        along = departures.add(scope, common, priors)
        count = len(study.terms)
        moves = pt.dot(along.reshape((len(runs.labels), len(departures.scatter))), departures.axes.T)
        by_run = common[np.tile(np.arange(count), len(runs.labels))] + moves.ravel()
        scope.derived("by_period", by_run.reshape((-1, count)), (scope.dim("period", runs.labels), term))
        # Indexing a vector is several times faster than indexing a matrix's rows.
        by_row = by_run[(count * part.run[:, None] + np.arange(count)).ravel()].reshape(own.x.shape)
        total = pt.dot(x * by_row, np.ones(count))
    if given.ndim > 1:
        total = total + (x * (given - slopes)).sum(axis=1)
    return total + (part.change * given).sum(axis=1) + part.nudge
