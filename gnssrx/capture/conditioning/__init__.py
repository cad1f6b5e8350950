"""What is done to samples before any correlation."""
