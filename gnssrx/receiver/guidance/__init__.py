"""Correlation guided by the trajectory and the orbits, wherever no loop held a satellite."""
