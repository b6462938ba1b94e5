"""The random field: covariance families, fitting, Kriging and simulation. Knows no outcomes."""
