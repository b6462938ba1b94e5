"""What a period is, and which comes before it."""
