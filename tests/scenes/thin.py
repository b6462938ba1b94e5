"""Thin networks of gauges, and years with shocks of their own."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import bayes_misalign as bm


def panel(seed, gauges=24, farms=60, periods=30, nugget=0.7):
    """Two independent fields with a sill of 1 and a range of 25, on a square of side 100."""
    rng, count = np.random.default_rng(seed), gauges + farms
    points = rng.uniform(0, 100, (count, 2))
    root = np.linalg.cholesky(np.exp(-cdist(points, points) / 25) + nugget * np.eye(count))
    data = pd.DataFrame(np.tile(points, (periods, 1)), columns=["x", "y"])
    data["t"], data["id"] = np.divmod(np.arange(len(data)), count)
    data["rain"], data["heat"] = ((rng.normal(size=(periods, count)) @ root.T).ravel() for _ in range(2))
    data["noise"], data["shock"] = rng.normal(size=len(data)), rng.normal(size=periods)[data["t"]]
    data["wet_year"] = rng.normal(size=periods)[data["t"]]
    return data.assign(gauge=data["id"] < gauges)


def study_of(formula, data, names=("rain",), nugget=0.7):
    known = {"xy": ("x", "y"), "period": "t", "fixed": {"sill": 1, "range": 25, "nugget": nugget}}
    fields = [bm.fit_field(f"{name} ~ 1", data[data["gauge"]], **known) for name in names]
    return bm.Study(formula, data[~data["gauge"]].drop(columns=["rain", "heat"]), fields)


def yearly_shocks(seed, periods):
    data = panel(seed, gauges=60, periods=periods, nugget=0.05)
    data["rain"] += 2 * data["wet_year"]
    return data.assign(crop=data["rain"] + 2 * data["shock"] + 0.5 * data["noise"], election=data["t"] % 2)
