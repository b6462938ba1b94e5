"""Functions in a formula that learn from the data. Each takes values and returns the fitted function."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from bayes_misalign.core.options import check_choice, check_count

_MOST_COLUMNS = 200


@dataclass(frozen=True)
class Basis:
    """A fitted function, the options that give it again without data, and where it jumps or bends.

    The function returns one column, or several by name.
    """

    function: Callable[[np.ndarray], Any]
    options: dict[str, Any]
    breaks: Sequence[float] = ()


def _size(option: str, value: Any, least: int = 1) -> int:
    if check_count(option, value, least) > _MOST_COLUMNS:
        raise ValueError(f"{option} may be at most {_MOST_COLUMNS}.")
    return int(value)


def _named(columns: np.ndarray, first: int = 1) -> dict[str, np.ndarray]:
    return {str(index): column for index, column in enumerate(np.moveaxis(columns, -1, 0), first)}


def _center(values: np.ndarray, center: Any = True, scale: Any = False) -> Basis:
    return _scale(values, center, scale)


def _scale(values: np.ndarray, center: Any = True, scale: Any = True, ddof: float = 1) -> Basis:
    shift = float(center * values.mean() if isinstance(center, bool) else center)
    unit = float(
        np.sqrt(np.sum((values - shift) ** 2) / (len(values) - ddof)) if scale is True else scale or 1
    )
    return Basis(functools.partial(_standardised, shift, unit), {"center": shift, "scale": unit})


def _standardised(shift: float, unit: float, new: np.ndarray) -> np.ndarray:
    return (new - shift) / unit


def _poly(values: np.ndarray, degree: int = 1, raw: bool = False, coefs: Any = None) -> Basis:
    """Orthonormal polynomials as in R, or plain powers. `coefs` holds a centre, a unit and the weights."""
    powers = np.arange(_size("degree", degree) + 1)
    if raw:
        coefs = 0.0, 1.0, np.eye(degree + 1)[:, 1:].tolist()
    elif coefs is None:
        if len(np.unique(values)) <= degree:
            raise ValueError(f"it needs more than {degree} distinct values.")
        triangle = np.linalg.qr(((values - values.mean()) / values.std())[:, None] ** powers)[1]
        weights = np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None])[:, 1:]
        coefs = float(values.mean()), float(values.std()), weights.tolist()
    arguments = float(coefs[0]), float(coefs[1]), np.array(coefs[2], dtype=float).reshape(degree + 1, degree)
    return Basis(
        functools.partial(_polynomials, *arguments, int(not raw)),
        {"degree": degree, "raw": raw, "coefs": coefs},
    )


def _polynomials(
    centre: float, unit: float, weights: np.ndarray, first: int, new: np.ndarray
) -> dict[str, np.ndarray]:
    return _named(((new - centre) / unit)[..., None] ** np.arange(len(weights)) @ weights, first)


def _bs(
    values: np.ndarray,
    df: int | None = None,
    knots: Sequence[float] | None = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "linear",
) -> Basis:
    """B-splines with knots at quantiles, continued along their tangents past the bounds."""
    check_choice("extrapolation", extrapolation, ["linear", "raise", "clip", "na", "zero", "extend"])
    degree = _size("degree", degree, 0)
    first = int(not include_intercept)
    low = float(values.min() if lower_bound is None else lower_bound)
    high = float(values.max() if upper_bound is None else upper_bound)
    if df is not None:
        if knots is not None:
            raise ValueError("give df or knots, not both.")
        count = _size("df", df, max(degree + 1 - first, 1)) - degree - 1 + first
        inside = values if extrapolation == "extend" else values[(values >= low) & (values <= high)]
        knots = np.quantile(inside, np.linspace(0, 1, count + 2))[1:-1].tolist()
    if outside := [knot for knot in knots or () if not low <= knot <= high]:
        raise ValueError(
            f"the knot {outside[0]:g} lies outside the values, which run from {low:.4g} to {high:.4g}."
        )
    edges = np.pad(np.array([low, *sorted(knots or ()), high], dtype=float), degree, mode="edge")
    spline = BSpline(edges, np.eye(_size("df", len(edges) - degree - 1))[:, first:], degree)

    options = {"knots": sorted(knots or ()), "degree": degree, "include_intercept": include_intercept}
    options |= {"lower_bound": low, "upper_bound": high, "extrapolation": extrapolation}
    return Basis(
        functools.partial(_b_splines, spline, extrapolation, first), options, np.unique(edges).tolist()
    )


def _b_splines(spline: BSpline, extrapolation: str, first: int, new: np.ndarray) -> dict[str, np.ndarray]:
    near = new if extrapolation == "extend" else np.clip(new, spline.t[0], spline.t[-1])
    columns = spline(near)
    beyond = new != near
    if extrapolation == "linear" and spline.k:
        columns[beyond] += spline(near[beyond], 1) * (new - near)[beyond, None]
    elif extrapolation in ("raise", "na", "zero"):
        columns[beyond] = 0.0 if extrapolation == "zero" else np.nan
    return _named(columns, first)


def _ns(
    values: np.ndarray,
    df: int | None = None,
    knots: Any = None,
    boundary: Sequence[float] | None = None,
    intercept: bool = False,
) -> Basis:
    """Natural cubic splines, as in R: the B-splines' combinations that do not bend at the boundary."""
    if boundary is not None and np.shape(boundary) != (2,):
        raise ValueError("boundary is two numbers, such as [5, 30].")
    low, high = map(float, (values.min(), values.max()) if boundary is None else boundary)
    if df is not None and knots is not None:
        raise ValueError("give df or knots, not both.")
    if df is not None:
        shares = np.linspace(0, 1, _size("df", df, 1 + intercept) + 1 - intercept)[1:-1]
        knots = np.quantile(values[(values >= low) & (values <= high)], shares)
    inner = sorted(map(float, np.ravel([] if knots is None else knots)))
    _size("knots", len(inner), 0)
    if not (np.diff([low, *inner, high]) > 0).all():
        raise ValueError(
            f"its knots, {[float(f'{knot:.4g}') for knot in inner]}, must differ, and lie inside its "
            f"boundary, {low:.4g} to {high:.4g}. Where many values are alike, give the knots."
        )
    edges = np.pad([low, *inner, high], 3, mode="edge")
    splines = np.eye(len(edges) - 4)[:, int(not intercept) :]
    bends = BSpline(edges, splines, 3)([low, high], 2)
    straight = np.linalg.qr(bends.T, mode="complete")[0][:, 2:]
    function = functools.partial(_b_splines, BSpline(edges, splines @ straight, 3), "linear", 1)
    return Basis(
        function, {"knots": inner, "boundary": [low, high], "intercept": intercept}, [low, *inner, high]
    )


