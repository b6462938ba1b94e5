"""The second link: the moments' covariance, exactly, by simulation, or by Theorem 1."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.spatial import KDTree

from bayes_misalign.core.errors import InputError, check_size
from bayes_misalign.core.options import check_count
from bayes_misalign.field.variogram import lag_vectors
from bayes_misalign.methods.moments import corrections
from bayes_misalign.methods.moments.algebra import MomentAlgebra, ResidualLaw
from bayes_misalign.methods.moments.forms import Moment, MomentSet, Spec
from bayes_misalign.methods.moments.options import DistanceOptions

# The lag moments' covariance by the limit in the paper's Theorem 1, case (i).
# The theorem's sigma_ij(0) / n is the part from pairs that share a site, and Q C_1 times the integral of
# sigma_ij the part from all others. It assumes that each site starts exactly one pair in each bin. Real bins
# hold more or fewer, so here the first part counts every way in which two pairs can share a site.

OfLags = Callable[[np.ndarray], np.ndarray]
_GRID = 401


def squared_density(points: np.ndarray) -> float:
    """The integral of the squared density of places, which is Q over the region's area.

    It is the rate of close pairs per unit area, within the typical distance to the fourth neighbour.
    """
    places = np.unique(points, axis=0)
    tree = KDTree(places)
    count = len(places)
    if count < 6:
        raise InputError("Theorem 1's limit needs at least six places in every period.")
    # Averaging over radii smooths a lattice's steps.
    radii = np.median(tree.query(places, k=5)[0][:, 4]) * np.linspace(1, 2, 12)
    close = tree.count_neighbors(tree, radii) - count
    return float(close.sum() / (np.pi * radii**2).sum() / (count * (count - 1)))


def _convolution(first: OfLags, second: OfLags, half: float) -> OfLags:
    """The integral over the plane of first(x) second(x + lag), for two even functions."""
    steps = np.linspace(-half, half, _GRID)
    grid = np.stack(np.meshgrid(steps, steps, indexing="ij"), axis=2)
    cell = steps[1] - steps[0]
    size = (2 * _GRID, 2 * _GRID)
    middle = slice(_GRID // 2, _GRID // 2 + _GRID)
    spectrum = np.fft.rfft2(first(grid), size, (0, 1)) * np.fft.rfft2(second(grid), size, (0, 1))
    table = np.fft.irfft2(spectrum)[middle, middle] * cell**2
    return lambda lags: map_coordinates(table, np.moveaxis((lags + half) / cell, -1, 0), order=1)


def limit_covariance(moments: MomentSet, specs: Sequence[Spec], law: ResidualLaw) -> np.ndarray:
    """Treat each moment as a quadratic form in the two ends of a pair at its bin's mean lag."""
    model = moments.model
    field = moments.field
    sites = moments.sites
    bins = moments.bins
    if (
        len(model.terms) > 1
        or (model.modifiers != 1).any()
        or model.weight_column
        or "cluster_sd" in law.params
    ):
        raise InputError(
            "Theorem 1 covers one plain slope with independent or spatial errors and no weights. "
            'Use covariance="exact".'
        )
    covariance = field.covariance
    stations = len(field.stations.values)
    is_cross, is_pair = (
        np.array([spec.kind in kinds for spec in specs]) for kinds in (["cross"], ["cross", "station"])
    )
    keys = np.array([spec.key or 0 for spec in specs])
    distance = is_pair * np.where(is_cross, moments.cross_distance[keys], moments.station_distance[keys])
    pairs = np.where(
        is_cross, moments.cross_pairs[0, keys], np.where(is_pair, moments.station_pairs[keys], stations)
    )
    form = np.array([[0, 0.5], [0.5, 0]] if moments.form == "covariance" else [[1, -1], [-1, 1]])

    # By end of the pair and moment, in standardised units: only a cross moment's first end is an outcome.
    outcome = np.array([is_cross, np.zeros(len(specs), dtype=bool)])
    load = np.where(outcome, moments.regression.beta[0] * moments.field_scale / moments.outcome_scale, 1.0)
    outcome_noise = law.params["sigma"] ** 2 * len(sites) / len(model) / moments.outcome_scale**2
    noise = np.where(outcome, outcome_noise, covariance.nugget / moments.field_scale**2)

    def of_field(lags: np.ndarray) -> np.ndarray:
        return covariance.at(np.linalg.norm(covariance.stretch(lags), axis=-1)) / moments.field_scale**2

    def of_errors(lags: np.ndarray) -> np.ndarray:
        return law.spatial(np.linalg.norm(lags, axis=-1)) / moments.outcome_scale**2

    reach = max(covariance.range, min(law.params.get("error_range", 0), 3 * covariance.range))
    parts = (of_field, of_errors)
    convolved = [
        [_convolution(a, b, 2 * max(bins.edges[-1], moments.cross_bins.edges[-1]) + 6 * reach) for b in parts]
        for a in parts
    ]
    ends = list(itertools.product((0, 1), repeat=2))
    weights = {(a, c): (np.outer(load[a], load[c]), np.outer(outcome[a], outcome[c])) for a, c in ends}

    def offsets(turn: float) -> dict[tuple[int, int], np.ndarray]:
        """From end a of each moment's pair to end c of each other's, turned by `turn` degrees."""
        own, other = (lag_vectors(distance, bins.azimuth(keys) + angle) for angle in (0, turn))
        return {(a, c): c * other[None] - a * own[:, None] for a, c in ends}

    def sigma(lags: dict[tuple[int, int], np.ndarray], shift: np.ndarray | float) -> Any:
        """Isserlis' formula, with the second pair moved by `shift`."""
        between = {}
        for (a, c), lag in lags.items():
            same = (np.abs(lag + shift).sum(axis=-1) < 1e-9 * bins.edges[-1]) & (
                outcome[a][:, None] == outcome[c]
            )
            between[a, c] = sum(w * part(lag + shift) for w, part in zip(weights[a, c], parts, strict=True))
            between[a, c] = between[a, c] + same * noise[a][:, None]
        return 2 * sum(
            form[a, b] * form[c, d] * between[a, c] * between[b, d] for a, b in ends for c, d in ends
        )

    places = [np.vstack([moments.periods[t].points, sites.points[at]]) for t, at in sites.by_period()]
    shares = np.array([len(points) for points in places]) / sum(map(len, places))
    per_area = float(shares**2 @ [squared_density(points) for points in places])
    total = np.diag(sigma(offsets(0), 0.0).diagonal() / pairs)
    # A bin holds opposite directions alike, and two of its lags differ by a third of a sector on average.
    turns = [side + sign * 60 / bins.directions for side in (0, 180) for sign in (-1, 1)]
    for lags in map(offsets, turns):
        for a, c in ends:
            can_share = (outcome[a][:, None] == outcome[c]) & np.outer(is_pair | (a == 0), is_pair | (c == 0))
            can_share &= is_pair[:, None] | is_pair
            count = np.where(outcome[a], len(sites), stations)[:, None]
            total += can_share * sigma(lags, -lags[a, c]) / count / len(turns)
        for (a, b), (c, d), (p, q) in itertools.product(ends, repeat=3):
            if weight := 2 * form[a, b] * form[c, d] * per_area / len(turns):
                total += (
                    weight * weights[a, c][p] * weights[b, d][q] * convolved[p][q](lags[a, c] - lags[b, d])
                )
    return (total + total.T) / 2


