"""A stretch of the correlation record, with its noise and its signal strength measured."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gnssrx.arrays import Array, Complexes, Floats
from gnssrx.capture.baseband import Baseband
from gnssrx.signals.response import DATA, PILOT, Response
from gnssrx.smoothing.aliasing import without_alias
from gnssrx.tracking.correlate import Path, correlate
from gnssrx.tracking.guided_track import GuidedTrack
from gnssrx.tracking.record import Track

_STRENGTH_S = 1.0
_NOMINAL_NOISE_SYMBOLS = 500  # what the noise spectrum's own figure is worth against the record's
_SIGNAL_SIGMAS = 4.0
_COHERENT_SPANS_S, _GOOD_READING = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0), 40.0
_LEAST_SNR = 1e-3
# A change of delay, in radians at the signal's rms bandwidth: how far prompt and slope predict the
# correlation well, and how far at all.
_NEAR_RAD, _REACH_RAD = 0.3, 1.2


@dataclass(frozen=True, slots=True)
class Window:
    """Correlations shaped (pilot or data, symbol), in noise of unit variance.

    Phases are counted from a straight line through the replica's, which keeps them small. A guided
    track's line is its replica, which already holds the clock and the motion.
    """

    track: Track
    first_row: int
    baseband: Baseband | None  # where the samples can be read again
    time_s: Floats
    prompt: Complexes
    slope_per_m: Complexes
    delay_m: Floats  # how much later than the loop's replica those two are taken
    noise_scale: np.float32  # what the record was multiplied by
    snr: Floats  # Es/N0 of pilot and data together
    cn0_dbhz: Floats  # NaN where there is no signal
    line_cycles: Floats
    line_hz: Floats
    line_variance: Floats | None  # of a guided track's line: (symbol, phase and its two rates)
    replica_rad: Floats
    first_doppler_hz: float

    @property
    def response(self) -> Response:
        return self.track.response

    @property
    def first_symbol(self) -> int:
        return self.track.first_symbol + self.first_row

    def path(self) -> Path:
        """The loop's."""
        return self.track.path(self.first_row, self.first_row + len(self.time_s))

    @property
    def step_s(self) -> float:
        """A symbol's length by the capture's clock."""
        steps = len(self.time_s) - 1
        return float(self.time_s[-1] - self.time_s[0]) / steps if steps else self.response.signal.symbol_s

    def amplitude(self, role: int) -> Floats:
        return np.sqrt(self.snr * self.response.share[role])

    def turn_to(self, phase_rad: Floats) -> Complexes:
        """What turns the correlations from the replica's phase to this one."""
        angle = (self.replica_rad - phase_rad).astype(np.float32)
        return np.cos(angle) + np.complex64(1j) * np.sin(angle)


