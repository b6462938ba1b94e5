"""One period of a field whose covariance is known, with textbook answers to check against."""

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats
from scipy.spatial.distance import cdist

import bayes_misalign as bm

SILL, RANGE = 1.0, 4.0


def tables(stations=40, sites=60, seed=0):
    """Stations (x, y, elev, rain) and outcomes (x, y, elev, age, h), with a slope of 1 on rain."""
    rng, count = np.random.default_rng(seed), stations + sites
    points, elev = rng.uniform(0, 10, (count, 2)), rng.uniform(1, 5, count)
    root = np.linalg.cholesky(SILL * np.exp(-cdist(points, points) / RANGE))
    rain = 5 + 0.5 * elev + root @ rng.standard_normal(count)
    both = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "elev": elev, "rain": rain})
    outcomes = both[stations:].reset_index(drop=True)
    outcomes["age"] = rng.integers(20, 60, sites).astype(float)
    outcomes["h"] = outcomes.pop("rain") + 0.05 * outcomes["age"] + rng.normal(0, 0.5, sites)
    return both[:stations].copy(), outcomes


def fit(formula, stations, **options):
    """A field with its covariance held at the truth, so that `kriged` can check it."""
    held = {"sill": SILL, "range": RANGE, "nugget": 0}
    return bm.fit_field(formula, stations, xy=("x", "y"), fixed=held, progressbar=False, **options)


def kriged(stations, sites, trend=lambda table: []):
    """Universal Kriging from the textbook's bordered system; `trend` lists a table's trend columns."""
    own, new = (np.column_stack([np.ones(len(table)), *trend(table)]) for table in (stations, sites))
    near, far = (
        SILL * np.exp(-cdist(table[["x", "y"]], stations[["x", "y"]]) / RANGE) for table in (stations, sites)
    )
    system = np.block([[near, own], [own.T, np.zeros((own.shape[1],) * 2)]])
    return np.hstack([far, new]) @ np.linalg.solve(system, np.r_[stations["rain"], np.zeros(own.shape[1])])


def least_squares(y, *columns):
    """The coefficients of `columns`, in a regression that also has an intercept."""
    design = np.column_stack([*columns, np.ones(len(y))]).astype(float)
    return np.linalg.lstsq(design, np.asarray(y, dtype=float))[0][:-1]


def dummies(groups):
    return pd.get_dummies(np.asarray(groups), drop_first=True).to_numpy(dtype=float)


def slope(formula, outcomes, stations, **options):
    study = bm.Study(formula, outcomes, fit("rain ~ 1", stations), **options)
    return bm.krige_and_regress(study, se="naive").summary().loc["rain", "estimate"]


def assert_close(found, expected, atol=1e-6):
    np.testing.assert_allclose(found, expected, rtol=0, atol=atol)


def clustered_interval(y, regressor, groups):
    """The 95% interval with effects and clusters by `groups`, under fixest's small-sample rule."""
    y, regressor = (
        (column - column.groupby(np.asarray(groups)).transform("mean")).to_numpy()
        for column in (pd.Series(np.asarray(y)), pd.Series(regressor))
    )
    beta, rows = regressor @ y / (regressor @ regressor), len(y)
    scores = np.bincount(pd.factorize(np.asarray(groups))[0], regressor * (y - beta * regressor))
    correction = len(scores) / (len(scores) - 1) * (rows - 1) / (rows - 2)
    se = np.sqrt(correction * scores @ scores) / (regressor @ regressor)
    return beta + np.array([-1, 1]) * stats.t.ppf(0.975, len(scores) - 1) * se


def clustered(study, cluster):
    table = bm.krige_and_regress(study, se="cluster", cluster=cluster).summary()
    return table.loc["rain", ["lower", "upper"]].to_numpy(dtype=float)


def sample(draws, **options):
    options = {"tune": 0, "chains": 1, "cores": 1, "random_seed": 1, "progressbar": False} | options
    return pm.sample(draws, compute_convergence_checks=False, **options)


def zoned():
    """The tables with a zone of 1, 2 or 3, where zone 2 is wetter."""
    stations, outcomes = (table.assign(zone=np.arange(len(table)) % 3 + 1) for table in tables())
    stations["rain"] += 2 * (stations["zone"] == 2)
    return stations, outcomes
