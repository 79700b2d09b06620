"""What `fit` and `predict` give back."""