def running_mean(values: Floats, width: int) -> Floats:
    """Over `width` values, centred where there is room and pushed inwards at the ends."""
    width = min(width, len(values))
    running = np.concatenate(([0.0], np.cumsum(values, dtype=np.float64)))
    means = (running[width:] - running[:-width]) / width
    return np.pad(means, (width // 2, (width - 1) // 2), "edge")


def signal_strength(prompt: Complexes, width: int) -> tuple[Floats, Array]:
    """Es/N0 from the power above unit noise, and whether it stands clear of that noise.

    It needs neither phase nor symbols, so it stays unbiased down to no signal at all.
    """
    snr = running_mean((np.abs(prompt) ** 2 - 1).sum(axis=0), width)
    return snr, snr > _SIGNAL_SIGMAS * math.sqrt(len(prompt) / min(width, prompt.shape[1]))


def coherent_strength(values: Complexes, step_s: float, is_squared: bool) -> tuple[Floats, Array]:
    """Es/N0 from the mean of prompts whose phase is steady, or of their squares; and whether it is clear.

    That reaches far below the power's. Each symbol takes the shortest span that gives a good reading.
    """
    snr, significance = np.zeros((2, len(values)))
    for span_s in _COHERENT_SPANS_S:
        width = min(round(span_s / step_s), len(values))
        square = running_mean(values.real, width) ** 2 + running_mean(values.imag, width) ** 2
        noise = (2 + 4 * np.sqrt(square) if is_squared else 1) / width
        is_open = significance < _GOOD_READING * (1 + is_squared)
        snr = np.where(is_open, np.maximum(square - noise, 0) ** (0.5 if is_squared else 1), snr)
        significance = np.where(is_open, square / noise, significance)
    return snr, significance > _SIGNAL_SIGMAS


def _strength(prompt: Complexes, track: Track) -> tuple[Floats, Floats]:
    share, symbol_s = track.response.share, track.signal.symbol_s
    if not isinstance(track, GuidedTrack):
        snr, is_there = signal_strength(prompt[share > 0], round(_STRENGTH_S / symbol_s))
    elif share[PILOT]:
        snr, is_there = coherent_strength(prompt[PILOT], symbol_s, is_squared=False)
        snr /= share[PILOT]
    else:
        snr, is_there = coherent_strength(prompt[DATA] ** 2, symbol_s, is_squared=True)
    snr = np.maximum(snr, _LEAST_SNR)
    return snr, np.where(is_there, 10 * np.log10(snr / symbol_s), np.nan)


def _noise_variance(rows: Array, response: Response) -> float:
    """From the slope's quadrature, which holds no signal; differencing removes a lopsided filter's mark."""
    role, name = (PILOT, "pilot_slope") if response.share[PILOT] else (DATA, "data_slope")
    quadrature = rows[name].imag * (1 if role == PILOT else np.sign(rows["data"].real))
    squares = float(np.sum(np.diff(quadrature).astype(np.float64) ** 2)) / response.slope_noise_per_m2[role]
    return (squares + _NOMINAL_NOISE_SYMBOLS) / (len(rows) - 1 + _NOMINAL_NOISE_SYMBOLS)


def read_window(track: Track, first_row: int, stop_row: int, baseband: Baseband | None = None) -> Window:
    rows, response = track.record[first_row:stop_row], track.response
    scale = np.float32(_noise_variance(rows, response) ** -0.5)
    prompt = np.array([rows["pilot"], rows["data"]]) * scale
    slope_per_m = np.array([rows["pilot_slope"], rows["data_slope"]]) * scale
    snr, cn0_dbhz = _strength(prompt, track)

    time_s, cycles = track.times_s(rows), rows["replica_phase_cycles"]
    if isinstance(track, GuidedTrack):
        guide, line_cycles, line_hz = track.guide[first_row:stop_row], cycles, rows["replica_doppler_hz"]
        line_variance = np.column_stack(
            (guide["phase_variance_rad2"], guide["rate_variance_rad2_s2"], 0 * time_s)
        )
    else:
        line_hz, line_variance = np.full(len(rows), rows["replica_doppler_hz"].mean()), None
        line_cycles = cycles[0] + line_hz * (time_s - time_s[0])
    return Window(
        track=track,
        first_row=first_row,
        baseband=baseband,
        time_s=time_s,
        prompt=prompt,
        slope_per_m=without_alias(track, rows, prompt, slope_per_m),
        delay_m=np.zeros(len(rows)),
        noise_scale=scale,
        snr=snr,
        cn0_dbhz=cn0_dbhz,
        line_cycles=line_cycles,
        line_hz=line_hz,
        line_variance=line_variance,
        replica_rad=math.tau * (cycles - line_cycles),
        first_doppler_hz=float(rows["replica_doppler_hz"][0]),
    )


def at_delay(window: Window, delay_m: Floats) -> Window:
    """The correlations as they would be with the replica that much later than the loop's.

    Near its peak a correlation is cos(k x), with k² its curvature, so prompt and slope rotate together.
    """
    k = np.sqrt(window.response.curvature_per_m2).astype(np.float32)[:, None]
    reach_m = _REACH_RAD / k.max()
    move_m = np.clip(delay_m - window.delay_m, -reach_m, reach_m).astype(np.float32)
    cos, sin = np.cos(k * move_m), np.sin(k * move_m)
    prompt = cos * window.prompt + sin / k * window.slope_per_m
    slope_per_m = cos * window.slope_per_m - sin * k * window.prompt
    snr, cn0_dbhz = _strength(prompt, window.track)
    return replace(
        window,
        prompt=prompt,
        slope_per_m=slope_per_m,
        delay_m=window.delay_m + move_m,
        snr=snr,
        cn0_dbhz=cn0_dbhz,
    )


def correlated_near(window: Window, delay_m: Floats) -> Window:
    """With the symbols that lie far from that delay correlated again there, if the samples are at hand."""
    track, baseband = window.track, window.baseband
    is_far = np.abs(delay_m - window.delay_m) * math.sqrt(window.response.curvature_per_m2.max()) > _NEAR_RAD
    if baseband is None or not is_far.any():
        return window
    path = window.path()[is_far].delayed(delay_m[is_far], track.rate_hz)
    again = correlate(baseband, track.response, track.satellite, path)
    prompt, slope_per_m = window.prompt.copy(), window.slope_per_m.copy()
    prompt[:, is_far], slope_per_m[:, is_far] = (
        window.noise_scale * again.prompt,
        window.noise_scale * again.slope_per_m,
    )
    return replace(
        window, prompt=prompt, slope_per_m=slope_per_m, delay_m=np.where(is_far, delay_m, window.delay_m)
    )
