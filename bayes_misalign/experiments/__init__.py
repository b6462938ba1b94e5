"""The path under which earlier examples import simulated data."""
