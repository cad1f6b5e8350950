"""Samples to correlation records."""
