"""The fast sampler of the full posterior."""
