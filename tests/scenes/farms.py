"""Farms and gauges by year, and a way to run Python under limits."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import bayes_misalign as bm

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")


XY = ("x", "y")


CELLS = np.arange(0.5, 10)


HELD = {"sill": 100, "range": 4, "nugget": 0}


def panel(years=6, gauges=30, farms=30, persistence=0.0):
    """Farms and gauges by year, on a square of side 10. The slope of crop on rain is 1."""
    rng, count = np.random.default_rng(0), gauges + farms
    points = rng.uniform(0, 10, (count, 2))
    root = np.linalg.cholesky(np.exp(-cdist(points, points) / 4))
    lasting, *yearly = rng.standard_normal((years + 1, count)) @ root.T
    rain = 50 + 10 * (persistence * lasting + np.sqrt(1 - persistence**2) * np.array(yearly))
    places = pd.DataFrame({"place": range(count), "x": points[:, 0], "y": points[:, 1]})
    both = pd.DataFrame({"year": 2000 + np.arange(years)}).merge(places, how="cross")
    both["rain"] = rain.ravel()
    outcomes = both[both["place"] >= gauges].reset_index(drop=True)
    outcomes["crop"] = outcomes.pop("rain") + rng.normal(0, 2, len(outcomes))
    return outcomes, both[both["place"] < gauges].reset_index(drop=True)


def random_grid(**steps):
    """Positive values on unit cells, along the one dimension of time that is given."""
    (labels,) = steps.values()
    values = np.random.default_rng(1).gamma(4, 1, (len(labels), 10, 10))
    return xr.DataArray(values, steps | {"y": CELLS, "x": CELLS})


def labelled(farms, column, labels):
    return farms.assign(**{column: np.array(labels)[farms["place"] % len(labels)]})


def field(gauges, formula="rain ~ 1", **options):
    return bm.fit_field(formula, gauges, xy=XY, period="year", fixed=HELD, lasting=False, **options)


def regress(formula, farms, fields, **options):
    return bm.krige_and_regress(bm.Study(formula, farms, fields, **options), se="naive")


def slope(result, term="rain"):
    return result.summary().loc[term, "estimate"]


def python(folder, code, *arguments):
    words = [sys.executable, "-c", code, *arguments]
    return subprocess.run(words, cwd=folder, capture_output=True, text=True, timeout=600)


def content(path):
    return path.read_bytes() if path.exists() else None
