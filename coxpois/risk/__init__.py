"""Risk-set kernels, and the sweep that maps them over blocks."""
