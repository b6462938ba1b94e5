"""How a field's weather persists from one period to the next."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.linalg import solveh_banded
from scipy.optimize import nnls

from bayes_misalign.data.time.periods import FEWEST_PERIODS, Calendar

MOST_SERIES = 100
_HARMONICS = 3
# Of a record that has fewer of its steps than this share, only the order counts.
_SPARSEST = 1 / 400


def _less_seasons(values: np.ndarray, times: np.ndarray, per_year: float) -> np.ndarray:
    """Each series less its yearly cycle, which is no weather, if the cycle is well beyond chance."""
    if not 1 < per_year <= np.ptp(times) + 1:
        return values
    angles = 2 * np.pi / per_year * np.outer(times, np.arange(1, _HARMONICS + 1))
    design = np.column_stack([np.ones(len(times)), np.cos(angles), np.sin(angles)])
    basis, sizes, _ = np.linalg.svd(design, full_matrices=False)
    basis = basis[:, sizes > 1e-6 * sizes[0]]
    cycle = basis @ (basis.T @ np.nan_to_num(values))
    chance = basis.shape[1] / len(times)
    return (
        (values - cycle) / np.sqrt(1 - chance)
        if np.sum(cycle**2) > 3 * chance * np.nansum(values**2)
        else values
    )


def _variogram(values: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lags up to half the record that have pairs, and their semivariances."""
    size = next_fast_len(2 * int(times[-1]) + 2)
    spread = np.zeros((3, size, values.shape[1]))
    spread[:, times] = np.isfinite(values), np.nan_to_num(values), np.nan_to_num(values) ** 2
    known, plain, squares = rfft(spread, axis=1)
    spectra = abs(known) ** 2, (squares * known.conj()).real - abs(plain) ** 2
    pairs, halves = (irfft(own.sum(axis=1), size)[1 : times[-1] // 2 + 2] for own in spectra)
    lags = np.flatnonzero(pairs > 0.5)
    return lags + 1, halves[lags] / pairs[lags]


@dataclass(frozen=True, eq=False)
class Persistence:
    """A covariance in time, as a multiple of the variance that a place shows over the record.

    Attributes
    ----------
    times : (periods,)
        In steps from the first.
    nugget : float
    sills, ranges : ndarray
        Of its exponentials.
    """

    times: np.ndarray
    nugget: float = 1.0
    sills: np.ndarray | tuple[()] = ()
    ranges: np.ndarray | tuple[()] = ()

    @classmethod
    def of(cls, values: np.ndarray, calendar: Calendar, positions: np.ndarray) -> "Persistence":
        """Fit the variogram of `values`, (periods, places), which place effects leave as it is.

        The periods are at `positions` on the calendar. If few, or in no known order, they are independent.
        """
        times = calendar.times[positions]
        times = (times - times.min()) // calendar.step()
        times = times if len(times) > _SPARSEST * times.max() else np.argsort(np.argsort(times))
        counts = np.isfinite(values).sum(axis=0)
        some = np.flatnonzero(counts > 1)
        if len(times) < FEWEST_PERIODS or calendar.ordering is None or not len(some):
            return cls(times)
        order = np.argsort(times)
        values = (values[:, some] - np.nanmean(values[:, some], axis=0))[order]
        variance = np.nansum(values**2) / (counts[some] - 1).sum()
        lags, halves = _variogram(_less_seasons(values, times[order], calendar.per_year), times[order])
        if not variance or not len(lags):
            return cls(times)
        half = (times.max() + 1) / 2
        ranges = np.geomspace(1, half, max(3, round(np.log2(half))))
        design = np.column_stack([np.ones(len(lags)), -np.expm1(-lags[:, None] / ranges)])
        # Errors count in proportion, or slow changes that a study's controls take out would rule the fit.
        weights = 1 / np.sqrt(lags) / np.maximum.accumulate(halves / variance).clip(1e-6)
        nugget, *sills = nnls(design * weights[:, None], halves / variance * weights, maxiter=1000)[0]
        return cls(times, nugget, np.array(sills), ranges)

    def beyond_nugget(self, table: np.ndarray) -> np.ndarray:
        """The rest of the covariance, times a table whose first axis is the periods.

        What the whole record shares is the lasting pattern's, so its mean counts as under independence.
        """
        order = np.argsort(self.times)
        mean = table.mean(axis=0)
        centred = (table - mean)[order].reshape(len(order), -1)
        product = np.zeros_like(centred)
        for sill, length in zip(self.sills, self.ranges, strict=True):
            if sill:
                # An exponential's inverse is tridiagonal.
                kept = np.exp(-np.diff(self.times[order]) / length)
                fresh = 1 / (1 - kept**2)
                bands = np.r_[0, -kept * fresh], np.r_[fresh, 1] + np.r_[1, fresh] - 1
                product += sill * solveh_banded(bands, centred, check_finite=False)
        return (product - product.mean(axis=0))[np.argsort(order)].reshape(table.shape) + (
            1 - self.nugget
        ) * mean

    def gram(self, loads: np.ndarray, felt: np.ndarray | None = None, nugget: bool = True) -> np.ndarray:
        """That of the sums of `loads`, (periods, ..., columns). `felt` is the spatial one times them."""
        columns = loads.shape[-1]
        in_time = self.beyond_nugget(loads) + nugget * self.nugget * loads
        product = (loads if felt is None else felt).reshape(-1, columns).T @ in_time.reshape(-1, columns)
        return (product + product.T) / 2
