"""The distance on any kind of moments, and its minimum."""
