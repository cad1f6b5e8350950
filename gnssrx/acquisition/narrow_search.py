"""The search for a signal whose delay is known to a few chips: some taps of the correlator, and no FFT."""

import math

import numpy as np

from gnssrx.acquisition.fft_search import Peak
from gnssrx.capture.baseband import Baseband
from gnssrx.signals.correlator import PROMPT, correlate_periods
from gnssrx.signals.replica import Replica, max_tap_m
from gnssrx.signals.response import Response

_PIECES_PER_CYCLE = 3  # of the largest Doppler offset: summing over one piece then loses 1.6 dB at most
_TAP_STEP_RAD = 1.6  # at the rms bandwidth: half-way between taps the peak is a third down
_MAX_TAPS = 64


def tap_count(response: Response, reach_m: float) -> int | None:
    """The taps that cover that distance on either side; None where an FFT does it better."""
    count = 2 * math.ceil(reach_m / _tap_step_m(response)) + 1
    fits = count // 2 * _tap_step_m(response) <= max_tap_m(response.signal)
    return count if fits and count <= _MAX_TAPS and not response.signal.sidebands else None


def _tap_step_m(response: Response) -> float:
    return _TAP_STEP_RAD / math.sqrt(response.curvature_per_m2.max())


def search(
    baseband: Baseband,
    response: Response,
    replica: Replica,
    *,
    code_start_s: float,
    doppler_hz: float,
    taps: int,
    reach_hz: float,
    dwell_s: float,
) -> Peak | None:
    """The strongest cell around that delay and Doppler; None if the capture ends within a code period."""
    baseband = baseband.tuned_to(response.signal.carrier_hz)
    period_s, rate_hz = response.signal.code_period_s, baseband.rate_hz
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
