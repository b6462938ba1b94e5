"""The moments' covariance by simulation, and by the limit in the paper's Theorem 1."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from bayes_misalign.core.errors import InputError, Log
from bayes_misalign.core.limits import check_size
from bayes_misalign.field.variogram import lag_vectors
from bayes_misalign.frequentist.moments import Moment, MomentSet, Spec
from bayes_misalign.frequentist.residual_law import ResidualLaw


def simulate_moments(
    moments: MomentSet, law: ResidualLaw, inflation: float, extras: Sequence[Moment], count: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Simulate at the two-step estimates; return every moment's draws, and the mean of its outcome-only part."""
    study, field, sites = moments.study, moments.field, moments.sites
    size = count * (len(study) + len(field.stations.values))
    check_size("Simulating the moments", "rows and stations times simulations", size, "Lower simulations=.")
    rng, regression = np.random.default_rng(seed), moments.regression
    readings = np.repeat(field.stations.values[:, None], count, axis=1)
    kriged = np.repeat(field.trend_at(sites)[:, None], count, axis=1)
    for period, block in enumerate(field.blocks):
        kriger = field.exact_kriger(period)
        noise = kriger.root @ rng.standard_normal((len(block), count))
        readings[block.rows] = (block.trend @ kriger.trend)[:, None] + noise
        if period in moments.site_rows:
            kriged[moments.site_rows[period]] += moments.kriging_weights(period) @ noise
    weighted = study.loading(sites, study.modifiers @ regression.beta) @ kriged
    weighted += np.sqrt(inflation) * law.draw(count, rng)
    y = study.projection(weighted)
    draws = [moments.statistics(y, readings)]
    controls_part = study.y - study.regressors @ regression.beta - regression.residuals / study.root_weights
    outcomes = controls_part[:, None] + weighted / study.root_weights[:, None]
    for extra in extras:
        if callable(extra.statistic):
            draws.append(
                np.array([[extra.statistic(*pair) for pair in zip(outcomes.T, readings.T, strict=True)]])
            )
        else:
            draws.append(np.zeros((1, count)))
    return np.vstack(draws), moments.squares(y).mean(axis=1)


def squared_density(points: np.ndarray) -> float:
    """The integral of the squared density of places, which is Q over the region's area.

    It is the rate of close pairs per unit area, within the typical distance to the fourth neighbour.
    """
    places = np.unique(points, axis=0)
    tree, count = KDTree(places), len(places)
    if count < 6:
        raise InputError("Theorem 1's limit needs at least six places in every period.")
    # Averaging over radii smooths a lattice's steps.
    radii = np.median(tree.query(places, k=5)[0][:, 4]) * np.linspace(1, 2, 12)
    close = tree.count_neighbors(tree, radii) - count
    return float(close.sum() / (np.pi * radii**2).sum() / (count * (count - 1)))


def limit_covariance(moments: MomentSet, specs: Sequence[Spec], law: ResidualLaw, log: Log) -> np.ndarray:
    """(sigma_ij(0) + Q C_1 * integral of sigma_ij) / n, with each bin at its mean lag."""
    study, field, sites, bins = moments.study, moments.field, moments.sites, moments.bins
    if (
        len(study.terms) > 1
        or np.ptp(study.modifiers) > 0
        or study.weight_column
        or "cluster_sd" in law.params
    ):
        raise InputError(
            "Theorem 1 covers one plain slope with independent or spatial errors and no weights. "
            'Use covariance="exact".'
        )
    covariance, unit = field.covariance, moments.field_scale
    beta = float(moments.regression.beta[0] * study.modifiers[0, 0]) * unit / moments.outcome_scale
    sign = float(np.sign(study.modifiers[0, 0]))
    noise = {
        "R": covariance.nugget / unit**2,
        "Y": law.params["sigma"] ** 2 * len(sites) / len(study) / moments.outcome_scale**2,
    }

    # Each moment is a product of two linear forms, each a list of (weight, variable, offset).
    factors, pairs, origin = [], [], np.zeros(2)
    for spec in specs:
        first = "Y" if spec.kind == "cross" else "R"
        if spec.kind == "variance":
            lag, count = origin, len(field.stations.values)
        else:
            distance = (moments.cross_distance if spec.kind == "cross" else moments.station_distance)[
                spec.key
            ]
            lag = lag_vectors(np.array([distance]), bins.azimuth(np.array([spec.key])))[0]
            count = (moments.cross_pairs[0] if spec.kind == "cross" else moments.station_pairs)[spec.key]
        here, there = (1.0, first, origin), (sign if first == "Y" else 1.0, "R", lag)
        difference = [here, (-there[0], *there[1:])]
        factors.append(([here], [there]) if moments.form == "covariance" else (difference, difference))
        pairs.append(count)

    def between(a: list, b: list, shifts: np.ndarray, shared_noise: bool) -> np.ndarray:
        total = np.zeros(len(shifts))
        for weight, name, offset in a:
            for other_weight, other_name, other_offset in b:
                lags = shifts + other_offset - offset
                value = (
                    covariance.between(lags, origin[None])[:, 0]
                    / unit**2
                    * beta ** (name + other_name).count("Y")
                )
                if name == other_name == "Y":
                    value += law.spatial(np.hypot(*lags.T)) / moments.outcome_scale**2
                if name == other_name and shared_noise and not lags.any():
                    value += noise[name]
                total += weight * other_weight * value
        return total

    def sigma(i: int, j: int, shifts: np.ndarray, at_zero: bool) -> np.ndarray:
        (a, b), (c, d) = factors[i], factors[j]
        straight = between(a, c, shifts, at_zero) * between(b, d, shifts, at_zero)
        if moments.form == "variogram":
            return 2 * straight
        return straight + between(a, d, shifts, at_zero) * between(b, c, shifts, at_zero)

    half = bins.edges[-1] + 3 * max(
        covariance.range, min(law.params.get("error_range", 0), 3 * covariance.range)
    )
    steps = np.linspace(-half, half, int(np.clip(6 * half / covariance.range, 41, 121)))
    grid, cell = np.stack(np.meshgrid(steps, steps), axis=2).reshape(-1, 2), (steps[1] - steps[0]) ** 2
    places = [np.vstack([field.blocks[t].points, sites.points[at]]) for t, at in sites.by_period()]
    shares = np.array([len(points) for points in places]) / sum(map(len, places))
    per_area = float(shares**2 @ [squared_density(points) for points in places])
    starts = np.array([len(sites) if spec.kind == "cross" else len(field.stations.values) for spec in specs])
    counts = np.minimum(pairs, starts)
    if (crowding := float(np.median(pairs / starts))) > 2:
        log.warn(
            f"Theorem 1 assumes about one pair per site in a bin, and these bins have {crowding:.0f}, so the "
            "limit overstates the variance. Use more bins or directions, or the exact covariance."
        )
    result = np.empty((len(specs),) * 2)
    for i, j in zip(*np.triu_indices(len(specs)), strict=True):
        local = sigma(i, j, origin[None], True)[0] / np.sqrt(counts[i] * counts[j])
        result[i, j] = result[j, i] = local + per_area * cell * sigma(i, j, grid, False).sum()
    return result
