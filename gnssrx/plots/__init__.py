"""Figures, the live view and the report."""
