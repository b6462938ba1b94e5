"""One short file for each estimator that needs no PyMC."""
