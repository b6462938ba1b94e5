"""From days to seasons."""
