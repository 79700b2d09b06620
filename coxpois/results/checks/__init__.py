"""Checks of a fitted model, and its bootstrap. Predicted random effects count as offsets unless a module says not."""
