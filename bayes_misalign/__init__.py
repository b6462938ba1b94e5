"""Regression when the covariate and the outcome are measured at different places.

Start with `fit_field`, join outcomes in a `Study`, and pass that to any estimator.
"""

import lazy_loader

__version__ = "0.5.0"

# The names in __init__.pyi load on first use, so that importing is instant and PyMC loads only when needed.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
