"""The result files, written and read."""
