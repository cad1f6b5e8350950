"""The hand-over from acquisition: fit the carrier and find the secondary code before closing the loop.

The loop then starts at the detection itself, already locked, so no part of the capture is spent pulling in.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from gnssrx.acquisition.detection import Detection
from gnssrx.arrays import Complexes, Floats, Ints
from gnssrx.capture.baseband import Baseband
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.signals.correlator import PROMPT, correlate_periods
from gnssrx.signals.replica import Replica
from gnssrx.signals.response import DATA, PILOT, Response
from gnssrx.tracking.correlate import Path, PathFollower
from gnssrx.tracking.peaks import main_peak_m
from gnssrx.tracking.symbol_sync import find_secondary, find_secondary_and_frequency, find_symbol_edge

_WANTED_SNR = 300.0
_SHORTEST_S, _LONGEST_FIT_S, _LONGEST_S = 0.12, 0.8, 2.0
_MAX_OFFSET_HZ, _MAX_RATE_HZ_S, _USUAL_RATE_HZ_S = 30.0, 80.0, 20.0
_SYNC_LOG_ODDS = 14.0
_MIN_COHERENT_SNR = 20.0
_MIN_COHERENT_SHARE = 0.45  # of the power above the noise
_MIN_SYMBOLS = 2
_OPENING_SNR = 30.0  # gathered from the first symbols, for the phase that the loop starts with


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
    symbols_fitted: int = 0


@dataclass(frozen=True, slots=True)
class _Stretch:
    """The samples to pull in on, and the replica to do it with."""

    baseband: Baseband
    response: Response
    replica: Replica
    detection: Detection
    samples: Ints
    first_sample: int
    start: float  # of the first code period, in samples from there
    periods: int
    fit_symbols: int  # the most to fit one carrier to

    def period_prompts(self, doppler_hz: float, replica: Replica | None = None) -> Complexes:
        """Shaped (code period, pilot or data)."""
        return correlate_periods(
            self.samples,
            replica or self.replica,
            first_start=self.start,
            periods=self.periods,
            cycles_per_sample=doppler_hz / self.baseband.rate_hz,
            taps_m=np.zeros(1),
        )[:, 0, 0, :, PROMPT]

    def middle(self, first_period: int) -> float:
        """Of the symbol that starts with that code period, in samples from the first."""
        codes = self.response.signal.codes_per_symbol
        return self.start + (first_period + codes / 2) * self.replica.period_samples


@dataclass(frozen=True, slots=True)
class _CarrierFit:
    phase_rad: Floats  # at each symbol; from squares, only up to a half turn
    offset_hz: float
    rate_hz_s: float


def pull_in(baseband: Baseband, response: Response, replica: Replica, detection: Detection) -> Lock | None:
    """None if the detection does not hold up as a coherent signal."""
    if len(response.side_peaks_chips) < 2:
        return _pull_in(baseband, response, replica, detection)

    # The peaks are too close for the search to have chosen, and it may even have fallen between two.
    def lock_at(late_m: float) -> Lock | None:
        start_s = detection.code_start_s + late_m / SPEED_OF_LIGHT_M_S
        return _pull_in(baseband, response, replica, replace(detection, code_start_s=start_s))

    between_m = response.side_peak_chips * response.signal.chip_m / 2
    locks = [(lock, late_m) for late_m in (0.0, between_m) if (lock := lock_at(late_m))]
    if not locks:
        return None
    lock, late_m = max(locks, key=lambda pair: pair[0].snr)
    path = _path_from(lock, response, replica)
    return lock_at(late_m + main_peak_m(baseband, response, detection.satellite, path, lock.snr))


def _pull_in(baseband: Baseband, response: Response, replica: Replica, detection: Detection) -> Lock | None:
    signal = response.signal
    first = math.floor(detection.code_start_s * baseband.rate_hz)
    start = detection.code_start_s * baseband.rate_hz - first
    # Four times the bits that it takes to name a chip of the secondary code leave no rival.
    secondary = response.components[0].secondary_chips(detection.satellite)
    shortest_s = max(_SHORTEST_S, 4 * math.log2(len(secondary)) * signal.code_period_s)
    fit_s = min(max(_WANTED_SNR / 10 ** (detection.cn0_dbhz / 10), shortest_s), _LONGEST_FIT_S)
    fit_symbols = round(fit_s / signal.symbol_s)
    lock_on = _lock_by_pilot if signal.has_pilot and signal.codes_per_symbol > 1 else _lock_by_squares

    span_s = fit_s
    while True:
        wanted = math.ceil(span_s * baseband.rate_hz)
        samples = baseband.read(first, baseband.available(first, wanted))
        periods = int((samples.shape[1] - start) / replica.period_samples)
        if periods < (_MIN_SYMBOLS + 1) * signal.codes_per_symbol - 1:
            return None
        lock = lock_on(
            _Stretch(baseband, response, replica, detection, samples, first, start, periods, fit_symbols)
        )
        if lock is None or lock.synchronised or samples.shape[1] < wanted:
            return lock
        if span_s >= _LONGEST_S:
            return None
        span_s = min(3 * span_s, _LONGEST_S)


def _lock_by_pilot(stretch: _Stretch) -> Lock | None:
    """For a secondary code with several chips in each symbol: find it first, and no sign is left unknown."""
    response, replica, satellite = stretch.response, stretch.replica, stretch.detection.satellite
    signal, first_component = response.signal, response.components[0]
    # AltBOC's other sideband has a secondary code of its own, and would cancel this one half the time.
    is_alike = np.array([c.secondary_code is first_component.secondary_code for c in response.components])
    powers = np.array([abs(c.amplitude) ** 2 * c.is_pilot for c in response.components])
    scales = is_alike * math.sqrt(powers.sum() / powers[is_alike].sum())
    alike = replica._replace(weights=replica.weights * scales[:, None])
    prompts = stretch.period_prompts(stretch.detection.doppler_hz, alike)[:, PILOT]
    chip, cycles, log_odds = find_secondary_and_frequency(prompts, first_component.secondary_chips(satellite))

    edge, doppler_hz = (
        -chip % signal.codes_per_symbol,
        stretch.detection.doppler_hz + cycles / signal.code_period_s,
    )
    symbol = (chip + edge) // signal.codes_per_symbol % signal.secondary_symbols(satellite)
    count = min((stretch.periods - edge) // signal.codes_per_symbol, stretch.fit_symbols)
    middle = stretch.middle(edge)
    phase_cycles = middle * doppler_hz / stretch.baseband.rate_hz
    steady = Lock(stretch.first_sample + middle, phase_cycles, doppler_hz, 0, 0, 0, 0, symbol, False, count)
    follower = PathFollower(stretch.baseband, response, satellite, np.zeros(0), replica)
    pilot = follower.correlate(_path_from(steady, response, replica)).prompt[PILOT]

    fit = _fit_carrier(pilot, 1, signal.symbol_s)
    turned = pilot * np.exp(-1j * fit.phase_rad)
    coherent, energy = float(turned.real.mean()) ** 2, float((np.abs(pilot) ** 2 - 1).mean())
    if not _holds_up(coherent, energy, count):
        return None
    return _lock(stretch, doppler_hz, edge, fit, turned, coherent, symbol, log_odds)


def _lock_by_squares(stretch: _Stretch) -> Lock | None:
    """Acquisition's Doppler may be half the code rate off, which looks like a sign change every period."""
    doppler_hz, alias_hz = stretch.detection.doppler_hz, 1 / (2 * stretch.response.signal.code_period_s)
    if lock := _lock_at_doppler(stretch, doppler_hz):
        return lock
    locks = (_lock_at_doppler(stretch, doppler_hz + sign * alias_hz) for sign in (-1, 1))
    return max(filter(None, locks), key=lambda lock: lock.snr, default=None)


