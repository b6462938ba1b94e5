"""Panels of gauges and farms on a square, for features that must be right together."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import bayes_misalign as bm

XY = {"xy": ("x", "y")}

KNOWN = {"fixed": {"sill": 1, "range": 25, "nugget": 0}, **XY}

QUIET = {"methods": ["krige"], "random_seed": 0, "progressbar": False}


class World:
    """A panel of gauges and farms on a square, with a standard field in column z."""

    def __init__(self, seed=0, gauges=50, farms=40, periods=8):
        self.rng, self.periods, count = np.random.default_rng(seed), periods, gauges + farms
        self.points = self.rng.uniform(0, 100, (count, 2))
        self.data = pd.DataFrame(np.tile(self.points, (periods, 1)), columns=["x", "y"]).assign(
            id=np.tile(np.arange(count), periods), year=np.repeat(1990 + np.arange(periods), count)
        )
        self.data["z"], self.data["gauge"] = self.field(), self.data["id"] < gauges

    def draws(self, count, length=25.0):
        covariance = np.exp(-cdist(self.points, self.points) / length) + 1e-9 * np.eye(len(self.points))
        return self.rng.standard_normal((count, len(self.points))) @ np.linalg.cholesky(covariance).T

    def field(self, persistence=0.0, length=25.0):
        values = self.draws(self.periods, length)
        for t in range(1, self.periods):
            values[t] = persistence * values[t - 1] + np.sqrt(1 - persistence**2) * values[t]
        return values.ravel()

    def pattern(self, length=25.0):
        return np.tile(self.draws(1, length)[0], self.periods)

    def noise(self, size=1.0):
        return size * self.rng.standard_normal(len(self.data))


def split(data, *hidden):
    return data[data["gauge"]].copy(), data[~data["gauge"]].drop(columns=list(hidden))


def slope(fit, term, column="estimate"):
    return fit.summary().loc[term, column]


def skewed_rain():
    world = World()
    data = world.data.assign(rain=np.round(400 * np.exp(0.3 * world.data["z"])))
    return split(data.assign(crop=0.01 * data["rain"] + world.noise(0.3)), "rain")


def persistent_panel():
    world = World(gauges=25, farms=100, periods=30)
    data = world.data.assign(rain=world.field(0.7), soil=world.pattern(), age=world.noise())
    return split(data.assign(crop=data["rain"] + 2 * world.field(0.8)), "rain", "soil")


def unbounded_fit():
    world = World(gauges=25, farms=40, periods=1)
    data = world.data.assign(rain=world.pattern(60), side=np.where(world.data["x"] > 50, "east", "west"))
    gauges, farms = split(data.assign(crop=data["rain"] + world.pattern(60)), "rain")
    field = bm.fit_field("rain ~ 1", gauges, fixed={"sill": 1, "range": 60, "nugget": 0}, **XY)
    fit = bm.krige_and_regress(bm.Study("crop ~ rain:side + side", farms, field))
    table = fit.summary(controls=False)
    return fit, table.index[np.isinf(table["lower"])][0]


def saved_field(path):
    field = bm.fit_field("rain ~ 1", skewed_rain()[0].head(100), period="year", **KNOWN)
    return field.save(path)


def peak_while_refusing(path, cause):
    tracemalloc.start()
    try:
        with pytest.raises(bm.MisalignError, match=cause):
            bm.load(path)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
