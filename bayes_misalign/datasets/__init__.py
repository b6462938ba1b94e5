"""Data that ship, and simulated ones."""
