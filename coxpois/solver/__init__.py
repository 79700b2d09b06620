"""Newton and Newton-Picard iterations, and the exact information."""
