"""The matrix files that the command line reads and writes."""
