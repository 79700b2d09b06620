"""Cox regression for very large cohorts."""
