"""Simulation designs and the replication runner."""
