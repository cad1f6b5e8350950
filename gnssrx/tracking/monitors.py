"""Tests that run beside the loops: is the carrier still locked, and on the main peak?

Each is Page's cumulative sum of a log-likelihood ratio, which also tells when the trouble began.
"""

import math

from gnssrx.jit import kernel

LOST_DOUBT = 12.0
SLIP_DOUBT = 7.0  # lock was in enough doubt that a cycle may have slipped
SIDE_PEAK_DOUBT = 15.0
WEAKEST_CN0_HZ = 10 ** (21 / 10)  # the lock test tells a signal this weak from none

# Limits on one symbol's say: a strong signal needs three bad symbols to be lost, and cannot hide a run of
# wrong signs behind the right ones.
_MOST_AGAINST, _MOST_FOR = 4.0, 2.5


@kernel
def lock_doubt(doubt: float, prompt: complex, weakest: float, has_pilot: bool) -> float:
    """`weakest` is the amplitude of the faintest signal worth holding, in noise of unit variance."""
    if has_pilot:
        evidence = 2 * weakest * prompt.real - weakest**2
    else:
        evidence = 2 * weakest * (abs(prompt.real) - abs(prompt.imag)) - 1.5
    return max(doubt - min(max(evidence, -_MOST_AGAINST), _MOST_FOR), 0.0)


@kernel
def side_peak_doubt(doubt: float, side: float, prompt: float, amplitude: float, ratio: float) -> float:
    """On the main peak a side tap reads `ratio` times the prompt; on a side peak, 1 / ratio times."""
    excess = ratio * prompt - side
    expected = amplitude * (ratio - 1 / ratio)
    evidence = (excess - expected / 2) * expected / ((1 - ratio**2) / 2)
    return max(doubt + min(max(evidence, -3.0), 3.0), 0.0)


@kernel
def is_disturbed(recent: complex, amplitude: float, gain: float) -> bool:
    """Whether a running mean of the prompt, with that gain, is further off than noise and dynamics put it."""
    return math.hypot(recent.real - amplitude, recent.imag) ** 2 > 0.1 * amplitude**2 + 6 * gain / (2 - gain)
