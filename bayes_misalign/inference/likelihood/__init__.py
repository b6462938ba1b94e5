"""Stated models of the errors."""
