"""The gauges' readings, checked and cut into periods."""
