"""What a range should be: orbits, clocks, the atmosphere, and how wrong each of them may be."""
