"""A stretch of the correlation record, with its noise and its signal strength measured."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gnssrx.arrays import Array, Bools, Complexes, Floats
from gnssrx.capture.baseband import Baseband
from gnssrx.signals.path import Path
from gnssrx.signals.response import DATA, PILOT, Response
from gnssrx.smoothing.aliasing import without_alias
from gnssrx.tracking.correlate import correlate
from gnssrx.tracking.ekf import LINEAR_DELAY_RAD
from gnssrx.tracking.record import Track, main_role, prompts, slopes

SIGNIFICANT_SIGMAS = 4.0  # Gaussian noise passes this about once in 30,000 readings
LEAST_SNR = 1e-3  # a floor far below any usable signal, which keeps divisions by Es/N0 finite
_STRENGTH_S = 1.0  # averaged for C/N0: longer is steadier, and shorter follows a fade
_COHERENT_SPANS_S = _STRENGTH_S * 2.0 ** np.arange(-2, 4)  # for guided tracks: 0.25 s to 8 s
_NOMINAL_NOISE_SYMBOLS = 500  # the weight of the noise level from the spectrum, against the record's own
_GOOD_READING = 40.0  # a coherent sum's power over its noise, which gives C/N0 to about 1 dB
# A change of delay times the rms bandwidth in rad/m. Prompt and slope predict the correlation well up to the
# first of these, and roughly up to the second.
_NEAR_RAD, _REACH_RAD = LINEAR_DELAY_RAD / 2, 2 * LINEAR_DELAY_RAD


@dataclass(frozen=True, slots=True)
class Window:
    """Correlations shaped (pilot or data, symbol), in noise of unit variance.

    Phases are counted from a straight line through the replica's phase, which keeps them small. A guided
    track's line is its replica, which already holds the clock and the motion.
    """

    track: Track
    baseband: Baseband | None  # where the samples can be read again
    path: Path  # of the loop's replica
    time_s: Floats
    prompt: Complexes
    slope_per_m: Complexes
    delay_m: Floats  # how much later than the loop's replica the prompt and the slope are taken
    noise_scale: np.float32  # what the record was multiplied by
    snr: Floats  # Es/N0 of pilot and data together
    cn0_dbhz: Floats  # NaN where there is no signal
    line_cycles: Floats
    line_hz: Floats
    line_variance: Floats  # (symbol, carrier state); zero unless the track is guided
    replica_rad: Floats  # the replica's phase, counted from the line

    @property
    def response(self) -> Response:
        return self.track.response

    @property
    def step_s(self) -> float:
        """A symbol's length by the capture's clock."""
        steps = len(self.time_s) - 1
        return float(self.time_s[-1] - self.time_s[0]) / steps if steps else self.response.signal.symbol_s

    @property
    def amplitude(self) -> Floats:
        return np.sqrt(np.outer(self.response.share, self.snr))

    def turn_to(self, phase_rad: Floats) -> Complexes:
        """The factor that turns the correlations from the replica's phase to `phase_rad`."""
        angle = (self.replica_rad - phase_rad).astype(np.float32)
        return np.cos(angle) + np.complex64(1j) * np.sin(angle)


