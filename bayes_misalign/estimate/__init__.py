"""The one result type, its contrasts, and its file format."""
