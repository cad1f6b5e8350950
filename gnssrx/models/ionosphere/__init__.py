"""Models of the delay in the ionosphere."""
