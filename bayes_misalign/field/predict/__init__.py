"""Kriging over all periods, under fitted covariances."""
