"""Standardized mortality ratios by area, and how much the true ratios differ."""
