"""The parts of the benchmarks: cohorts, fitters, and running each alone."""
