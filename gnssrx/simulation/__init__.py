"""Scenarios to captures and their truth."""
