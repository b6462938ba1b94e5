"""Outcomes joined to fields: rows to places, terms to regressors, fixed effects."""

from bayes_misalign.study.study import Study

__all__ = ["Study"]
