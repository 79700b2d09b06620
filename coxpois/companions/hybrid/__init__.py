"""The hybrid design: area totals joined to a case-control sample from each area."""
