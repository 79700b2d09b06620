"""Covariance models, their leaf-level algebra and the dispersion estimators. A model of your own needs `protocol`."""
