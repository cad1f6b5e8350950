"""Multipath: learns the pulse of the front end, and fits a sum of rays to each correlation peak."""
