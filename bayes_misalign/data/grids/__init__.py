"""Gridded products: opening them, finding their cells, and reading values lazily."""
