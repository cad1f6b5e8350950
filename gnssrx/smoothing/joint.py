"""The joint estimation of carrier and delay (Vilà-Valls 2012, Algorithm 1), with the decoder in its loop."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Array, Floats, Ints
from gnssrx.estimation.kalman import Measurements
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.navigation.frames import Decoded
from gnssrx.signals.response import DATA
from gnssrx.smoothing import delay
from gnssrx.smoothing.carrier import CarrierPasses, CarrierPosterior
from gnssrx.smoothing.code_aided import symbol_llr
from gnssrx.smoothing.windows import SIGNIFICANT_SIGMAS, Window, at_delay, correlated_near

Decoder = Callable[[Floats], Decoded]

_MAX_EM_ITERATIONS, _MAX_DECODER_ROUNDS = 10, 4  # they limit the time spent on a window that never settles
_SETTLED_SIGMAS = 0.1  # a smaller move of the delay adds under 1% to its variance
_STRONG_SYMBOL_SNR = 3.0  # above this Es/N0, unknown symbols cost under 3% of the information on the phase
# Between iterations the delay only has to be near, so its model is loose and needs no tuning.
_LOOSE_DELAY = delay.DelayNoise(drift_sigma_m_s=1.0, echo_m2=4.0)


class WindowEstimate(NamedTuple):
    """The carrier and the delay in one window."""

    window: Window  # at the estimated delay
    carrier: CarrierPosterior
    delay_steps: Array
    decoded: Decoded | None = None  # None if no decoder took part
    moves_m: tuple[float, ...] = ()  # the furthest that each iteration moved the delay


def one_iteration(window: Window, carrier: CarrierPosterior, block_starts: Ints) -> WindowEstimate:
    """A single EM step from the loop's delay, without the decoder."""
    return WindowEstimate(window, carrier, delay.em_delay_step(window, carrier, block_starts))


def joint_carrier_and_delay(
    window: Window, passes: CarrierPasses, decode: Decoder, block_starts: Ints
) -> WindowEstimate:
    """Alternate an EM step for the delay, given the carrier, with the carrier's smoother, given the delay."""
    correlated, carrier, decoded, moves_m = window, passes.smoothed, None, []
    while True:
        steps = delay.em_delay_step(window, carrier, block_starts)
        offset_m, sigma_m = _offset_by_symbol(steps, window)
        move_m = offset_m - delay.replica_offset_m(window, carrier)
        moves_m.append(float(np.abs(move_m).max()))
        if decoded and (moves_m[-1] < _SETTLED_SIGMAS * sigma_m or len(moves_m) == _MAX_EM_ITERATIONS):
            return WindowEstimate(window, carrier, steps, decoded, tuple(moves_m))
        correlated = correlated_near(correlated, window.delay_m + move_m)
        window = at_delay(correlated, window.delay_m + move_m)
        if decoded:
            carrier = passes.smooth_again(window, carrier.phase_rad, decoded.extrinsic_llr)
        else:
            carrier, decoded = smooth_with_decoder(window, passes, carrier, decode)


def smooth_with_decoder(
    window: Window, passes: CarrierPasses, carrier: CarrierPosterior, decode: Decoder
) -> tuple[CarrierPosterior, Decoded]:
    """Decode and smooth in turn, for as long as the better phase brings more frames through."""
    is_strong = np.median(window.snr) * window.response.share[DATA] > _STRONG_SYMBOL_SNR
    decoded = decode(symbol_llr(window, carrier.phase_rad))
    carrier = passes.smooth_again(window, carrier.phase_rad, decoded.extrinsic_llr)
    for _ in range(_MAX_DECODER_ROUNDS - 1):
        if is_strong or not decoded.failed_frames:
            break
        again = decode(symbol_llr(window, carrier.phase_rad))
        gained = len(again.frames) - len(decoded.frames)
        if gained >= 0:
            carrier, decoded = passes.smooth_again(window, carrier.phase_rad, again.extrinsic_llr), again
        if gained <= 0:
            break
    return carrier, decoded


def _offset_by_symbol(steps: Array, window: Window) -> tuple[Floats, float]:
    """A smooth curve through the blocks' offsets, and its sigma. The tuner's drift is taken as a line."""
    slope_m_s, slope_variance = delay.offset_slope(steps)
    usual_m_s = SURROUNDINGS.tuner_sigma_hz * window.track.channel.wavelength_m
    # A slope that stands clear of its noise widens the prior: a wrong IF or rate gives kilometres a second.
    slope_m_s /= 1 + slope_variance / max(usual_m_s**2, slope_m_s**2 - SIGNIFICANT_SIGMAS**2 * slope_variance)
    block_s, weights = steps["capture_s"], steps["information_per_m2"]
    middle_s, middle_m = np.average(block_s, weights=weights), np.average(steps["offset_m"], weights=weights)
    about_line = Measurements(steps["offset_m"] - middle_m - slope_m_s * (block_s - middle_s), weights)
    step_s = window.step_s * len(window.time_s) / len(steps)
    offset_m, _, multipath_m = delay.estimate_delay(about_line, step_s, _LOOSE_DELAY).smoothed.state.T
    curve_m = np.interp(window.time_s, block_s, offset_m + multipath_m)
    # About a second of blocks sets each point of the curve.
    sigma_m = 1 / math.sqrt(weights.mean() * min(1 / step_s, len(steps)))
    return middle_m + slope_m_s * (window.time_s - middle_s) + curve_m, sigma_m
