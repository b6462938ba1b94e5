"""A field and its terms as tensors."""

import ast
import functools
import itertools
import math
import operator
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import fdtrc

from bayes_misalign.bayesian.pymc_compat import pm, pt
from bayes_misalign.core.arrays import mean_by
from bayes_misalign.core.errors import check_size
from bayes_misalign.data.formula.bases import Basis
from bayes_misalign.data.formula.expressions import (
    Evaluator,
    Restored,
    function_of,
    literal,
    names_in,
    operands,
)
from bayes_misalign.field.covariance import scale_ranges
from bayes_misalign.field.domain import Sites
from bayes_misalign.field.held_out import variance_of_spread
from bayes_misalign.field.kriged import Field
from bayes_misalign.inference.error_models import centred_controls
from bayes_misalign.study.features import FieldLag
from bayes_misalign.study.study import Study

# A Gaussian process in PyTensor, over all periods at once, conditioned on evidence in turn.


def solve(root: Any, values: Any) -> Any:
    """Solve with lower Cholesky factors, for matrices."""
    return pt.linalg.solve_triangular(root, values, lower=True, b_ndim=2)


def turned(matrices: Any) -> Any:
    """Transpose the last two axes."""
    return pt.swapaxes(matrices, -1, -2)


@dataclass(frozen=True, eq=False)
class Padding:
    """Items laid out as (periods, width), each period's in their own order and then blanks."""

    periods: np.ndarray
    index: np.ndarray
    mask: np.ndarray
    position: np.ndarray

    @classmethod
    def of(cls, period: np.ndarray) -> "Padding":
        """Lay out items with these periods."""
        periods, row, counts = np.unique(period, return_inverse=True, return_counts=True)
        mask = np.arange(counts.max()) < counts[:, None]
        index = np.zeros(mask.shape, dtype=int)
        position = np.empty(len(period), dtype=int)
        index[mask] = np.argsort(row, kind="stable")
        position[index[mask]] = np.flatnonzero(mask)
        return cls(periods, index, mask.astype(float), position)

    def spread(self, values: Any) -> Any:
        """From one value an item to columns, (periods, width, 1), with zeros in the blanks."""
        return (values[self.index] * self.mask)[..., None]

    def gather(self, padded: Any) -> Any:
        """Undo `spread`."""
        return padded.reshape((self.mask.size,))[self.position]

    def root(self, covariance: Any, noise: Any) -> Any:
        """Factorise after adding `noise` to the diagonal; the blanks become independent, of variance one."""
        diagonal = (noise * self.mask + 1 - self.mask)[..., None] * np.eye(self.mask.shape[1])
        return pt.linalg.cholesky(covariance * (self.mask[:, :, None] * self.mask[:, None, :]) + diagonal)

    def normal(self, name: str, mean: Any, root: Any, **options: Any) -> Any:
        """One variable for all items, normal within periods and independent between them."""

        def dist(mean: Any, root: Any, size: Any) -> Any:
            return mean + self.gather(root @ pm.Normal.dist(size=(*self.mask.shape, 1)))

        def logp(value: Any, mean: Any, root: Any) -> Any:
            squares = (solve(root, self.spread(value - mean)) ** 2).sum()
            return (
                -pt.log(pt.diagonal(root, axis1=1, axis2=2)).sum()
                - (squares + self.mask.sum() * np.log(2 * np.pi)) / 2
            )

        return pm.CustomDist(
            name,
            mean,
            root,
            dist=dist,
            logp=logp,
            support_point=lambda rv, size, mean, root: mean,
            signature="(n),(t,m,m)->(n)",
            **options,
        )


@dataclass(frozen=True, eq=False)
class Evidence:
    """Values of `loading` times the process at `points`, plus anything independent of it.

    `root` factorises their covariance given all earlier evidence, `white` is their whitened surprise, and
    `links` holds what each earlier set says of them.
    """

    periods: np.ndarray
    points: np.ndarray
    loading: Any
    root: Any
    white: Any
    links: list[Any]

    def during(self, periods: np.ndarray) -> "Evidence":
        """The same for other periods; it says nothing of those that it lacks."""
        if np.array_equal(periods, self.periods):
            return self
        at = np.minimum(np.searchsorted(self.periods, periods), len(self.periods) - 1)
        there = (self.periods[at] == periods)[:, None, None] * 1.0
        links = [link[at] * there for link in self.links]
        return Evidence(
            periods, self.points[at], self.loading[at] * there, self.root[at], self.white[at], links
        )


