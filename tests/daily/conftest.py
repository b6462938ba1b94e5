import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist


@pytest.fixture(scope="package")
def days():
    """Four years of weather at 25 gauges, without a gap."""
    rng, dates = np.random.default_rng(0), pd.date_range("1999-01-01", "2002-12-31")
    points = rng.uniform(0, 1.5, (25, 2))
    root = np.linalg.cholesky(np.exp(-cdist(points, points) / 3) + 0.02 * np.eye(25))
    heat, wet = (rng.standard_normal((len(dates), 25)) @ root.T for _ in range(2))
    high = (
        18
        - 10 * np.cos(2 * np.pi * dates.day_of_year.to_numpy() / 365)[:, None]
        + 4 * heat
        + rng.normal(size=25)
    )
    table = pd.DataFrame(
        {"date": dates.repeat(25), "station": np.tile([f"g{k:02}" for k in range(25)], len(dates))}
    )
    table["lon"], table["lat"] = np.tile(points + [-95, 40], (len(dates), 1)).round(4).T
    table["tmax_c"], table["rain_mm"] = (
        high.ravel().round(1),
        (6 * (wet - 0.2).clip(0) ** 1.5).ravel().round(1),
    )
    return table.assign(tmin_c=(table["tmax_c"] - rng.uniform(7, 11, len(table))).round(1))
