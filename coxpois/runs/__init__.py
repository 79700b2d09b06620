"""Whole runs, from options to results: fit, load, check and simulate."""
