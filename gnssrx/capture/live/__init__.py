"""Samples from pipes and connections."""
