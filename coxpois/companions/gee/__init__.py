"""Weighted estimating equations for a case-control sample of a clustered cohort."""
