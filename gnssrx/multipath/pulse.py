"""The pulse: what one ray looks like in the taps, once it has passed the front end's filter.

A tap at lag τ of a ray of delay d holds p(τ - d), with p(x) = ∫ S(f) W(f) H(f) exp(2πj f x / c) df. S is the
power spectrum of that satellite's own code, W the replica's filter and H the front end's. Noise shows only
|H|, so H is that magnitude times a filter of a few complex coefficients, which is learnt from the satellites.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from gnssrx.arrays import Array, Complexes, Floats
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.signals import Satellite
from gnssrx.signals.passband import Passband
from gnssrx.signals.replica import spectral_lines
from gnssrx.signals.response import Response

_BIN_HZ = 32e3  # the pulse then repeats every 9 km, far outside the taps
_NOISE_FLOOR = 1e-3  # of a tap's variance: the rounding of replicas and samples, which is white
_COEFFICIENT_SPACING = 0.8  # in Nyquist intervals: under 1, so that the band's two edges may differ
_MOST_COEFFICIENTS = 61  # bounds the time that learning a wide band's filter takes
# Prior: an analogue filter's response rises within one Nyquist interval, and dies away after three.
_RISE_INTERVALS, _DECAY_INTERVALS = 1.0, 3.0
# Prior: cables and errors of the measured magnitude ring both ways, and fall off only slowly beyond this.
_RINGING_INTERVALS = 2.0
_RINGING_SHARES = np.logspace(-3, 0, 4)  # against the analogue response; the evidence chooses one


@dataclass(frozen=True, slots=True, eq=False)
class FrontEnd:
    """H(f) = |H|(f) (1 + Σ coefficient x exp(-2πj f lag / c)), up to a gain and a delay."""

    passband: Passband
    lags_m: Floats
    coefficients: Complexes
    covariance: Floats  # of their real parts, then their imaginary parts

    @classmethod
    def for_taps(cls, model: "TapModel") -> Self:
        """The filter as the noise shows it, with room for a response that rings as far as the taps reach."""
        passband, reach_m = model.response.passband, 1.2 * float(model.lags_m[-1])
        spacing_m = _COEFFICIENT_SPACING * SPEED_OF_LIGHT_M_S / (2 * passband.edge_hz)
        each_side = min(math.ceil(reach_m / spacing_m), _MOST_COEFFICIENTS // 2)
        lags_m = spacing_m * np.arange(-each_side, each_side + 1)
        return cls(passband, lags_m, np.zeros(len(lags_m), complex), np.zeros((2 * len(lags_m),) * 2))

    @property
    def prior_shapes(self) -> Floats:
        """The relative variance of each coefficient before anything is learnt: a row for each hypothesis."""
        intervals = self.lags_m * 2 * self.passband.edge_hz / SPEED_OF_LIGHT_M_S
        analogue = (1 + (intervals / np.where(intervals < 0, _RISE_INTERVALS, _DECAY_INTERVALS)) ** 2) ** -3
        return analogue + _RINGING_SHARES[:, None] / (1 + (intervals / _RINGING_INTERVALS) ** 2)

    def basis(self, frequency_hz: Floats) -> Complexes:
        """Shaped (frequency, coefficient)."""
        return np.exp(-2j * np.pi / SPEED_OF_LIGHT_M_S * np.outer(frequency_hz, self.lags_m))

    def response(self, frequency_hz: Floats) -> Complexes:
        return _magnitude(self.passband, frequency_hz) * (1 + self.basis(frequency_hz) @ self.coefficients)


def _magnitude(passband: Passband, frequency_hz: Floats) -> Floats:
    """The passband ends abruptly where too little signal is left to use. The filter itself does not."""
    passed = passband.signal_gain > 0
    return np.interp(np.abs(frequency_hz), passband.offset_hz[passed], passband.signal_gain[passed])


class TapModel:
    """One signal of one satellite at some lags: its spectrum, and the colour of the noise in the taps.

    The Doppler matters: a few kilohertz move the signal along the filter's slope by as much as an echo would.
    """

    def __init__(self, response: Response, satellite: Satellite, lags_m: Floats, doppler_hz: float) -> None:
        self.response, self.lags_m, self.doppler_hz = response, lags_m, doppler_hz
        self.frequency_hz, signal, noise = _spectra(response, satellite, doppler_hz)
        self.rad_per_m = 2 * np.pi * self.frequency_hz / SPEED_OF_LIGHT_M_S
        self.spectrum = signal / signal.sum()  # S W |H|
        self.rms_rad_per_m = math.sqrt(self.spectrum @ self.rad_per_m**2)
        to_taps = np.exp(1j * np.outer(lags_m, self.rad_per_m))

        def lag_matrix(spectrum: Array) -> Array:
            return (to_taps * spectrum) @ to_taps.conj().T / noise.sum()

        variances, vectors = np.linalg.eigh(lag_matrix(noise))
        variances = np.maximum(variances, 0) + _NOISE_FLOOR
        self.whitener = vectors.conj() / np.sqrt(variances)  # taps @ whitener has white noise of variance 1
        self.to_white = to_taps.T @ self.whitener
        # The best linear estimates of the taps' derivatives in lag: taps @ first_derivative, and so on.
        inverse = self.whitener @ self.whitener.conj().T
        self.first_derivative = inverse @ lag_matrix(1j * self.rad_per_m * noise).T
        self.second_derivative = inverse @ lag_matrix(-(self.rad_per_m**2) * noise).T

    def pulse(self, front_end: FrontEnd) -> "Pulse":
        basis = front_end.basis(self.frequency_hz + self.doppler_hz)
        return Pulse(self, self.spectrum * (1 + basis @ front_end.coefficients), basis, front_end)


@dataclass(frozen=True, slots=True, eq=False)
class Pulse:
    """A TapModel behind a front end. Results are whitened and shaped (ray, tap), but for `correlation`."""

    model: TapModel
    spectrum: Complexes
    basis: Complexes
    front_end: FrontEnd

    def at(self, delays_m: Floats) -> Complexes:
        """The taps of rays of unit gain."""
        return self._spectra(delays_m) @ self.model.to_white

    def with_slope(self, delays_m: Floats) -> tuple[Complexes, Complexes]:
        spectra = self._spectra(delays_m)
        return spectra @ self.model.to_white, (spectra * (-1j * self.model.rad_per_m)) @ self.model.to_white

    def per_coefficient(self, delays_m: Floats) -> Complexes:
        """The derivative in each of the front end's coefficients, shaped (ray, coefficient, tap)."""
        spectra = self.model.spectrum * np.exp(-1j * np.outer(delays_m, self.model.rad_per_m))
        return self.basis.T @ (spectra[:, :, None] * self.model.to_white)

    def correlation(self, lags_m: Floats, derivative: int = 0) -> Complexes:
        """p itself at any lags, not whitened; or a derivative of it."""
        turn = 1j * self.model.rad_per_m
        return np.exp(np.outer(lags_m, turn)) @ (self.spectrum * turn**derivative)

    def peak(self) -> tuple[float, Floats]:
        """How late |p| peaks, in metres, which is where a replica without the filter's phase settles.

        Then that delay's gradient in the real and imaginary parts of the filter's coefficients.
        """
        turn, lag_m = 1j * self.model.rad_per_m, 0.0
        flattest = -0.1 * self.model.rms_rad_per_m**2
        for _ in range(6):  # Newton's steps on log |p|
            turned = np.exp(turn * lag_m)
            value, slope, bend = (self.spectrum @ (turned * turn**order) for order in range(3))
            curvature = np.minimum((bend / value - (slope / value) ** 2).real, flattest)
            lag_m -= float((slope / value).real / curvature)
        change = (self.model.spectrum * turned * (turn - slope / value)) @ self.basis / value
        return lag_m, np.concatenate((change.real, -change.imag)) / -curvature

    def _spectra(self, delays_m: Floats) -> Complexes:
        return np.exp(-1j * np.outer(delays_m, self.model.rad_per_m)) * self.spectrum


