"""The one result type, its contrasts, and its file format."""

from bayes_misalign.estimate.result import Estimate
from bayes_misalign.estimate.storage import load

__all__ = ["Estimate", "load"]
