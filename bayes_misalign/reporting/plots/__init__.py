"""Results and checks as figures."""
