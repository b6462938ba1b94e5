"""The moments' covariance by simulation."""

from collections.abc import Sequence

import numpy as np

from bayes_misalign.core.limits import check_size
from bayes_misalign.methods.moments.forms import Moment, MomentSet
from bayes_misalign.methods.moments.residual_law import ResidualLaw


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