class Process:
    """A zero-mean process with `covariance(periods, points, points)`, and all that is known of it so far."""

    def __init__(self, covariance: Callable[[np.ndarray, np.ndarray, np.ndarray], Any]) -> None:
        self.covariance = covariance
        self.evidence: list[Evidence] = []

    def given(
        self, periods: np.ndarray, points: np.ndarray, depth: int | None = None
    ) -> tuple[Any, Any, list[Any]]:
        """Mean and covariance at (periods, width, d) points given `depth` sets of evidence, and the links."""
        mean = pt.zeros((*points.shape[:2], 1))
        covariance = self.covariance(periods, points, points)
        links: list[Any] = []
        for earlier in (own.during(periods) for own in self.evidence[:depth]):
            cross = earlier.loading * self.covariance(periods, earlier.points, points)
            for theirs, ours in zip(earlier.links, links, strict=True):
                cross = cross - turned(theirs) @ ours
            links.append(link := solve(earlier.root, cross))
            mean = mean + turned(link) @ earlier.white
            covariance = covariance - turned(link) @ link
        return mean, covariance, links

    def learn(
        self, periods: np.ndarray, points: np.ndarray, loading: Any, root: Any, white: Any, links: list[Any]
    ) -> None:
        """Condition all that follows on one more set of values; `links` come from `given`."""
        self.evidence.append(
            Evidence(periods, points, loading, root, white, [link * turned(loading) for link in links])
        )

    def realise(
        self, padding: Padding, points: np.ndarray, shocks: Any, jitter: Any, depth: int | None = None
    ) -> Any:
        """Values at the items' points from standard normal `shocks`. Later values condition on them."""
        mean, covariance, links = self.given(padding.periods, points[padding.index], depth)
        root = padding.root(covariance, jitter)
        white = padding.spread(shocks)
        if depth is None:
            self.learn(
                padding.periods,
                points[padding.index],
                pt.as_tensor(padding.mask[..., None]),
                root,
                white,
                links,
            )
        return padding.gather(mean + root @ white)


# A formula's functions of the fields, on tensors.

_SIGNS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: lambda a: a,
    ast.BitAnd: operator.mul,
    ast.BitOr: pt.maximum,
    ast.Invert: lambda a: 1 - a,
}
_TESTS = {ast.Lt: pt.lt, ast.LtE: pt.le, ast.Gt: pt.gt, ast.GtE: pt.ge, ast.Eq: pt.eq, ast.NotEq: pt.neq}


def _piecewise(x: Any, basis: Basis, part: Any, degree: int) -> Any:
    """One column of a basis that is a polynomial between its breaks and beyond them, read off its values."""
    breaks = np.array(basis.breaks, dtype=float)
    reach = np.ptp(breaks) or 1.0
    edges = np.r_[breaks[0] - reach, breaks, breaks[-1] + reach]
    nodes = (np.arange(degree + 1) + 0.5) / (degree + 1)
    values = basis.function(edges[:-1] + np.diff(edges) * nodes[:, None])[part]
    piece = pt.ge(x[:, None], breaks).sum(axis=1)
    position = (x - pt.as_tensor(edges)[piece]) / pt.as_tensor(np.diff(edges))[piece]
    coefficients = np.linalg.solve(np.vander(nodes), values)
    return functools.reduce(lambda total, row: total * position + pt.as_tensor(row)[piece], coefficients, 0.0)


def on_tensors(tree: ast.expr, read: Callable[[FieldLag], Any], evaluator: Evaluator) -> Any:
    """Evaluate a feature's tree at true values."""
    if not names_in(tree):
        return pt.as_tensor(np.float64(literal(tree)))
    if isinstance(tree, ast.Name):
        return read(FieldLag.named(tree.id))
    if isinstance(tree, Restored):
        return on_tensors(tree.inverse, read, evaluator)
    part = literal(tree.slice) if isinstance(tree, ast.Subscript) else None
    node = tree.value if isinstance(tree, ast.Subscript) else tree
    name = function_of(getattr(tree, "value", tree))
    if (basis := evaluator.fitted.get(ast.dump(node))) is not None:
        x = on_tensors(operands(node)[0], read, evaluator)
        options = basis.options
        if name in ("center", "scale"):
            return (x - options["center"]) / options["scale"]
        if name != "poly":
            return _piecewise(x, basis, part, 0 if name == "bins" else options.get("degree", 3))
        column = list(basis.function(np.zeros(1))).index(part)
        centre, unit, weights = options["coefs"]
        return functools.reduce(
            lambda total, row: total * (x - centre) / unit + row[column], weights[::-1], 0.0
        )
    values = [on_tensors(item, read, evaluator) for item in operands(tree)]
    if isinstance(tree, ast.BinOp | ast.UnaryOp):
        return _SIGNS[type(tree.op)](*values)
    if isinstance(tree, ast.Compare):
        tests = (
            _TESTS[type(sign)](*pair) for sign, pair in zip(tree.ops, itertools.pairwise(values), strict=True)
        )
        return functools.reduce(operator.mul, tests, pt.as_tensor(np.float64(1)))
    return (
        values[0]
        if name == "I"
        else pt.log(values[0] / (1 - values[0]))
        if name == "logit"
        else getattr(pt, str(name))(*values)
    )


