"""The search for a signal whose delay is known to a few chips: some taps of the correlator, and no FFT."""

import math
from functools import lru_cache

import numpy as np

from gnssrx.acquisition.fft_search import Peak
from gnssrx.capture.baseband import Baseband
from gnssrx.signals.correlator import PROMPT, correlate_periods
from gnssrx.signals.prior import Prior
from gnssrx.signals.replica import build_replica, max_tap_m
from gnssrx.signals.response import Response

_PIECES_PER_CYCLE = 3  # of the largest Doppler offset: summing over one piece then loses 1.6 dB at most
_TAP_STEP_RAD = 1.6  # at the rms bandwidth: half-way between taps the peak is a third down
_MAX_TAPS = 64  # more cost as much as an FFT of all delays

# A lost signal is sought again and again at one Doppler, and a whole sky may be lost at once.
_kept_replica = lru_cache(maxsize=48)(build_replica)
forget_replicas = _kept_replica.cache_clear


def tap_count(response: Response, reach_m: float) -> int:
    """The taps that cover that distance on either side; 0 where an FFT does it better."""
    count = 2 * math.ceil(reach_m / _tap_step_m(response)) + 1
    fits = count // 2 * _tap_step_m(response) <= max_tap_m(response.signal)
    return count if fits and count <= _MAX_TAPS and not response.signal.sidebands else 0


def _tap_step_m(response: Response) -> float:
    return _TAP_STEP_RAD / math.sqrt(response.curvature_per_m2.max())


def search(baseband: Baseband, response: Response, prior: Prior, dwell_s: float) -> Peak | None:
    """The strongest cell within the prior; None if the capture ends within a code period."""
    assert prior.code_start_s is not None
    doppler_hz, reach_hz, taps = prior.doppler_hz, prior.reach_hz, tap_count(response, prior.reach_m)
    code_start_s = prior.capture_s + (prior.code_start_s - prior.capture_s) % prior.code_period_s
    period_s, rate_hz = response.signal.code_period_s, baseband.rate_hz
    replica = _kept_replica(response, prior.channel.satellite, rate_hz, doppler_hz - prior.tuner_hz)
    first, start = divmod(code_start_s * rate_hz, 1)
    samples = baseband.read(int(first), baseband.available(int(first), math.ceil(dwell_s * rate_hz) + 2))
    periods = int(samples.shape[1] / replica.period_samples + 0.01)
    if not periods:
        return None
    taps_m = _tap_step_m(response) * (np.arange(taps) - taps // 2)
    pieces = math.ceil(_PIECES_PER_CYCLE * reach_hz * period_s)
    sums = correlate_periods(
        samples,
        replica,
        first_start=start,
        periods=periods,
        cycles_per_sample=doppler_hz / rate_hz,
        taps_m=taps_m,
        pieces=pieces,
    )[..., response.share > 0, PROMPT]
    steps = round(2 * reach_hz * period_s)
    offsets_hz = np.arange(-steps, steps + 1) / (2 * period_s)
    carriers = np.exp(-2j * np.pi * np.outer(offsets_hz, np.arange(pieces) * period_s / pieces))
    power = (np.abs(np.tensordot(carriers, sums, (1, 1))) ** 2).sum(axis=(1, 3))
    offset, tap = np.unravel_index(power.argmax(), power.shape)
    return Peak(
        doppler_hz + float(offsets_hz[offset]),
        code_start_s + float(taps_m[tap]) / replica.sample_m / rate_hz,
        float(power[offset, tap]),
        periods * sums.shape[-1],
        power.size,
    )
