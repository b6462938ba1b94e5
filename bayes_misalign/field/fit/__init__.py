"""Estimating a covariance."""
