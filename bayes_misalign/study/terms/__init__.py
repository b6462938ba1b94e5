"""Slopes and controls, and their values at the gauges."""
