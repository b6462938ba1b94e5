"""Outcomes joined to fields: rows to places, terms to regressors, fixed effects."""
