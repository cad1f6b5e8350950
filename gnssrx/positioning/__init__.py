"""Observables, orbits, atmosphere and position."""
