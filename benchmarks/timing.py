"""What the benchmarks share."""

import resource
import sys
import time

import numpy as np

QUIET = {"progressbar": False}
REPEATS = 5


def seconds(function, repeats=1):
    """The median time of a call, and its last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result


def peak_gigabytes(children=False):
    """Of this process, or of the largest that it has waited for."""
    who = resource.RUSAGE_CHILDREN if children else resource.RUSAGE_SELF
    return resource.getrusage(who).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def wavy_field(points, rng):
    """An exponential field of range 50, by a thousand random Fourier features."""
    frequencies = rng.standard_normal((1000, 2)) / np.abs(rng.standard_normal((1000, 1))) / 50
    phases = rng.uniform(0, 2 * np.pi, 1000)
    return np.concatenate(
        [np.cos(part @ frequencies.T + phases).sum(axis=1) for part in np.array_split(points, 50)]
    ) / np.sqrt(500)
