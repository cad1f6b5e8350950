"""When and where to look for satellites."""
