"""Proposals for independence samplers, and their tuning. Needs no PyMC."""
