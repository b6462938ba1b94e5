"""The samplers of the full posterior."""
