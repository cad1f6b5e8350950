"""All satellites on one clock and one trajectory: the joint filter, and the correlations that it guides."""
