"""Serves the BLAS calls of an unmodified program: a preloaded library, and its other end."""
