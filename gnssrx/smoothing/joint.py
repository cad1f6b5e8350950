"""Carrier, decoder and delay take turns on one window, until none has anything to add."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gnssrx.arrays import Array, Floats, Ints
from gnssrx.estimation.kalman import Measurements
from gnssrx.navigation.frames import Decoded
from gnssrx.signals.response import DATA
from gnssrx.smoothing.carrier import CarrierPasses, CarrierPosterior
from gnssrx.smoothing.code_aided import symbol_llr
from gnssrx.smoothing.delay import DelayNoise, delay_model, estimate_delay, offset_slope
from gnssrx.smoothing.em_delay import em_delay_step, replica_offset_m
from gnssrx.smoothing.windows import Window, at_delay, correlated_near

Decoder = Callable[[Floats], Decoded]

_MAX_EM_ITERATIONS, _MAX_DECODER_ROUNDS = 10, 4
_SETTLED_SIGMAS = 0.1
_STRONG_SYMBOL_SNR = 3.0
# Between iterations the delay only has to be near, so its model is loose and needs no tuning.
_LOOSE_DELAY = DelayNoise(drift_sigma_m_s=1.0, echo_m2=4.0)
_TUNER_DRIFT_M_S = 200.0


@dataclass(frozen=True, slots=True)
class Coupled:
    """Where the turns ended."""

    window: Window  # at the delay of the last iteration
    carrier: CarrierPosterior
    decoded: Decoded
    delay_steps: Array
    moves_m: Floats  # the furthest that each iteration moved the delay


def take_turns(window: Window, passes: CarrierPasses, decode: Decoder, block_starts: Ints) -> Coupled:
    """The paper's joint algorithm: the carrier given the delay, then an EM step given that carrier."""
    correlated, carrier, decoded = window, passes.smoothed, None
    moves_m: list[float] = []
    while True:
        steps = em_delay_step(window, carrier, block_starts)
        offset_m, sigma_m = _offset_by_symbol(steps, window)
        move_m = offset_m - replica_offset_m(window, carrier)
        moves_m.append(float(np.abs(move_m).max()))
        has_settled = bool((np.abs(move_m) < _SETTLED_SIGMAS * sigma_m).all())
        if decoded and (has_settled or len(moves_m) == _MAX_EM_ITERATIONS):
            return Coupled(window, carrier, decoded, steps, np.array(moves_m))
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
    # Known symbols add nothing to a phase that strong symbols have already fixed.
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
    slope_m_s, slope_variance = offset_slope(steps)
    slope_m_s /= 1 + slope_variance / _TUNER_DRIFT_M_S**2
    block_s, weights = steps["capture_s"], steps["information_per_m2"]
    middle_s, middle_m = np.average(block_s, weights=weights), np.average(steps["offset_m"], weights=weights)
    about_line = Measurements(steps["offset_m"] - middle_m - slope_m_s * (block_s - middle_s), weights)
    step_s = window.step_s * len(window.time_s) / len(steps)
    smoothed = estimate_delay(about_line, step_s, _LOOSE_DELAY).smoothed
    curve_m = np.interp(
        window.time_s, block_s, smoothed.state @ delay_model(step_s, _LOOSE_DELAY).observation
    )
    # About a second of blocks sets each point of the curve.
    sigma_m = 1 / math.sqrt(weights.mean() * min(1 / step_s, len(steps)))
    return middle_m + slope_m_s * (window.time_s - middle_s) + curve_m, sigma_m
