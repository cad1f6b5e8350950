"""The search for satellites."""