def _cr(values: np.ndarray, df: int | None = None, **options: Any) -> Basis:
    """Natural cubic splines, as in mgcv."""
    for name in options:
        check_choice("option", name, ["knots", "lower_bound", "upper_bound", "constraints", "extrapolation"])
    _size("knots", len(options.get("knots") or ()), 0)
    state: dict[str, Any] = {}
    _natural_splines(options | {"df": df if df is None else _size("df", df, 2), "_state": state}, values)
    low, *inner, high = state["knots"]
    options |= {"knots": inner, "lower_bound": low, "upper_bound": high}
    options |= {
        "constraints": None if state["constraints"] is None else np.asarray(state["constraints"]).tolist()
    }
    return Basis(functools.partial(_natural_splines, options | {"_state": state}), options, state["knots"])


def _natural_splines(options: dict[str, Any], new: np.ndarray) -> dict[str, np.ndarray]:
    from formulaic.transforms import TRANSFORMS

    columns = TRANSFORMS["cr"](np.nan_to_num(new).ravel(), **options)
    return {str(key): columns[key].reshape(new.shape) + 0 * new for key in columns}


def _bins(values: np.ndarray, edges: Sequence[float]) -> Basis:
    """An indicator for each interval [a, b) but the first."""
    cuts = np.array(edges, dtype=float)
    if cuts.ndim != 1 or not _size("edges", len(cuts)) or not (np.diff(cuts) > 0).all():
        raise ValueError("the edges must be a rising list, such as [300, 500, 700].")
    return Basis(functools.partial(_indicators, cuts), {"edges": cuts.tolist()}, cuts.tolist())


def _indicators(cuts: np.ndarray, new: np.ndarray) -> dict[str, np.ndarray]:
    return {
        f"{low:.12g}" + (f" to {high:.12g}" if high < np.inf else " up"): ((new >= low) & (new < high))
        + 0 * new
        for low, high in itertools.pairwise([*cuts, np.inf])
    }


BASES: dict[str, Callable[..., Basis]] = {
    "center": _center,
    "scale": _scale,
    "poly": _poly,
    "bs": _bs,
    "ns": _ns,
    "cr": _cr,
    "bins": _bins,
}
