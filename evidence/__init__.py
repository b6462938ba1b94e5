"""What regenerates docs/evidence.md. It needs a checkout, and is not installed."""
