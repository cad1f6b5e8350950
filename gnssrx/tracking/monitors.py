"""Tests that run beside the loops: is the carrier still locked, and on the main peak?

Each is Page's cumulative sum of a log-likelihood ratio, which also tells when the trouble began.
"""

import math

from gnssrx.kernels.jit import kernel

LOST_LOG_ODDS = 12.0
SLIP_LOG_ODDS = 7.0  # short of a loss, but enough that a cycle may have slipped
SIDE_PEAK_LOG_ODDS = 15.0
WEAKEST_CN0_HZ = 10 ** (21 / 10)  # the lock test tells a signal this weak from none

# One symbol's log-likelihood ratio is clipped, so that a strong signal needs three bad symbols to be lost,
# and its good symbols cannot outweigh a run of bad ones.
_MOST_AGAINST, _MOST_FOR = 4.0, 2.5


@kernel
def lock_cusum(cusum: float, prompt: complex, weakest: float, has_pilot: bool) -> float:
    """`weakest` is the amplitude of the faintest signal worth holding, in noise of unit variance."""
    if has_pilot:
        evidence = 2 * weakest * prompt.real - weakest**2
    else:
        evidence = 2 * weakest * (abs(prompt.real) - abs(prompt.imag)) - 1.5
    return max(cusum - min(max(evidence, -_MOST_AGAINST), _MOST_FOR), 0.0)


@kernel
def side_peak_cusum(cusum: float, side: float, prompt: float, amplitude: float, ratio: float) -> float:
    """On the main peak a side tap reads `ratio` times the prompt; on a side peak, 1 / ratio times."""
    excess = ratio * prompt - side
    expected = amplitude * (ratio - 1 / ratio)
    evidence = (excess - expected / 2) * expected / ((1 - ratio**2) / 2)
    return max(cusum + min(max(evidence, -3.0), 3.0), 0.0)


@kernel
def is_disturbed(mean_prompt: complex, amplitude: float, gain: float) -> bool:
    """Whether a running mean of the prompt, with that gain, is further off than noise and dynamics put it."""
    return math.hypot(mean_prompt.real - amplitude, mean_prompt.imag) ** 2 > 0.1 * amplitude**2 + 6 * gain / (
        2 - gain
    )
