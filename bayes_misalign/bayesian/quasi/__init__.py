"""The distance as a model; the ABC and Chernozhukov-Hong steps; their proposals."""
