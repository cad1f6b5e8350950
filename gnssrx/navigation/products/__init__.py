"""Analysis centres' precise products: orbits, clocks, code biases, ionosphere maps and antenna offsets."""