@lru_cache(maxsize=48)
def _line_power(response: Response, satellite: Satellite) -> Floats:
    """Of the replica's spectral lines, shaped (below or above the carrier, line)."""
    waveforms: dict[object, Complexes] = {}  # components with the same codes add coherently
    for component in response.components:
        lines = spectral_lines(response, component, satellite)
        codes = component.code, component.secondary_code, component.is_pilot
        waveforms[codes] = waveforms.get(codes, 0) + component.amplitude * np.array([lines.conj(), lines])
    power: Floats = (np.abs([*waveforms.values()]) ** 2).sum(axis=0).astype(np.float32)
    power[:, 0] /= 2  # the line at the carrier is counted on both sides
    return power


def _spectra(response: Response, satellite: Satellite, doppler_hz: float) -> tuple[Floats, Floats, Floats]:
    """Frequencies either side of the carrier, and the spectra of signal and of noise in the correlation.

    A code's own side lobes reach 6% of the peak, more than many an echo, so its own spectral lines are used.
    Sharing each line between two bins keeps them, at the lags that matter.
    """
    signal, passband = response.signal, response.passband
    power = _line_power(response, satellite)
    line_hz = np.arange(power.shape[1]) / signal.code_period_s
    noise = power * np.interp(line_hz, passband.offset_hz, passband.relative_noise)
    matched = power / np.maximum(np.interp(line_hz, passband.offset_hz, passband.replica_gain), 1e-9)
    below, share = np.divmod(line_hz / _BIN_HZ, 1)
    bins, count = below.astype(np.int64), int(below[-1]) + 2

    def binned(sides: Floats) -> Floats:
        lower, upper = (
            np.bincount(bins, lines * (1 - share), count) + np.bincount(bins + 1, lines * share, count)
            for lines in sides
        )
        return np.concatenate((lower[:0:-1], lower[:1] + upper[:1], upper[1:]))

    passed = matched * _magnitude(passband, np.outer([-1, 1], line_hz) + doppler_hz)
    return _BIN_HZ * np.arange(1 - count, count), binned(passed), binned(noise)
