"""A stretch of the correlation record, with its noise and its signal strength measured."""

import math
from dataclasses import dataclass

import numpy as np

from gnssrx.arrays import Array, Complexes, Floats
from gnssrx.signals.response import DATA, PILOT, Response
from gnssrx.tracking.record import Track

_STRENGTH_S = 1.0
_NOMINAL_NOISE_SYMBOLS = 500  # what the noise spectrum's own figure is worth against the record's
_SIGNAL_SIGMAS = 4.0
_LEAST_SNR = 1e-3


@dataclass(frozen=True, slots=True)
class Window:
    """Correlations shaped (pilot or data, symbol), in noise of unit variance.

    Phases are counted from a straight line through the replica's, which keeps them small.
    """

    response: Response
    first_symbol: int
    time_s: Floats
    prompt: Complexes
    slope_per_m: Complexes
    snr: Floats  # Es/N0 of pilot and data together
    cn0_dbhz: Floats  # NaN where there is no signal
    line_cycles: Floats
    line_hz: float
    replica_rad: Floats
    first_doppler_hz: float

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


def _noise_variance(rows: Array, response: Response) -> float:
    """From the slope's quadrature, which holds no signal; differencing removes a lopsided filter's mark."""
    role, name = (PILOT, "pilot_slope") if response.share[PILOT] else (DATA, "data_slope")
    quadrature = rows[name].imag * (1 if role == PILOT else np.sign(rows["data"].real))
    squares = float(np.sum(np.diff(quadrature).astype(np.float64) ** 2)) / response.slope_noise_per_m2[role]
    return (squares + _NOMINAL_NOISE_SYMBOLS) / (len(rows) - 1 + _NOMINAL_NOISE_SYMBOLS)


def read_window(track: Track, first_row: int, stop_row: int) -> Window:
    rows, response = track.record[first_row:stop_row], track.response
    scale = np.float32(_noise_variance(rows, response) ** -0.5)
    prompt = np.array([rows["pilot"], rows["data"]]) * scale
    symbol_s = track.signal.symbol_s
    snr, is_there = signal_strength(prompt[response.share > 0], round(_STRENGTH_S / symbol_s))
    snr = np.maximum(snr, _LEAST_SNR)

    time_s, cycles = track.times_s(rows), rows["replica_phase_cycles"]
    line_hz = float(rows["replica_doppler_hz"].mean())
    line_cycles = cycles[0] + line_hz * (time_s - time_s[0])
    return Window(
        response=response,
        first_symbol=track.first_symbol + first_row,
        time_s=time_s,
        prompt=prompt,
        slope_per_m=np.array([rows["pilot_slope"], rows["data_slope"]]) * scale,
        snr=snr,
        cn0_dbhz=np.where(is_there, 10 * np.log10(snr / symbol_s), np.nan),
        line_cycles=line_cycles,
        line_hz=line_hz,
        replica_rad=math.tau * (cycles - line_cycles),
        first_doppler_hz=float(rows["replica_doppler_hz"][0]),
    )
