"""Coordinates, polygons, and tables of places."""
