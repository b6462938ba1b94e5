"""What every method shares: from a study to slopes with field errors."""
