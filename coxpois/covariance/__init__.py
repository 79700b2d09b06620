"""Covariance models, their leaf-level algebra and the dispersion estimators."""
