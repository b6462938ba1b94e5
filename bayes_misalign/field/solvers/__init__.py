"""Kriging one period: exactly, or by Vecchia's approximation."""
