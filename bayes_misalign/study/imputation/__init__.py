"""From fields to regressors."""
