"""Slow, dense versions of what the package computes, written from the formulas."""

import contextlib
import warnings

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

import bayes_misalign as bm


@contextlib.contextmanager
def quietly():
    """For tests of numbers on data too small or too real to raise no warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bm.MisalignWarning)
        yield


def exponential(first, second, sill, length):
    """Covariance between the rows of two tables, zero across years."""
    same = first["year"].to_numpy()[:, None] == second["year"].to_numpy()
    return same * sill * np.exp(-cdist(first[["x", "y"]], second[["x", "y"]]) / length)


def trend_design(table, years, columns=()):
    dummies = (table["year"].to_numpy()[:, None] == np.asarray(years)).astype(float)
    return np.hstack([dummies, *(dummies * table[[name]].to_numpy() for name in columns)])


def dense_kriging(stations, sites, sill, length, nugget, columns=()):
    """The universal Kriging weights W and the stations' covariance K, from the bordered system."""
    years = np.unique(stations["year"])
    K = exponential(stations, stations, sill, length) + nugget * np.eye(len(stations))
    S = trend_design(stations, years, columns)
    system = block_diag(K, np.zeros((S.shape[1],) * 2))
    system[: len(K), len(K) :], system[len(K) :, : len(K)] = S, S.T
    right = np.hstack([exponential(sites, stations, sill, length), trend_design(sites, years, columns)])
    return np.linalg.solve(system, right.T).T[:, : len(K)], K


def annihilator(design):
    return np.eye(len(design)) - design @ np.linalg.pinv(design, rcond=1e-11)


def dummies(table, *names):
    return np.hstack([pd.get_dummies(table[name]).to_numpy(float) for name in names])


def slopes(estimate):
    return estimate.summary(controls=False).to_numpy()


def tiny_tables(seed=0, stations=16, sites=10, years=1, repeats=1):
    """A few stations with a trend variable, and rows that may share places."""
    rng, gauges, rows = np.random.default_rng(seed), [], []
    for year in range(years):
        table = pd.DataFrame(rng.uniform(0, 6, (stations + sites, 2)), columns=["x", "y"])
        table = table.assign(year=year, elevation=rng.normal(size=len(table)))
        root = np.linalg.cholesky(exponential(table, table, 2.0, 3.0))
        table["rain"] = 5 + 0.5 * table["elevation"] + root @ rng.normal(size=len(table))
        gauges.append(table[:stations])
        rows += [table[stations:]] * repeats
    people = pd.concat(rows, ignore_index=True)
    people = people.assign(age=rng.normal(size=len(people)), group=rng.integers(3, size=len(people)))
    people["sex"] = rng.choice(["f", "m"], len(people))
    people["outcome"] = people.pop("rain") + 0.3 * people["age"] + 0.7 * rng.normal(size=len(people))
    return people, pd.concat(gauges, ignore_index=True)


def tiny_study(formula="outcome ~ rain", field="rain ~ 1", tables=None, weights=None, **options):
    """A study on `tiny_tables`. They are too few to test for spatial correlation, so that check is off."""
    people, gauges = tables or tiny_tables()
    period = "year" if gauges["year"].nunique() > 1 else None
    with quietly():
        fitted = bm.fit_field(field, gauges, xy=("x", "y"), period=period, **options)
        fitted.likelihood_ratio = None
        return bm.Study(formula, people, fitted, weights=weights)


def noisy_tables(**sizes):
    people, gauges = tiny_tables(**sizes)
    return people, gauges.assign(rain=gauges["rain"] + np.random.default_rng(5).normal(size=len(gauges)))


ANOMALY, LASTING = {"sill": 1.0, "range": 3.0, "nugget": 0.2}, {"sill": 2.0, "range": 4.0, "nugget": 0.3}
TRUE_PANEL = ANOMALY | {f"lasting_{name}": value for name, value in LASTING.items()}


def panel_covariance(first, second, anomaly=ANOMALY, lasting=LASTING, nuggets=False):
    """Of a field with a lasting part, between the rows of two tables."""
    distances = cdist(first[["x", "y"]], second[["x", "y"]])
    same = first["year"].to_numpy()[:, None] == second["year"].to_numpy()
    own, shared = (
        p["sill"] * np.exp(-distances / p["range"]) + nuggets * p["nugget"] * (distances == 0)
        for p in (anomaly, lasting)
    )
    return same * own + shared


def panel_tables(seed=0, gauges=25, places=12, years=5, present=0.8):
    """Places and an unbalanced panel of gauges under a field with a lasting part; the places keep `true`."""
    rng = np.random.default_rng(seed)
    where = pd.DataFrame(rng.uniform(0, 8, (gauges + places, 2)), columns=["x", "y"])
    where = where.assign(place=np.arange(len(where)), elevation=rng.normal(size=len(where)))
    table = pd.concat([where.assign(year=2000 + year) for year in range(years)], ignore_index=True)
    one, none = where.assign(year=0), {"sill": 0, "range": 1, "nugget": 0}
    own, shared = (
        np.linalg.cholesky(panel_covariance(one, one, *parts, True))
        for parts in ((ANOMALY, none), (none, LASTING))
    )
    values = own @ rng.normal(size=(len(where), years)) + shared @ rng.normal(size=(len(where), 1))
    table["rain"] = 10 + values.T.ravel()
    people = table[table["place"] >= gauges].rename(columns={"rain": "true"}).reset_index(drop=True)
    people = people.assign(
        age=rng.normal(size=len(people)), outcome=people["true"] + rng.normal(size=len(people))
    )
    return people, table[(table["place"] < gauges) & (rng.random(len(table)) < present)].reset_index(
        drop=True
    )


def panel_field(gauges, formula="rain ~ 1", **options):
    """By default held at the truth."""
    return bm.fit_field(
        formula, gauges, **{"xy": ("x", "y"), "period": "year", "fixed": TRUE_PANEL} | options
    )


def dense_panel_kriging(gauges, sites, columns=()):
    """The best linear weights W, the readings' covariance, and the errors' covariance without nuggets."""
    years, K = np.unique(gauges["year"]), panel_covariance(gauges, gauges, nuggets=True)
    S, C = trend_design(gauges, years, columns), panel_covariance(sites, gauges)
    system = np.block([[K, S], [S.T, np.zeros((S.shape[1],) * 2)]])
    W = np.linalg.solve(system, np.hstack([C, trend_design(sites, years, columns)]).T).T[:, : len(K)]
    return W, K, panel_covariance(sites, sites) - W @ C.T - C @ W.T + W @ K @ W.T


def varying_panel(seed=0, years=30, places=40, spread=0.0, noise=None, errors=0.0, **options):
    """Outcomes with place effects, and their field at the truth. Each year's slope is N(1, spread^2).

    `noise` gives each row's size of error, and `errors` the share of those that is spatial.
    """
    people, gauges = panel_tables(seed, gauges=60, places=places, years=years, present=1)
    rng, year = np.random.default_rng([seed, 1]), people["year"].to_numpy() - 2000
    anomaly = people["true"] - people.groupby("place")["true"].transform("mean")
    near = errors * np.exp(-cdist(*[people[["x", "y"]][:places]] * 2) / 6) + (1 - errors) * np.eye(places)
    shocks = (rng.normal(size=(years, places)) @ np.linalg.cholesky(near).T).ravel()
    size = 1.0 if noise is None else noise(people)
    people["outcome"] = people["true"] + rng.normal(0, spread, years)[year] * anomaly + size * shocks
    return people, panel_field(gauges, **options)
