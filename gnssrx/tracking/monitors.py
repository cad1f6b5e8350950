"""Tests that run beside every loop: is the carrier still locked, and is the code on the main peak?

Each is Page's cumulative sum (CUSUM) of a log-likelihood ratio, which also tells when the trouble began. A
sum with the threshold h raises a false alarm at most about once in exp(h) symbols.
"""

from gnssrx.kernels.jit import kernel

LOST_LOG_ODDS = 12.0  # at most one false alarm in 160,000 symbols, even for the weakest signal
SLIP_LOG_ODDS = 7.0  # one in 1,000: short of a loss, but a cycle may have slipped
SIDE_PEAK_LOG_ODDS = 15.0  # one in 3 million
WEAKEST_CN0_HZ = 10 ** (21 / 10)  # the lock test tells a signal of 21 dB-Hz from none

# One symbol's log-likelihood ratio is clipped, so that even a strong signal needs several bad symbols.
_MOST_FOR_LOSS, _MOST_FOR_SIDE_PEAK = LOST_LOG_ODDS / 3, SIDE_PEAK_LOG_ODDS / 5
_MOST_FOR_LOCK = 2.5  # less than for a loss, so that a spinning phase is lost although half its symbols fit


@kernel
def lock_cusum(cusum: float, prompt: complex, weakest: float, has_pilot: bool) -> float:
    """The log-odds of a loss of lock. `weakest` is the amplitude of the faintest signal worth holding."""
    evidence = 2 * weakest * (prompt.real if has_pilot else abs(prompt.real)) - weakest**2
    if not has_pilot:  # with the bit unknown, only the power in quadrature shows a spinning phase
        evidence = min(evidence, 2 * weakest * (abs(prompt.real) - abs(prompt.imag)) - 1.5)
    return max(cusum - min(max(evidence, -_MOST_FOR_LOSS), _MOST_FOR_LOCK), 0.0)


@kernel
def side_peak_cusum(cusum: float, side: float, prompt: float, amplitude: float, ratio: float) -> float:
    """The log-odds that a side tap is on the main peak: it then reads prompt / ratio, not prompt * ratio."""
    excess, expected = ratio * prompt - side, amplitude * (ratio - 1 / ratio)
    evidence = (excess - expected / 2) * expected / ((1 - ratio**2) / 2)
    return max(cusum + min(max(evidence, -_MOST_FOR_SIDE_PEAK), _MOST_FOR_SIDE_PEAK), 0.0)


@kernel
def is_disturbed(mean_prompt: complex, amplitude: float, gain: float) -> bool:
    """Whether the prompt's running mean, made with `gain`, is further off than dynamics and noise put it."""
    noise_variance = gain / (2 - gain)
    # The allowance is 0.3 rad of phase error, and noise that is exceeded once in exp(6).
    return abs(mean_prompt - amplitude) ** 2 > 0.1 * amplitude**2 + 6 * noise_variance
