"""Precise clocks hold for two signals together, combined free of the ionosphere."""

# By system: the two carriers in MHz, and the codes that analysis centres take on them.
CLOCK_PAIRS = {
    "G": (1575.42, 1227.6, [("C1W", "C2W")]),
    "E": (1575.42, 1176.45, [("C1C", "C5Q"), ("C1X", "C5X")]),
    "C": (1561.098, 1268.52, [("C2I", "C6I")]),
    "J": (1575.42, 1227.6, [("C1C", "C2L"), ("C1X", "C2X")]),
}


def pair_weight(system: str) -> float:
    """The combination is the first signal, plus this times the first less the second."""
    return 1 / ((CLOCK_PAIRS[system][0] / CLOCK_PAIRS[system][1]) ** 2 - 1)