# The form that a joint model takes, and the sizes that it can hold. Needs no PyMC.

CHEAPER = (
    "bm.effect needs no latent field: use it in a model of your own, or sample_posterior with "
    'route="effect" (--route effect). sample_quasi_posterior takes seconds.'
)
# What would move a slope by less than this share is left out of the model.
_NEGLIGIBLE = 0.02
# The prior variance of the index's mean and trend, in units of its own: as good as flat.
_WIDE = 25.0


def check_periods(sizes: np.ndarray) -> None:
    """Refuse periods of these sizes if a PyMC model, which pads all to the largest, could not hold them."""
    check_size("A PyMC model", "places or stations in a period", sizes.max(), CHEAPER)
    pairs = np.count_nonzero(sizes) * float(sizes.max()) ** 2
    check_size("A PyMC model", "pairs of places within periods, in a PyMC model", pairs, CHEAPER)


def period_sizes(study: Study) -> list[np.ndarray]:
    """The number of each field's gauges in each period, and then of its sites."""
    sizes = [field.stations.readings.counts for field in study.kriged_fields("The joint model")]
    return sizes + [np.bincount(item.sites.period) for item in study.covariates]


def ranges_of(field: Field, priors: Collection[str] = ()) -> np.ndarray | None:
    """The fixed ranges of the field's covariance by scale; None if the user chose another form."""
    if not field.settings["by_scale"] or {"sill", "range"} & set(priors):
        return None
    return scale_ranges(field.spacing, field.stations.gauge_points)


def scale_labels(ranges: np.ndarray | None) -> list[float]:
    """The labels of the dimension "scale"."""
    return [] if ranges is None else [float(f"{length:.3g}") for length in ranges]


def error_ranges(ranges: np.ndarray | None, errors: str, priors: Collection[str]) -> np.ndarray | None:
    """The same for the errors, which follow the field unless a prior names their one range."""
    return ranges if errors == "spatial" and not {"error_sd", "error_range"} & set(priors) else None


def spread_sd(study: Study) -> float:
    """The prior sd of the log of `spread`, the field's size at the outcomes over that at the gauges."""
    sd = math.sqrt(variance_of_spread(study.field, study.covariates[0].sites))
    return sd if sd > _NEGLIGIBLE else 0.0


def _trend_columns(sites: Sites) -> np.ndarray:
    """Each period's own trend columns, and the shared ones."""
    own = [sites.trend * (sites.period == period)[:, None] for period, _ in sites.by_period()]
    return np.hstack([*own, sites.shared])


def _less(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    unit = columns / np.linalg.norm(columns, axis=0).clip(1e-300)
    return values - unit @ np.linalg.lstsq(unit, values)[0]


def control_index(study: Study) -> np.ndarray | None:
    """By site, the sum of the controls that follows the field best, in units of its spread; if one does.

    Such a control also knows part of the Kriging error. A model that ignored that would credit the control
    with the field's effect.
    """
    linear = study.linear
    if not (controls := centred_controls(linear)[1]).size:
        return None
    field = study.field
    sites = study.covariates[0].sites

    def by_site(rows: np.ndarray) -> np.ndarray:
        return np.column_stack([mean_by(sites.of_row, column) for column in rows.T])

    trend = _trend_columns(sites)
    anomaly = field.mean_at(sites) - field.trend_at(sites)
    rows = np.column_stack([controls / controls.std(axis=0).clip(1e-300), anomaly[sites.of_row]])
    roots = linear.root_weights[:, None]
    left = _less(by_site(linear.projection.absorb(rows * roots) / roots), trend)
    own = np.flatnonzero(left[:, :-1].std(axis=0) > 1e-6)
    free = len(sites) - trend.shape[1] - min(linear.projection.effect_rank, len(sites) // 2)
    if not 0 < len(own) < free:
        return None
    weights = np.linalg.lstsq(left[:, own], left[:, -1])[0]
    unexplained = np.var(left[:, -1] - left[:, own] @ weights) * free / (free - len(own))
    odds = left[:, -1].var() / unexplained - 1
    by_chance = fdtrc(len(own), free - len(own), max(1 + odds * free / len(own), 0.0)) > 0.05
    # The index knows about as much of the Kriging errors, for their size, as of the Kriged values.
    if by_chance or not odds * field.prediction(sites).variance.mean() / anomaly.var() > _NEGLIGIBLE:
        return None
    index = _less(by_site(rows[:, own]) @ weights, trend)
    return index / index.std()


def index_trend(trend: np.ndarray) -> np.ndarray:
    """The covariance that leaves the index a free mean and trend, at one period's rows of the trend."""
    vectors, sizes, _ = np.linalg.svd(trend / np.linalg.norm(trend, axis=0).clip(1e-300), full_matrices=False)
    basis = vectors[:, sizes > 1e-8]
    return _WIDE * len(trend) * basis @ basis.T
