"""A Gaussian process in PyTensor, over all periods at once, conditioned on evidence in turn."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_misalign.bayesian.pymc_compat import pm, pt


def solve(root: Any, values: Any) -> Any:
    """Solve with lower Cholesky factors, for matrices."""
    return pt.linalg.solve_triangular(root, values, lower=True, b_ndim=2)


def turned(matrices: Any) -> Any:
    """Transpose the last two axes."""
    return pt.swapaxes(matrices, -1, -2)


@dataclass(frozen=True, eq=False)
class Padding:
    """Items laid out as (periods, width), each period's in their own order and then blanks."""

    periods: np.ndarray
    index: np.ndarray
    mask: np.ndarray
    position: np.ndarray

    @classmethod
    def of(cls, period: np.ndarray) -> "Padding":
        """Lay out items with these periods."""
        periods, row, counts = np.unique(period, return_inverse=True, return_counts=True)
        mask = np.arange(counts.max()) < counts[:, None]
        index = np.zeros(mask.shape, dtype=int)
        position = np.empty(len(period), dtype=int)
        index[mask] = np.argsort(row, kind="stable")
        position[index[mask]] = np.flatnonzero(mask)
        return cls(periods, index, mask.astype(float), position)

    def spread(self, values: Any) -> Any:
        """From one value an item to columns, (periods, width, 1), with zeros in the blanks."""
        return (values[self.index] * self.mask)[..., None]

    def gather(self, padded: Any) -> Any:
        """Undo `spread`."""
        return padded.reshape((self.mask.size,))[self.position]

    def root(self, covariance: Any, noise: Any) -> Any:
        """Factorise after adding `noise` to the diagonal; the blanks become independent, of variance one."""
        diagonal = (noise * self.mask + 1 - self.mask)[..., None] * np.eye(self.mask.shape[1])
        return pt.linalg.cholesky(covariance * (self.mask[:, :, None] * self.mask[:, None, :]) + diagonal)

    def normal(self, name: str, mean: Any, root: Any, **options: Any) -> Any:
        """One variable for all items, normal within periods and independent between them."""

        def dist(mean: Any, root: Any, size: Any) -> Any:
            return mean + self.gather(root @ pm.Normal.dist(size=(*self.mask.shape, 1)))

        def logp(value: Any, mean: Any, root: Any) -> Any:
            squares = (solve(root, self.spread(value - mean)) ** 2).sum()
            return (
                -pt.log(pt.diagonal(root, axis1=1, axis2=2)).sum()
                - (squares + self.mask.sum() * np.log(2 * np.pi)) / 2
            )

        return pm.CustomDist(
            name,
            mean,
            root,
            dist=dist,
            logp=logp,
            support_point=lambda rv, size, mean, root: mean,
            signature="(n),(t,m,m)->(n)",
            **options,
        )


@dataclass(frozen=True, eq=False)
class Evidence:
    """Values of `loading` times the process at `points`, plus anything independent of it.

    `root` factorises their covariance given all earlier evidence, `white` is their whitened surprise, and
    `links` holds what each earlier set says of them.
    """

    periods: np.ndarray
    points: np.ndarray
    loading: Any
    root: Any
    white: Any
    links: list[Any]

    def during(self, periods: np.ndarray) -> "Evidence":
        """The same for other periods; it says nothing of those that it lacks."""
        if np.array_equal(periods, self.periods):
            return self
        at = np.minimum(np.searchsorted(self.periods, periods), len(self.periods) - 1)
        there = (self.periods[at] == periods)[:, None, None] * 1.0
        links = [link[at] * there for link in self.links]
        return Evidence(
            periods, self.points[at], self.loading[at] * there, self.root[at], self.white[at], links
        )


class Process:
    """A zero-mean process with `covariance(periods, points, points)`, and all that is known of it so far."""

    def __init__(self, covariance: Callable[[np.ndarray, np.ndarray, np.ndarray], Any]) -> None:
        self.covariance = covariance
        self.evidence: list[Evidence] = []

    def given(
        self, periods: np.ndarray, points: np.ndarray, depth: int | None = None
    ) -> tuple[Any, Any, list[Any]]:
        """Mean and covariance at (periods, width, d) points given `depth` sets of evidence, and the links."""
        mean = pt.zeros((*points.shape[:2], 1))
        covariance = self.covariance(periods, points, points)
        links: list[Any] = []
        for earlier in (own.during(periods) for own in self.evidence[:depth]):
            cross = earlier.loading * self.covariance(periods, earlier.points, points)
            for theirs, ours in zip(earlier.links, links, strict=True):
                cross = cross - turned(theirs) @ ours
            links.append(link := solve(earlier.root, cross))
            mean = mean + turned(link) @ earlier.white
            covariance = covariance - turned(link) @ link
        return mean, covariance, links

    def learn(
        self, periods: np.ndarray, points: np.ndarray, loading: Any, root: Any, white: Any, links: list[Any]
    ) -> None:
        """Condition all that follows on one more set of values; `links` come from `given`."""
        self.evidence.append(
            Evidence(periods, points, loading, root, white, [link * turned(loading) for link in links])
        )

    def realise(
        self, padding: Padding, points: np.ndarray, shocks: Any, jitter: Any, depth: int | None = None
    ) -> Any:
        """Values at the items' points from standard normal `shocks`. Later values condition on them."""
        mean, covariance, links = self.given(padding.periods, points[padding.index], depth)
        root = padding.root(covariance, jitter)
        white = padding.spread(shocks)
        if depth is None:
            self.learn(
                padding.periods,
                points[padding.index],
                pt.as_tensor(padding.mask[..., None]),
                root,
                white,
                links,
            )
        return padding.gather(mean + root @ white)
