"""The expectation of a function of normal variables, for many means and variances at once."""

import ast
import functools
from collections.abc import Callable

import numpy as np
from scipy.interpolate import RectBivariateSpline
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri, roots_hermitenorm, roots_legendre

from bayes_misalign.core.arrays import chunks
from bayes_misalign.core.errors import InputError, Log, first_few
from bayes_misalign.core.work import track
from bayes_misalign.data.formula.expressions import (
    Evaluator,
    Restored,
    function_of,
    literal,
    names_in,
    operands,
    substitute,
    walk,
)
from bayes_misalign.data.formula.parser import Factor
from bayes_misalign.field.domain import Prediction
from bayes_misalign.study.features import FieldLag, is_affine, lags_in

Predictions = Callable[[FieldLag], Prediction]
Function = Callable[[np.ndarray], np.ndarray]
_REACH = 7.0
_POINTS = 512
_HERMITE = roots_hermitenorm(24)
_LEGENDRE = roots_legendre(32)


def at_values(tree: ast.expr, values: Callable[[FieldLag], np.ndarray], evaluator: Evaluator) -> np.ndarray:
    """A tree at known values; NaN wherever one of them is."""

    def read(name: str) -> np.ndarray:
        return values(FieldLag.named(name))

    return evaluator.numbers(tree, read) + 0 * sum(map(read, names_in(tree)))


def expect(tree: ast.expr, predictions: Predictions, evaluator: Evaluator) -> np.ndarray:
    """E[tree], with the fields independent of each other and a field's lags tied by its lasting part."""
    if is_affine(tree):
        return at_values(tree, lambda field_lag: predictions(field_lag).mean, evaluator)
    inner = _sole_argument(tree)
    if inner is not None:
        return expect_through(tree, inner, *_law(inner, predictions, evaluator), evaluator)
    parts = operands(tree)
    if function_of(tree) == "I" or isinstance(getattr(tree, "op", None), ast.UAdd):
        return expect(parts[0], predictions, evaluator)
    if isinstance(tree, ast.BinOp):
        first, second = ({field_lag.field for field_lag in lags_in(part)} for part in parts)
        if (
            isinstance(tree.op, ast.Add | ast.Sub)
            or (isinstance(tree.op, ast.Mult) and not first & second)
            or (isinstance(tree.op, ast.Div) and not second)
        ):
            values = dict(zip("ab", (expect(part, predictions, evaluator) for part in parts), strict=True))
            return evaluator.numbers(ast.BinOp(ast.Name("a"), tree.op, ast.Name("b")), values.__getitem__)
    return _by_points(tree, predictions, evaluator)


def expect_through(
    tree: ast.expr, inner: ast.expr, mean: np.ndarray, sd: np.ndarray, evaluator: Evaluator
) -> np.ndarray:
    """E[tree], for one that varies only through its normal part `inner`."""
    name = ast.dump(inner)
    outer = substitute(tree, lambda node: ast.Name("x", ast.Load()) if ast.dump(node) == name else None)
    # The bases were fitted under the original tree's keys.
    for old, new in zip(_calls(tree, name), _calls(outer, name), strict=True):
        if (key := ast.dump(old)) in evaluator.fitted:
            evaluator = Evaluator(evaluator.fitted | {ast.dump(new): evaluator.fitted[key]})
    return _univariate(outer, mean, sd, evaluator)


def _calls(tree: ast.expr, stop: str) -> list[ast.expr]:
    if ast.dump(tree) == stop:
        return []
    return [tree] * isinstance(tree, ast.Call) + [
        call for part in operands(tree) for call in _calls(part, stop)
    ]


def _sole_argument(tree: ast.expr) -> ast.expr | None:
    """The one field lag, or the one linear combination of field lags, through which a tree varies."""
    if len(names := names_in(tree)) == 1:
        return ast.Name(names[0], ast.Load())

    def linear_parts(node: ast.expr) -> list[ast.expr]:
        if not names_in(node):
            return []
        return [node] if is_affine(node) else [part for item in operands(node) for part in linear_parts(item)]

    parts = linear_parts(tree)
    return parts[0] if len(set(map(ast.dump, parts))) == 1 else None


