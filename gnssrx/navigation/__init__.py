"""Symbols to messages, time and ephemerides, and back."""