def _lock_at_doppler(stretch: _Stretch, doppler_hz: float, may_be_alias: bool = True) -> Lock | None:
    response, prompts = stretch.response, stretch.period_prompts(doppler_hz)
    codes = response.signal.codes_per_symbol
    role = PILOT if response.share[PILOT] else DATA
    energy = float((np.abs(prompts[:, role]) ** 2 - 1).mean()) * codes
    edge, log_odds = 0, math.inf
    if codes > 1:
        edge, log_odds = find_symbol_edge(prompts[:, DATA], codes)
        count = min((len(prompts) - edge) // codes, stretch.fit_symbols)
        periods = prompts[edge : edge + count * codes].reshape(count, codes, 2)
        prompts = periods.sum(axis=1) / math.sqrt(codes)

    fit = _fit_carrier(prompts**2 @ response.share, 2, response.signal.symbol_s)
    if (
        codes > 1
        and may_be_alias
        and (alias_hz := _alias_hz(periods[..., role], fit, response.signal.symbol_s))
    ):
        return _lock_at_doppler(stretch, doppler_hz + alias_hz, may_be_alias=False)
    turned = prompts[:, role] * np.exp(-1j * fit.phase_rad)
    if role == PILOT:
        secondary = response.components[0].secondary_chips(stretch.detection.satellite)
        symbol, correlation, log_odds = find_secondary(turned.real, secondary)
        signs = np.resize(np.roll(secondary, -symbol), len(turned))
        coherent = correlation**2 / len(turned) ** 2
    else:
        symbol, signs = 0, np.sign(turned.real)
        coherent = float((turned**2).real.mean())
    if not _holds_up(coherent, energy, len(turned)):
        return None
    return _lock(stretch, doppler_hz, edge, fit, turned * signs, coherent, symbol, log_odds)


def _alias_hz(periods: Complexes, fit: _CarrierFit, symbol_s: float) -> float:
    """What to add to the Doppler if the fit is half the symbol rate off, which squared symbols cannot show.

    The turn from the first half of each symbol to its second has no such ambiguity, and no sign.
    """
    first, second = (half.sum(axis=1) for half in np.array_split(periods, 2, axis=1))
    fitted_hz = fit.offset_hz + fit.rate_hz_s * symbol_s * np.arange(len(periods))
    turn_rad = np.angle(np.sum(second * first.conj() * np.exp(-1j * math.pi * fitted_hz * symbol_s)))
    aliases = round(turn_rad / (math.pi / 2))
    return fit.offset_hz + aliases / (2 * symbol_s) if aliases else 0.0


def _fit_carrier(values: Complexes, power: int, step_s: float) -> _CarrierFit:
    """The phase, frequency and rate that best explain prompts raised to that power. Squares have no signs."""
    time_s = step_s * np.arange(len(values))
    rate_step_hz_s = 0.5 / (step_s * len(values)) ** 2
    steps = int(_MAX_RATE_HZ_S / rate_step_hz_s)
    rates_hz_s = rate_step_hz_s * np.arange(-steps, steps + 1)
    points = 1 << (12 * len(values)).bit_length()
    spectra = np.fft.fft(values * np.exp(-1j * np.pi * power * np.outer(rates_hz_s, time_s**2)), points)
    offsets_hz = np.fft.fftfreq(points, step_s) / power
    log_odds = np.abs(spectra) / 2 if power == 2 else np.abs(spectra) ** 2 / len(values)
    log_odds *= np.abs(offsets_hz) < _MAX_OFFSET_HZ
    log_odds -= (rates_hz_s[:, None] / _USUAL_RATE_HZ_S) ** 2 / 2
    rate, offset = np.unravel_index(log_odds.argmax(), log_odds.shape)
    cycles = time_s * (offsets_hz[offset] + rates_hz_s[rate] * time_s / 2)
    phase_rad = np.angle(spectra[rate, offset]) / power + math.tau * cycles
    return _CarrierFit(phase_rad, float(offsets_hz[offset]), float(rates_hz_s[rate]))


def _holds_up(coherent: float, energy: float, symbols: int) -> bool:
    """Whether one carrier explains the prompts. Both powers are those of one symbol, over the noise."""
    return coherent * symbols >= _MIN_COHERENT_SNR and coherent >= _MIN_COHERENT_SHARE * energy


def _lock(
    stretch: _Stretch, doppler_hz: float, edge: int, fit: _CarrierFit, wiped: Complexes, coherent: float,
    symbol: int, sync_log_odds: float,
) -> Lock:  # fmt: skip
    """`wiped` holds the prompts of symbols from code period `edge` on, less their signs and the fit."""
    response, middle = stretch.response, stretch.middle(edge)
    snr = coherent / (response.share[PILOT] or 1)
    opening = max(math.ceil(_OPENING_SNR / coherent), 2)
    phase_rad = fit.phase_rad[0] + float(np.angle(wiped[:opening].sum()))
    span_s = len(wiped) * response.signal.symbol_s
    sigma_cycles = 1 / (math.tau * math.sqrt(snr * len(wiped)))
    return Lock(
        middle_sample=stretch.first_sample + middle,
        phase_cycles=phase_rad / math.tau + middle * doppler_hz / stretch.baseband.rate_hz,
        doppler_hz=doppler_hz + fit.offset_hz,
        doppler_rate_hz_s=fit.rate_hz_s,
        doppler_sigma_hz=0.5 + 20 * sigma_cycles / span_s,
        doppler_rate_sigma_hz_s=min(5 + 40 * sigma_cycles / span_s**2, _USUAL_RATE_HZ_S),
        snr=snr,
        symbol=symbol,
        synchronised=sync_log_odds > _SYNC_LOG_ODDS,
        symbols_fitted=len(wiped),
    )


def _path_from(lock: Lock, response: Response, replica: Replica) -> Path:
    """The symbols that were fitted, with the code at the replica's rate."""
    signal, rate_hz = response.signal, SPEED_OF_LIGHT_M_S / replica.sample_m
    counts = np.arange(lock.symbols_fitted)
    elapsed = counts * signal.codes_per_symbol * replica.period_samples
    whole, fraction = np.divmod(lock.middle_sample + elapsed, 1)
    time_s = elapsed / rate_hz
    code_doppler_hz = (signal.code_period_s * rate_hz / replica.period_samples - 1) * signal.carrier_hz
    return Path(
        lock.symbol + counts,
        whole.astype(np.int64),
        fraction,
        lock.phase_cycles + time_s * (lock.doppler_hz + lock.doppler_rate_hz_s * time_s / 2),
        lock.doppler_hz + lock.doppler_rate_hz_s * time_s,
        np.full(len(counts), code_doppler_hz),
    )