def _law(linear: ast.expr, predictions: Predictions, evaluator: Evaluator) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of a linear combination."""
    field_lags = list(map(FieldLag.named, names_in(linear)))
    units = np.eye(len(field_lags), len(field_lags) + 1)
    values = at_values(linear, lambda field_lag: units[field_lags.index(field_lag)], evaluator)
    variance = 0.0
    shared: dict[int, np.ndarray] = {}
    for field_lag, weight in zip(field_lags, values[:-1] - values[-1], strict=True):
        prediction = predictions(field_lag)
        variance = variance + weight**2 * (prediction.variance - prediction.common)
        shared[field_lag.field] = shared.get(field_lag.field, 0.0) + weight * np.sqrt(prediction.common)
    mean = at_values(linear, lambda field_lag: predictions(field_lag).mean, evaluator)
    return mean, np.sqrt(np.maximum(variance + sum(part**2 for part in shared.values()), 0.0))


def _breaks(tree: ast.expr, low: float, high: float, evaluator: Evaluator) -> np.ndarray:
    """Where a function of x jumps or bends."""
    gaps: list[tuple[ast.expr, ast.expr]] = []
    for node in walk(tree):
        parts = operands(node)
        if isinstance(node, ast.Compare) or function_of(node) in ("minimum", "maximum"):
            gaps += zip(parts[:-1], parts[1:], strict=True)
        elif function_of(node) == "abs":
            gaps.append((parts[0], ast.Constant(0.0)))
        elif (basis := evaluator.fitted.get(ast.dump(node))) is not None:
            gaps += [(parts[0], ast.Constant(edge)) for edge in basis.breaks]
    grid = np.linspace(low, high, 2001)
    found = []
    for first, second in gaps:

        def gap(x: np.ndarray, node: ast.expr = ast.BinOp(first, ast.Sub(), second)) -> np.ndarray:  # noqa: B008
            return evaluator.numbers(node, lambda _: np.asarray(x)) + 0 * x

        signs = np.sign(gap(grid))
        for index in np.flatnonzero(np.abs(np.diff(signs)) > 0):
            found.append(brentq(gap, grid[index], grid[index + 1], xtol=1e-13 * (high - low)))
    return np.unique(found)


def _quadrature(function: Function, breaks: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Gauss-Hermite for a smooth function, else Gauss-Legendre between its breaks."""
    values = np.empty(len(mean))
    for rows in chunks(len(mean), 256 * (len(breaks) + 1)):
        centre = mean[rows, None]
        spread = sd[rows, None]
        z = _HERMITE[0][None]
        weights = _HERMITE[1][None]
        if len(breaks):
            edges = np.clip((np.r_[-np.inf, breaks, np.inf] - centre) / spread, -_REACH, _REACH)[..., None]
            half = np.diff(edges, axis=1) / 2
            z = (edges[:, :-1] + half * (1 + _LEGENDRE[0])).reshape(len(centre), -1)
            weights = (half * _LEGENDRE[1]).reshape(len(centre), -1) * np.exp(-(z**2) / 2)
        values[rows] = (function(centre + spread * z) * weights).sum(axis=1) / weights.sum(axis=1)
    return values


def _if_straight(
    function: Function, breaks: np.ndarray, low: float, high: float, mean: np.ndarray, sd: np.ndarray
) -> np.ndarray | None:
    """The closed form, for a function that is straight between its breaks, as thresholds and hinges are."""
    edges = np.r_[low, breaks, high]
    edges = edges[np.diff(edges, prepend=-np.inf) > 1e-9 * (high - low)]
    x = edges[:-1, None] + np.diff(edges)[:, None] * np.linspace(0.01, 0.99, 33)
    y = function(x) + 0 * x
    slopes = (y[:, -1] - y[:, 0]) / (x[:, -1] - x[:, 0])
    intercepts = y[:, 0] - slopes * x[:, 0]
    if not (np.abs(intercepts[:, None] + slopes[:, None] * x - y) <= 1e-11 * np.abs(y).max()).all():
        return None
    values = intercepts[0] + slopes[0] * mean
    for edge, step, bend in zip(edges[1:-1], np.diff(intercepts), np.diff(slopes), strict=True):
        z = (mean - edge) / sd
        values += (step + bend * mean) * ndtr(z)
        if bend:
            values += bend / np.sqrt(2 * np.pi) * sd * np.exp(-0.5 * np.minimum(z**2, 1_000))
    return values


def _univariate(tree: ast.expr, mean: np.ndarray, sd: np.ndarray, evaluator: Evaluator) -> np.ndarray:
    def function(x: np.ndarray) -> np.ndarray:
        return evaluator.numbers(tree, lambda _: x)

    values = np.full(len(mean), np.nan)
    known = sd == 0
    vague = (sd > 0) & np.isfinite(mean)
    if known.any():
        values[known] = function(mean[known]) + 0 * mean[known]
    if not vague.any():
        return values
    mean = mean[vague]
    sd = sd[vague]
    low = (mean - _REACH * sd).min()
    high = (mean + _REACH * sd).max()
    breaks = _breaks(tree, low, high, evaluator)
    if len(breaks) and (exact := _if_straight(function, breaks, low, high, mean, sd)) is not None:
        values[vague] = exact
        return values
    # The expectation is smooth on the scale of sd, so many points can share a table.
    sizes = 8 + int(6 * np.ptp(mean) / sd.min()), 8 + int(12 * np.log(sd.max() / sd.min()))
    if 4 * sizes[0] * sizes[1] > len(mean):
        values[vague] = _quadrature(function, breaks, mean, sd)
        return values
    means = np.linspace(mean.min() - sd.min(), mean.max() + sd.min(), sizes[0])
    logs = np.linspace(np.log(sd.min()) - 0.01, np.log(sd.max()) + 0.01, sizes[1])
    table = _quadrature(function, breaks, np.repeat(means, sizes[1]), np.tile(np.exp(logs), sizes[0]))
    values[vague] = RectBivariateSpline(means, logs, table.reshape(sizes), kx=5, ky=5).ev(mean, np.log(sd))
    return values


