"""The third link: the weights B, as a root R with B = R'R."""

import numpy as np

_COLLINEAR = 1e-6


def whitener(covariance: np.ndarray) -> np.ndarray:
    """R with R'R the inverse covariance, leaving out combinations that are nearly collinear."""
    sd = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    scale = np.divide(1.0, sd, out=np.zeros_like(sd), where=sd > 0)
    values, vectors = np.linalg.eigh(covariance * np.outer(scale, scale))
    kept = values > _COLLINEAR
    return (vectors[:, kept] / np.sqrt(values[kept])).T * scale


def weight_root(kind: str, covariance: np.ndarray, at_zero: np.ndarray) -> np.ndarray:
    """`at_zero` is the cross moments' covariance for a slope of zero; they come first."""
    if kind == "identity":
        return np.eye(len(covariance))
    if kind == "diagonal":
        return whitener(np.diag(covariance.diagonal()))
    if kind == "blocks":
        covariance = covariance.copy()
        cross = len(at_zero)
        covariance[:cross] = 0.0
        covariance[:, :cross] = 0.0
        covariance[:cross, :cross] = at_zero
    return whitener(covariance)
