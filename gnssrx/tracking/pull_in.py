"""The hand-over from acquisition: fit the carrier and find the secondary code before closing the loop.

The loop then starts at the detection itself, already locked, so no part of the capture is spent pulling in.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gnssrx.acquisition.detection import Detection
from gnssrx.arrays import Complexes, Floats
from gnssrx.capture.baseband import Baseband
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.signals.correlator import PROMPT, correlate_periods
from gnssrx.signals.path import Path
from gnssrx.signals.replica import Replica
from gnssrx.signals.response import DATA, PILOT, Response
from gnssrx.tracking.correlate import PathFollower, SampleSpan
from gnssrx.tracking.loop import OPENING_SNR, Lock
from gnssrx.tracking.peaks import main_peak_m
from gnssrx.tracking.record import main_role
from gnssrx.tracking.symbol_sync import find_secondary, find_secondary_and_frequency, find_symbol_edge

_WANTED_SNR = 300.0  # Es/N0 summed over the fit: more costs time, and less gives a rougher Doppler
_SHORTEST_FIT_S, _LONGEST_FIT_S = 0.12, 0.8  # enough for a Doppler; as long as a car's phase stays a parabola
_LONGEST_S = 2.0  # to wait for a bit edge, which shows only where the data change
_MAX_OFFSET_HZ = 30.0  # how far acquisition's Doppler may be off
_USUAL_RATE_HZ_S = 20.0  # Prior: the sigma of a Doppler rate, 4 m/s² on L1
_MAX_RATE_HZ_S = 4 * _USUAL_RATE_HZ_S
_MIN_SYMBOLS = 2  # the fewest that show a frequency
_SYNC_LOG_ODDS = 14.0  # a wrong secondary chip or bit edge about once in a million
_MIN_COHERENT_SNR = 20.0  # summed over the fit: one cell of a pilot's noise reaches it once in exp(20)
_MIN_COHERENT_SHARE = 0.45  # of the power: another satellite's cross-correlation has power but no one carrier


class _CarrierFit(NamedTuple):
    phase_rad: Floats  # at each symbol; from squares, only up to a half turn
    offset_hz: float
    rate_hz_s: float


def pull_in(baseband: Baseband, response: Response, replica: Replica, detection: Detection) -> Lock | None:
    """The state to start a loop with. None if the detection does not hold up as a coherent signal."""

    def lock_at(late_m: float) -> Lock | None:
        start_s = detection.code_start_s + late_m / SPEED_OF_LIGHT_M_S
        return _pull_in(baseband, response, replica, replace(detection, code_start_s=start_s))

    if len(response.side_peaks_chips) < 2:
        return lock_at(0.0)
    # A high-order BOC's peaks are too close for the search to have chosen. It may even have fallen in a null.
    chip_m = response.signal.chip_m
    locks = [(lock, at_m) for at_m in (0.0, response.side_peak_chips * chip_m / 2) if (lock := lock_at(at_m))]
    if not locks:
        return None
    lock, late_m = max(locks, key=lambda pair: pair[0].snr)
    path = _fitted_path(lock, response, replica)
    return lock_at(late_m + main_peak_m(baseband, response, detection.satellite, path, lock.snr, chip_m))


def _pull_in(baseband: Baseband, response: Response, replica: Replica, detection: Detection) -> Lock | None:
    """Fit the carrier at the detection's delay, and take more samples until the symbols' start is certain."""
    signal = response.signal
    first, start = divmod(detection.code_start_s * baseband.rate_hz, 1)
    # Four times the bits that it takes to name a chip of the secondary code leave no rival.
    secondary = response.components[0].secondary_chips(detection.satellite)
    shortest_s = max(_SHORTEST_FIT_S, 4 * math.log2(len(secondary)) * signal.code_period_s)
    span_s = min(max(_WANTED_SNR / 10 ** (detection.cn0_dbhz / 10), shortest_s), _LONGEST_FIT_S)
    fit_symbols = round(span_s / signal.symbol_s)
    while True:
        wanted = math.ceil(span_s * baseband.rate_hz)
        count = baseband.available(int(first), wanted)
        periods = int((count - start) / replica.period_samples)
        if periods < (_MIN_SYMBOLS + 1) * signal.codes_per_symbol - 1:  # wherever their edges lie
            return None
        span = SampleSpan(baseband.read(int(first), count), int(first), baseband.rate_hz)
        attempt = _Attempt(baseband, response, replica, detection, span, start, periods, fit_symbols)
        has_fast_secondary = signal.has_pilot and signal.codes_per_symbol > 1
        lock = attempt.by_pilot() if has_fast_secondary else attempt.by_squares()
        if lock is None or lock.synchronised or count < wanted:
            return lock
        if span_s >= _LONGEST_S:
            return None
        span_s = min(3 * span_s, _LONGEST_S)


@dataclass(frozen=True, slots=True)
class _Attempt:
    """Pull-in on one span of samples."""

    baseband: Baseband
    response: Response
    replica: Replica
    detection: Detection
    span: SampleSpan
    start: float  # of the first code period, in samples from the span's first
    periods: int
    fit_symbols: int  # the most to fit one carrier to

    def by_pilot(self) -> Lock | None:
        """For a secondary code with several chips in a symbol. Once its chip is found, no sign is unknown."""
        response, replica, satellite = self.response, self.replica, self.detection.satellite
        signal, main = response.signal, response.components[0]
        # AltBOC's other sideband has a secondary code of its own, and would cancel this one half the time.
        is_alike = np.array([c.secondary_code is main.secondary_code for c in response.components])
        powers = np.array([abs(c.amplitude) ** 2 * c.is_pilot for c in response.components])
        scales = is_alike * math.sqrt(powers.sum() / powers[is_alike].sum())
        alike = replica._replace(weights=replica.weights * scales[:, None])
        prompts = self._period_prompts(self.detection.doppler_hz, alike)[:, PILOT]
        chip, cycles, log_odds = find_secondary_and_frequency(prompts, main.secondary_chips(satellite))

        edge = -chip % signal.codes_per_symbol
        symbol = (chip + edge) // signal.codes_per_symbol % signal.secondary_symbols(satellite)
        count = min((self.periods - edge) // signal.codes_per_symbol, self.fit_symbols)
        doppler_hz = self.detection.doppler_hz + cycles / signal.code_period_s
        rough = self._rough_lock(doppler_hz, edge, symbol, count, log_odds)
        follower = PathFollower(self.baseband, response, satellite).starting_with(replica)
        pilot = follower.rows(_fitted_path(rough, response, replica))["pilot"]

        fit = _fit_carrier(pilot, 1, signal.symbol_s)
        turned = pilot * np.exp(-1j * fit.phase_rad)
        coherent, power = float(turned.real.mean()) ** 2, float((np.abs(pilot) ** 2 - 1).mean())
        return self._refined(rough, fit, turned, coherent, power)

    def by_squares(self) -> Lock | None:
        """For unknown signs. The Doppler may be half the code rate off, which mimics alternating signs."""
        doppler_hz, alias_hz = self.detection.doppler_hz, 1 / (2 * self.response.signal.code_period_s)
        if lock := self._at_doppler(doppler_hz):
            return lock
        locks = (self._at_doppler(doppler_hz + sign * alias_hz) for sign in (-1, 1))
        return max(filter(None, locks), key=lambda lock: lock.snr, default=None)

    def _at_doppler(self, doppler_hz: float, may_be_alias: bool = True) -> Lock | None:
        response, role = self.response, main_role(self.response)
        codes, symbol_s = response.signal.codes_per_symbol, response.signal.symbol_s
        prompts = self._period_prompts(doppler_hz, self.replica)
        power = float((np.abs(prompts[:, role]) ** 2 - 1).mean()) * codes
        edge, log_odds = 0, math.inf
        if codes > 1:
            edge, log_odds = find_symbol_edge(prompts[:, DATA], codes)
            count = min((len(prompts) - edge) // codes, self.fit_symbols)
            periods = prompts[edge : edge + count * codes].reshape(count, codes, 2)
            prompts = periods.sum(axis=1) / math.sqrt(codes)

        fit = _fit_carrier(prompts**2 @ response.share, 2, symbol_s)
        if codes > 1 and may_be_alias and (alias_hz := _alias_hz(periods[..., role], fit, symbol_s)):
            return self._at_doppler(doppler_hz + alias_hz, may_be_alias=False)
        turned = prompts[:, role] * np.exp(-1j * fit.phase_rad)
        if role == PILOT:
            secondary = response.components[0].secondary_chips(self.detection.satellite)
            symbol, correlation, log_odds = find_secondary(turned.real, secondary)
            signs = np.resize(np.roll(secondary, -symbol), len(turned))
            coherent = correlation**2 / len(turned) ** 2
        else:
            symbol, signs, coherent = 0, np.sign(turned.real), float((turned**2).real.mean())
        rough = self._rough_lock(doppler_hz, edge, symbol, len(turned), log_odds)
        return self._refined(rough, fit, turned * signs, coherent, power)

    def _period_prompts(self, doppler_hz: float, replica: Replica) -> Complexes:
        """The prompts, shaped (code period, pilot or data)."""
        return correlate_periods(
            self.span.samples,
            replica,
            first_start=self.start,
            periods=self.periods,
            cycles_per_sample=doppler_hz / self.span.rate_hz,
            taps_m=np.zeros(1),
        )[:, 0, 0, :, PROMPT]

    def _rough_lock(self, doppler_hz: float, edge: int, symbol: int, count: int, log_odds: float) -> Lock:
        """The replica that was correlated, at the first whole symbol, which starts on code period `edge`."""
        middle = self.start + (edge + self.response.signal.codes_per_symbol / 2) * self.replica.period_samples
        cycles, is_sure = middle * doppler_hz / self.span.rate_hz, log_odds > _SYNC_LOG_ODDS
        return Lock(self.span.first + middle, cycles, doppler_hz, symbol, count, is_sure)

    def _refined(
        self, rough: Lock, fit: _CarrierFit, wiped: Complexes, coherent: float, power: float
    ) -> Lock | None:
        """The rough lock plus the fit, or None if one carrier does not explain the prompts.

        `wiped` holds the prompts without their signs and the fit. `power` is one symbol's above the noise,
        and `coherent` the part of it that the fit explains.
        """
        if not (coherent * len(wiped) >= _MIN_COHERENT_SNR and coherent >= _MIN_COHERENT_SHARE * power):
            return None
        snr = coherent / self.response.share[main_role(self.response)]
        opening = max(math.ceil(OPENING_SNR / coherent), _MIN_SYMBOLS)
        phase_rad = fit.phase_rad[0] + float(np.angle(wiped[:opening].sum()))
        span_s = len(wiped) * self.response.signal.symbol_s
        sigma_cycles = 1 / (math.tau * math.sqrt(snr * len(wiped)))
        # The sigmas are about twice a fitted parabola's at its end, with floors for less regular motion.
        return replace(
            rough,
            phase_cycles=rough.phase_cycles + phase_rad / math.tau,
            doppler_hz=rough.doppler_hz + fit.offset_hz,
            doppler_rate_hz_s=fit.rate_hz_s,
            doppler_sigma_hz=0.5 + 20 * sigma_cycles / span_s,
            doppler_rate_sigma_hz_s=min(5 + 40 * sigma_cycles / span_s**2, _USUAL_RATE_HZ_S),
            snr=snr,
        )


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
    """The likeliest phase, frequency and rate of prompts raised to `power`, by an FFT for each rate."""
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


def _fitted_path(lock: Lock, response: Response, replica: Replica) -> Path:
    """The path through the symbols that were fitted, with the code at the replica's rate."""
    signal, rate_hz = response.signal, SPEED_OF_LIGHT_M_S / replica.sample_m
    counts = np.arange(lock.symbols_fitted)
    elapsed = counts * signal.codes_per_symbol * replica.period_samples
    whole, fraction = np.divmod(lock.middle_sample + elapsed, 1)
    time_s = elapsed / rate_hz
    doppler_hz = lock.doppler_hz + lock.doppler_rate_hz_s * time_s
    cycles = lock.phase_cycles + time_s * (lock.doppler_hz + doppler_hz) / 2
    code_rate = signal.code_period_s * rate_hz / replica.period_samples
    code_doppler_hz = np.full(len(counts), (code_rate - 1) * signal.carrier_hz)
    return Path(lock.symbol + counts, whole.astype(np.int64), fraction, cycles, doppler_hz, code_doppler_hz)
