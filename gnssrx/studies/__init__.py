"""Monte Carlo sweeps and the papers' experiments."""
