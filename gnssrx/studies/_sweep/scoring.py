"""What is kept of one trial's errors: their RMS, their mean, and the cycle slips."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.signals import Signal

BIAS, SLIPS = "bias of ", "slips"  # stand among the quantities; the first before a quantity's name
POWER = "power"  # stands in place of a variant: the `power_moments` of a tracker's correlations
_SETTLED_TURNS = 0.25  # half way to the next turn's side, so that noise on the border is no run of slips


def error_statistics(quantity: str, error: Floats, signal: Signal) -> dict[str, float]:
    """The phase may be off by one whole number of turns, or of half turns without a pilot.

    A slip within the trial counts in full.
    """
    counts = {}
    if quantity == "phase_rad":
        turn_rad = math.tau if signal.has_pilot else math.pi
        error = error - turn_rad * np.round(np.median(error) / turn_rad)
        whole = np.round(error / turn_rad)
        settled = whole[np.abs(error / turn_rad - whole) < _SETTLED_TURNS]
        counts[SLIPS] = float(np.abs(np.diff(settled)).sum())
    return {quantity: math.sqrt(np.mean(error**2)), BIAS + quantity: float(np.mean(error))} | counts


def pooled(satellites: Sequence[Mapping[str, float]]) -> dict[str, float]:
    """The statistics of several satellites together."""
    by_name = {name: np.array([one[name] for one in satellites]) for name in satellites[0]}
    return {
        name: each.sum() if name == SLIPS else each.mean() if BIAS in name else math.sqrt(np.mean(each**2))
        for name, each in by_name.items()
    }