def running_mean(values: Floats, width: int) -> Floats:
    """The mean of `width` values, centred where there is room and pushed inwards at the ends."""
    width = min(width, len(values))
    running = np.concatenate(([0.0], np.cumsum(values, dtype=np.float64)))
    means = (running[width:] - running[:-width]) / width
    return np.pad(means, (width // 2, (width - 1) // 2), "edge")


def signal_strength(prompt: Complexes, width: int) -> tuple[Floats, Bools]:
    """Es/N0 from the power above unit noise, and whether it stands clear of the noise.

    It needs neither phase nor symbols, so it stays unbiased down to no signal at all.
    """
    snr = running_mean((np.abs(prompt) ** 2 - 1).sum(axis=0), width)
    return snr, snr > SIGNIFICANT_SIGMAS * math.sqrt(len(prompt) / min(width, prompt.shape[1]))


def coherent_strength(values: Complexes, step_s: float, is_squared: bool) -> tuple[Floats, Bools]:
    """Es/N0 from the mean of prompts whose phase is steady, or of their squares, and whether it is clear.

    This reads far weaker signals than the power does. Each symbol takes the shortest span that reads well.
    """
    snr, significance = np.zeros((2, len(values)))
    for span_s in _COHERENT_SPANS_S:
        width = min(round(span_s / step_s), len(values))
        square = running_mean(values.real, width) ** 2 + running_mean(values.imag, width) ** 2
        noise = (2 + 4 * np.sqrt(square) if is_squared else 1) / width
        is_poor = significance < _GOOD_READING * (1 + is_squared)
        snr = np.where(is_poor, np.maximum(square - noise, 0) ** (0.5 if is_squared else 1), snr)
        significance = np.where(is_poor, square / noise, significance)
    return snr, significance > SIGNIFICANT_SIGMAS


def _strength(prompt: Complexes, track: Track) -> tuple[Floats, Floats]:
    """Es/N0 and C/N0 in dB-Hz, for each symbol."""
    share, symbol_s = track.response.share, track.signal.symbol_s
    if not track.is_guided:
        snr, is_there = signal_strength(prompt[share > 0], round(_STRENGTH_S / symbol_s))
    elif share[PILOT]:
        snr, is_there = coherent_strength(prompt[PILOT], symbol_s, is_squared=False)
        snr /= share[PILOT]
    else:
        snr, is_there = coherent_strength(prompt[DATA] ** 2, symbol_s, is_squared=True)
    snr = np.maximum(snr, LEAST_SNR)
    return snr, np.where(is_there, 10 * np.log10(snr / symbol_s), np.nan)


def _noise_variance(rows: Array, response: Response) -> float:
    """From the slope's quadrature, which holds no signal. Differencing removes a lopsided filter's bias."""
    role = main_role(response)
    quadrature = slopes(rows)[role].imag * (1 if role == PILOT else np.sign(rows["data"].real))
    squares = float(np.sum(np.diff(quadrature).astype(np.float64) ** 2)) / response.slope_noise_per_m2[role]
    return (squares + _NOMINAL_NOISE_SYMBOLS) / (len(rows) - 1 + _NOMINAL_NOISE_SYMBOLS)


def read_window(track: Track, first_row: int, stop_row: int, baseband: Baseband | None = None) -> Window:
    rows, path = track.record[first_row:stop_row], track.path(first_row, stop_row)
    scale = np.float32(_noise_variance(rows, track.response) ** -0.5)
    time_s, prompt = track.times_s(rows), prompts(rows) * scale
    snr, cn0_dbhz = _strength(prompt, track)
    line_variance = np.zeros((len(rows), 3))
    if track.guide is None:
        line_hz = np.full(len(rows), path.doppler_hz.mean())
        line_cycles = path.phase_cycles[0] + line_hz * (time_s - time_s[0])
    else:
        guide, line_cycles, line_hz = track.guide[first_row:stop_row], path.phase_cycles, path.doppler_hz
        line_variance.T[:2] = guide["phase_variance_rad2"], guide["rate_variance_rad2_s2"]
    return Window(
        track=track,
        baseband=baseband,
        path=path,
        time_s=time_s,
        prompt=prompt,
        slope_per_m=without_alias(track, rows, prompt, slopes(rows) * scale),
        delay_m=np.zeros(len(rows)),
        noise_scale=scale,
        snr=snr,
        cn0_dbhz=cn0_dbhz,
        line_cycles=line_cycles,
        line_hz=line_hz,
        line_variance=line_variance,
        replica_rad=math.tau * (path.phase_cycles - line_cycles),
    )


def at_delay(window: Window, delay_m: Floats) -> Window:
    """The correlations as they would be with the replica later than the loop's by `delay_m`.

    Near its peak a correlation is cos(k x), with k² its curvature, so prompt and slope rotate together.
    """
    k = np.sqrt(window.response.curvature_per_m2).astype(np.float32)[:, None]
    reach_m = _REACH_RAD / k.max()
    move_m = np.clip(delay_m - window.delay_m, -reach_m, reach_m).astype(np.float32)
    cos, sin = np.cos(k * move_m), np.sin(k * move_m)
    prompt = cos * window.prompt + sin / k * window.slope_per_m
    slope_per_m = cos * window.slope_per_m - sin * k * window.prompt
    snr, cn0_dbhz = _strength(prompt, window.track)
    moved = replace(window, prompt=prompt, slope_per_m=slope_per_m, delay_m=window.delay_m + move_m)
    return replace(moved, snr=snr, cn0_dbhz=cn0_dbhz)


def correlated_near(window: Window, delay_m: Floats) -> Window:
    """The window, with symbols that are too far from `delay_m` for `at_delay` correlated again there."""
    is_far = np.abs(delay_m - window.delay_m) * math.sqrt(window.response.curvature_per_m2.max()) > _NEAR_RAD
    if window.baseband is None or not is_far.any():
        return window
    path = window.path[is_far].delayed(delay_m[is_far], window.track.rate_hz)
    rows = correlate(window.baseband, window.response, window.track.satellite, path)
    prompt, slope_per_m, scale = window.prompt.copy(), window.slope_per_m.copy(), window.noise_scale
    prompt[:, is_far], slope_per_m[:, is_far] = scale * prompts(rows), scale * slopes(rows)
    delay_m = np.where(is_far, delay_m, window.delay_m)
    return replace(window, prompt=prompt, slope_per_m=slope_per_m, delay_m=delay_m)