@functools.cache
def _normal_points(dimensions: int) -> np.ndarray:
    """Evenly spread standard normal points whose mean and covariance are exact."""
    from scipy.stats import qmc

    half = ndtri(qmc.Sobol(dimensions, seed=0).random(max(_POINTS, 1 << dimensions.bit_length())))
    points = np.vstack([half, -half])
    return np.linalg.solve(np.linalg.cholesky(points.T @ points / len(points)), points.T)


def _by_points(tree: ast.expr, predictions: Predictions, evaluator: Evaluator) -> np.ndarray:
    """Quasi-Monte Carlo, for a function of several field lags that does not come apart."""
    laws = {field_lag: predictions(field_lag) for field_lag in map(FieldLag.named, names_in(tree))}
    if not any(law.variance.any() for law in laws.values()):
        return at_values(tree, lambda field_lag: laws[field_lag].mean, evaluator)
    fields = sorted({field_lag.field for field_lag in laws})
    z = _normal_points(len(laws) + len(fields))
    count = len(next(iter(laws.values())).mean)
    values = np.empty(count)
    pieces = list(chunks(count, z.size))
    for rows in track(pieces, "Integrating a term over the fields", len(pieces)):
        draws = {}
        for index, (field_lag, prediction) in enumerate(laws.items()):
            mean, variance, lasting = prediction.take((rows, None))
            draws[field_lag] = mean + np.sqrt(np.maximum(variance - lasting, 0.0)) * z[index]
            draws[field_lag] += np.sqrt(lasting) * z[len(laws) + fields.index(field_lag.field)]
        values[rows] = at_values(tree, draws.__getitem__, evaluator).mean(axis=1)
    return values


# Thresholds and bins on a field, rewritten as they were plainly meant.

AtGauges = Callable[[ast.expr], np.ndarray]


def _readings(tree: ast.expr, at_gauges: AtGauges) -> np.ndarray:
    values = at_gauges(tree)
    return values[np.isfinite(values)]


def _comparison(factor: Factor, node: ast.Compare, at_gauges: AtGauges) -> ast.expr | None:
    (sign,) = node.ops
    left, right = operands(node)
    if names_in(left) and names_in(right) and is_affine(left) and is_affine(right):
        # One normal variable against zero has an exact probability.
        return ast.Compare(ast.BinOp(left, ast.Sub(), right), [sign], [ast.Constant(0.0)])
    field, value = (left, right) if names_in(left) else (right, left)
    if (
        not isinstance(sign, ast.Eq | ast.NotEq)
        or names_in(value)
        or not isinstance(field, ast.Name | Restored)
    ):
        return None
    readings = _readings(field, at_gauges)
    equal = isinstance(sign, ast.Eq)
    if literal(value) == readings.min():
        return ast.Compare(field, [ast.LtE() if equal else ast.Gt()], [value])
    if literal(value) == readings.max():
        return ast.Compare(field, [ast.GtE() if equal else ast.Lt()], [value])
    raise InputError(
        f"{factor.expr} asks for exact equality, which has no chance between gauges. Use <= or >=."
    )


def _bins(factor: Factor, node: ast.Call, at_gauges: AtGauges, log: Log) -> ast.expr | None:
    value, listed = operands(node)
    edges = np.ravel(literal(listed))
    readings = _readings(value, at_gauges)
    if edges.dtype.kind not in "iuf" or not readings.size or not (np.diff(edges) > 0).all():
        return None
    inner = edges[(edges > readings.min()) & (edges <= readings.max())]
    if not inner.size:
        raise InputError(
            f"No edge of {factor.expr} lies within the readings, {readings.min():.4g} to "
            f"{readings.max():.4g}."
        )
    if edges[-1] > readings.max():
        outer = first_few(f"{edge:g}" for edge in np.setdiff1d(edges, inner))
        log.note(
            f"In {factor.expr}, {outer} only bound the readings. The reference is the bin below {inner[0]:g}."
        )
        return ast.Call(
            node.func, [value, ast.List([ast.Constant(float(edge)) for edge in inner], ast.Load())], []
        )
    if edges[0] <= readings.min():
        log.note(
            f"No reading lies below {edges[0]:g}, so the reference of {factor.expr} is the bin {edges[-1]:g} "
            "up."
        )
    return None


def as_meant(factor: Factor, tree: ast.expr, at_gauges: AtGauges, log: Log) -> ast.expr:
    """Read equality with the least reading as "at most", and leave out edges that only bound the readings."""

    def replace(node: ast.expr) -> ast.expr | None:
        if not names_in(node):
            return node
        if isinstance(node, ast.Compare) and len(node.ops) == 1:
            return _comparison(factor, node, at_gauges)
        if isinstance(node, ast.Call) and function_of(node) == "bins" and len(operands(node)) == 2:
            return _bins(factor, node, at_gauges, log)
        return None

    return substitute(tree, replace)
