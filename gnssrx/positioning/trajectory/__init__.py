"""Position, velocity and clock as one state in time: the carriers give its shape, and the codes place it."""
