"""Errors, option checks, limits, progress, parallel work and safe writes. Knows no statistics."""
