"""Users' files as checked, typed batches."""
