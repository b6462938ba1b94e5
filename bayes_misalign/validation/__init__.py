"""Checks of the methods on the user's own study."""
