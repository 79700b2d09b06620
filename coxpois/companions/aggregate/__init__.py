"""Relative rates from a survey sample and registry totals."""
