"""`effect`: the fields' part of each row, with all the uncertainty that the first stage and periods add."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.linalg import eigh
from scipy.special import ndtri, stdtrit

from bayes_misalign.bayesian.builders.rescaling import rescale
from bayes_misalign.bayesian.builders.scope import Scope
from bayes_misalign.bayesian.builders.slopes import by_term, record_slopes
from bayes_misalign.bayesian.builders.user_priors import Priors
from bayes_misalign.bayesian.effect.departures import Departures, Runs
from bayes_misalign.bayesian.effect.guided import guided_normal
from bayes_misalign.bayesian.effect.linearised import LINKS, Linearised, OwnFamily
from bayes_misalign.bayesian.pymc_compat import pm, pt
from bayes_misalign.core.errors import Log
from bayes_misalign.core.linalg import positive_part
from bayes_misalign.core.options import checked_keywords
from bayes_misalign.study.study import Study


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
