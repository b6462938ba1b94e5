"""The designs behind docs/evidence.md."""
