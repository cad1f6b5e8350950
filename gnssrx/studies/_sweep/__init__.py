"""The parts of the sweep: a trial, the receiver as it runs there, the bounds and the figures."""
