"""Checked columns, and missing values."""
