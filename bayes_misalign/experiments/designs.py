"""The earlier name of `bayes_misalign.datasets.simulated`."""

from bayes_misalign.datasets.simulated import *  # noqa: F403
