"""Temporary storage, processes and clusters."""
