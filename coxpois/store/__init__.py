"""Columns on disk: the versioned HDF5 store and private scratch space."""