# The moments' covariance by simulation.


def simulate_moments(
    moments: MomentSet, law: ResidualLaw, inflation: float, extras: Sequence[Moment], count: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draw every moment at the two-step estimates; also give the mean of its outcome-only part."""
    model = moments.model
    field = moments.field
    sites = moments.sites
    size = count * (len(model) + len(field.stations.values))
    check_size("Simulating the moments", "rows and stations times simulations", size, "Lower simulations=.")
    rng = np.random.default_rng(seed)
    regression = moments.regression
    readings = np.repeat(field.stations.values[:, None], count, axis=1)
    kriged = np.repeat(field.trend_at(sites)[:, None], count, axis=1)
    for period, dense in enumerate(moments.periods):
        noise = dense.root @ rng.standard_normal((len(dense), count))
        readings[dense.rows] = dense.fitted_trend[:, None] + noise
        if period in moments.site_rows:
            kriged[moments.site_rows[period]] += moments.kriging_weights(period) @ noise
    weighted = model.loading(sites, model.modifiers @ regression.beta) @ kriged
    weighted += np.sqrt(inflation) * law.draw(count, rng)
    y = model.projection(weighted)
    draws = [moments.statistics(y, readings)]
    readings += field.common_at_readings[:, None]
    controls_part = (
        model.y - regression.regressors @ regression.beta - regression.residuals / model.root_weights
    )
    outcomes = controls_part[:, None] + weighted / model.root_weights[:, None]
    for extra in extras:
        if callable(extra.statistic):
            draws.append(
                np.array([[extra.statistic(*pair) for pair in zip(outcomes.T, readings.T, strict=True)]])
            )
        else:
            draws.append(np.zeros((1, count)))
    return np.vstack(draws), moments.squares(y).mean(axis=1)


@dataclass(frozen=True, eq=False)
class MomentCovariance:
    """The covariance of the chosen moments.

    Attributes
    ----------
    modelled : (moments, moments)
        Under the error model, times kappa. The weights and the overidentification test use it.
    sandwich : (moments, moments)
        The one in the sandwich. Without an error model it is taken at the observed residuals.
    linear : (moments, 1 + slopes, moments, 1 + slopes)
        The part that is linear in the readings, with the residuals or a regressor as its weights.
    squares : (moments,)
        The mean of each moment's part in the outcomes alone, where it was simulated.
    """

    modelled: np.ndarray
    sandwich: np.ndarray
    linear: np.ndarray
    kappa: np.ndarray
    squares: np.ndarray

    @property
    def sd(self) -> np.ndarray:
        """Each moment's modelled standard deviation."""
        return np.sqrt(np.maximum(self.modelled.diagonal(), 1e-300))


def _by_pair(moments: MomentSet, by_slope: np.ndarray) -> np.ndarray:
    factor = np.array([1.0 if spec.slope is None else by_slope[spec.slope] for spec in moments.specs])
    return np.sqrt(np.outer(factor, factor))


def moment_covariance(
    moments: MomentSet,
    algebra: MomentAlgebra,
    law: ResidualLaw,
    stretches: np.ndarray,
    extras: Sequence[Moment],
    options: DistanceOptions,
    seed: int,
) -> MomentCovariance:
    """Assemble it for the moments in use and the extra ones."""
    rows = list(range(moments.used))
    added = (0, len(extras))
    # What a panel adds lies in the residuals, and does not grow as a trial slope moves away.
    scale = np.ones(algebra.linear.shape[:2])
    scale[:, 0] = np.sqrt(_by_pair(moments, stretches).diagonal())
    linear = algebra.linear * scale[:, :, None, None] * scale
    inflation = np.ones(len(stretches))
    own = moments.kriging_rows
    if options.errors is None:
        inflation = corrections.kappa(linear[own, 0, own, 0], algebra.modelled[own, own])
    varying = algebra.modelled * _by_pair(moments, inflation)
    squares = np.zeros(len(rows))
    modelled = np.pad((algebra.quadratic + varying)[np.ix_(rows, rows)], added)
    if options.simulates:
        count = check_count("simulations", options.simulations, 10 * len(modelled))
        draws, squares = simulate_moments(moments, law, inflation.max(), extras, count, seed)
        varying = algebra.modelled * inflation.max()
        modelled = np.atleast_2d(np.cov(draws[rows + list(range(len(moments.specs), len(draws)))]))
    sandwich = modelled = modelled + np.diag([0.0] * len(rows) + [extra.variance or 0.0 for extra in extras])
    if options.covariance == "limit":
        sandwich = modelled.copy()
        sandwich[np.ix_(rows, rows)] = limit_covariance(moments, moments.lags, law)
    elif options.errors is None:
        sandwich = modelled - np.pad((varying - linear[:, 0, :, 0])[np.ix_(rows, rows)], added)
    linear = np.pad(linear[rows][:, :, rows], [added, (0, 0)] * 2)
    return MomentCovariance(modelled, sandwich, linear, inflation, squares[rows])


# The third link: the weights B, as a root R with B = R'R.

_COLLINEAR = 1e-6


def whitener(covariance: np.ndarray) -> np.ndarray:
    """R with R'R the inverse covariance, leaving out combinations that are nearly collinear."""
    sd = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    scale = np.divide(1.0, sd, out=np.zeros_like(sd), where=sd > 0)
    values, vectors = np.linalg.eigh(covariance * np.outer(scale, scale))
    kept = values > _COLLINEAR
    return (vectors[:, kept] / np.sqrt(values[kept])).T * scale


def weight_root(kind: str, covariance: np.ndarray, at_zero: np.ndarray) -> np.ndarray:
    """`at_zero` is the cross moments' covariance for a slope of zero; they come first."""
    if kind == "identity":
        return np.eye(len(covariance))
    if kind == "diagonal":
        return whitener(np.diag(covariance.diagonal()))
    if kind == "blocks":
        covariance = covariance.copy()
        cross = len(at_zero)
        covariance[:cross] = 0.0
        covariance[:, :cross] = 0.0
        covariance[:cross, :cross] = at_zero
    return whitener(covariance)
