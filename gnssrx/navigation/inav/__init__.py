"""Galileo's I/NAV message, on E1-B and on E5b."""
