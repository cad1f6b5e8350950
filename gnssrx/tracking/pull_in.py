"""The hand-over from acquisition: fit the carrier and find the secondary code before closing the loop.

The loop then starts at the detection itself, already locked, so no part of the capture is spent pulling in.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from gnssrx.acquisition.detection import Detection
from gnssrx.arrays import Complexes, Floats, Ints
from gnssrx.capture.baseband import Baseband
from gnssrx.signals.correlator import PROMPT, correlate_periods
from gnssrx.signals.replica import Replica
from gnssrx.signals.response import DATA, PILOT, Response
from gnssrx.tracking.symbol_sync import find_secondary, find_symbol_edge

_WANTED_SNR = 300.0
_SHORTEST_S, _LONGEST_FIT_S, _LONGEST_S = 0.12, 0.8, 2.0
_MAX_OFFSET_HZ, _MAX_RATE_HZ_S, _USUAL_RATE_HZ_S = 30.0, 80.0, 20.0
_SYNC_LOG_ODDS = 14.0
_MIN_COHERENT_SNR = 20.0
_MIN_SYMBOLS = 2


@dataclass(frozen=True, slots=True)
class Lock:
    """The state at the middle of the first symbol."""

    middle_sample: float
    phase_cycles: float
    doppler_hz: float
    doppler_rate_hz_s: float
    doppler_sigma_hz: float
    doppler_rate_sigma_hz_s: float
    snr: float
    symbol: int
    synchronised: bool


@dataclass(frozen=True, slots=True)
class _CarrierFit:
    phase_rad: Floats  # at each symbol, up to a half turn
    offset_hz: float
    rate_hz_s: float


def _fit_carrier(prompts: Complexes, share: Floats, step_s: float) -> _CarrierFit:
    """The phase, frequency and rate that best explain the squared prompts, in which the signs cancel."""
    squares = prompts**2 @ share
    time_s = step_s * np.arange(len(squares))
    rate_step_hz_s = 0.5 / (step_s * len(squares)) ** 2
    steps = int(_MAX_RATE_HZ_S / rate_step_hz_s)
    rates_hz_s = rate_step_hz_s * np.arange(-steps, steps + 1)
    points = 1 << (12 * len(squares)).bit_length()
    spectra = np.fft.fft(squares * np.exp(-2j * np.pi * np.outer(rates_hz_s, time_s**2)), points)
    offsets_hz = np.fft.fftfreq(points, step_s) / 2
    log_odds = np.abs(spectra) / 2 * (np.abs(offsets_hz) < _MAX_OFFSET_HZ)
    log_odds -= (rates_hz_s[:, None] / _USUAL_RATE_HZ_S) ** 2 / 2
    rate, offset = np.unravel_index(log_odds.argmax(), log_odds.shape)
    cycles = time_s * (offsets_hz[offset] + rates_hz_s[rate] * time_s / 2)
    phase_rad = np.angle(spectra[rate, offset]) / 2 + math.tau * cycles
    return _CarrierFit(phase_rad, float(offsets_hz[offset]), float(rates_hz_s[rate]))


def pull_in(baseband: Baseband, response: Response, replica: Replica, detection: Detection) -> Lock | None:
    """None if the detection does not hold up as a coherent signal."""
    signal = response.signal
    first = math.floor(detection.code_start_s * baseband.rate_hz)
    start = detection.code_start_s * baseband.rate_hz - first
    secondary = signal.secondary(detection.satellite)
    # Four times the bits that it takes to name a chip of the secondary code leave no rival.
    shortest_s = max(_SHORTEST_S, 4 * math.log2(len(secondary)) * signal.symbol_s)
    fit_s = min(max(_WANTED_SNR / 10 ** (detection.cn0_dbhz / 10), shortest_s), _LONGEST_FIT_S)

    span_s = fit_s
    while True:
        wanted = math.ceil(span_s * baseband.rate_hz)
        samples = baseband.read(first, baseband.available(first, wanted))
        periods = int((samples.shape[1] - start) / replica.period_samples)
        if periods < (_MIN_SYMBOLS + 1) * signal.codes_per_symbol - 1:
            return None
        # Acquisition's Doppler may be half the code rate off, which looks like a sign change every period.
        locks = []
        for alias in (0, -1, 1):
            doppler_hz = detection.doppler_hz + alias / (2 * signal.code_period_s)
            sums = correlate_periods(
                samples,
                replica,
                first_start=start,
                periods=periods,
                cycles_per_sample=doppler_hz / baseband.rate_hz,
                taps_m=np.zeros(1),
            )
            prompts = sums[:, 0, 0, :, PROMPT]
            if lock := _lock_on(
                prompts, response, secondary, replica, start, doppler_hz, baseband.rate_hz, fit_s
            ):
                locks.append(lock)
                if alias == 0:
                    break
        if not locks:
            return None
        lock = max(locks, key=lambda candidate: candidate.snr)
        if lock.synchronised or samples.shape[1] < wanted:
            return replace(lock, middle_sample=first + lock.middle_sample)
        if span_s >= _LONGEST_S:
            return None
        span_s = min(3 * span_s, _LONGEST_S)


def _lock_on(
    prompts: Complexes,
    response: Response,
    secondary: Ints,
    replica: Replica,
    start: float,
    doppler_hz: float,
    rate_hz: float,
    fit_s: float,
) -> Lock | None:
    signal = response.signal
    codes = signal.codes_per_symbol
    role = PILOT if response.share[PILOT] else DATA
    energy = float((np.abs(prompts[:, role]) ** 2 - 1).mean()) * codes
    edge, log_odds = 0, math.inf
    if codes > 1:
        edge, log_odds = find_symbol_edge(prompts[:, DATA], codes)
        symbols = min((len(prompts) - edge) // codes, round(fit_s / signal.symbol_s))
        prompts = prompts[edge : edge + symbols * codes].reshape(symbols, codes, 2).sum(axis=1) / math.sqrt(
            codes
        )

    fit = _fit_carrier(prompts, response.share, signal.symbol_s)
    turned = prompts[:, role] * np.exp(-1j * fit.phase_rad)
    if role == PILOT:
        symbol, correlation, log_odds = find_secondary(turned.real, secondary)
        signs = np.resize(np.roll(secondary, -symbol), len(turned))
        coherent = correlation**2 / len(turned) ** 2
    else:
        symbol, signs = 0, np.sign(turned.real)
        coherent = float((turned**2).real.mean())
    total_snr = coherent * len(turned) / response.share[role]
    if coherent * len(turned) < _MIN_COHERENT_SNR or coherent < 0.45 * energy:
        return None

    opening = max(math.ceil(30 / coherent), 2)
    phase_rad = fit.phase_rad[0] + float(np.angle(turned[:opening] @ signs[:opening]))
    middle = start + (edge + codes / 2) * replica.period_samples
    span_s = len(turned) * signal.symbol_s
    return Lock(
        middle_sample=middle,
        phase_cycles=phase_rad / math.tau + middle * doppler_hz / rate_hz,
        doppler_hz=doppler_hz + fit.offset_hz,
        doppler_rate_hz_s=fit.rate_hz_s,
        doppler_sigma_hz=0.5 + 20 / math.sqrt(total_snr) / (math.tau * span_s),
        doppler_rate_sigma_hz_s=min(5 + 40 / math.sqrt(total_snr) / (math.tau * span_s**2), _USUAL_RATE_HZ_S),
        snr=coherent / response.share[role],
        symbol=symbol,
        synchronised=log_odds > _SYNC_LOG_ODDS,
    )
