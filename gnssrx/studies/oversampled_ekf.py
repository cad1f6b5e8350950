"""Carrier and delay of an oversampled BOC(1,1) signal (Vilà-Valls, Ros and Brossier, 2012).

The samples are taken S times a chip behind the matched filter, so their noise b is coloured:

    y[k] = A[k](delay) exp(j phase[k]) + b[k],    phase[k] = phase[k-1] + drift + step

Delays are in chips, drifts in radians a sample. The bounds are in `gnssrx.bounds.oversampled`.
"""

import math
from dataclasses import dataclass

import numpy as np

from gnssrx.arrays import Complexes, Floats
from gnssrx.bounds.checks import require_not_negative, require_positive
from gnssrx.bounds.oversampled import boc_autocorrelation
from gnssrx.errors import UsageError
from gnssrx.estimation import kalman
from gnssrx.kernels.jit import kernel
from gnssrx.studies.modulation import complex_noise

__all__ = [
    "BocBlock",
    "BocModel",
    "CarrierStart",
    "CarrierTrack",
    "amplitudes",
    "delay_cost",
    "em_delay",
    "fitz",
    "m_sequence",
    "simulate",
    "track_carrier",
]

_PHASE, _DRIFT = 0, 1  # the first two states
# The matched filter at the sample rate: its autocorrelation is the pulse's.
_NOISE_FILTERS = {1: (1.0,), 2: (0.5**0.5, -(0.5**0.5)), 4: (0.5, 0.5, -0.5, -0.5)}
# That filter has nulls, where the EKF would trust its linearisation without limit and diverge.
_WHITE_FLOOR = 1e-3


@dataclass(frozen=True, slots=True)
class BocModel:
    """What the receiver knows. The samples run from the first chip's peak to the last one's."""

    chips: Floats  # one period of the code, +1 and -1
    oversampling: int  # 1, 2 or 4
    noise_variance: float  # of one sample: one over the SNR
    phase_variance: float  # the growth of the random walk in one chip, in rad²

    def __post_init__(self) -> None:
        if self.oversampling not in _NOISE_FILTERS:
            raise UsageError(f"Cannot take {self.oversampling} samples a chip. Choose 1, 2 or 4.")
        if np.ndim(self.chips) != 1 or len(self.chips) < 2:
            raise UsageError("Give the code as a row of two or more chips.")
        require_positive("noise_variance", self.noise_variance)
        require_not_negative("phase_variance", self.phase_variance)

    @property
    def sample_count(self) -> int:
        return (len(self.chips) - 1) * self.oversampling + 1


@dataclass(frozen=True, slots=True)
class CarrierStart:
    """What acquisition hands over: the carrier at the first sample, and the deviations of its errors."""

    phase_rad: float
    drift_rad: float
    phase_sigma_rad: float
    drift_sigma_rad: float

    def __post_init__(self) -> None:
        require_not_negative("phase_sigma_rad", self.phase_sigma_rad)
        require_not_negative("drift_sigma_rad", self.drift_sigma_rad)


@dataclass(frozen=True, slots=True)
class BocBlock:
    """All that an estimator may use."""

    samples: Complexes
    model: BocModel
    start: CarrierStart

    def __post_init__(self) -> None:
        if self.samples.shape != (self.model.sample_count,):
            raise UsageError(f"The samples have shape {self.samples.shape}. Give {self.model.sample_count}.")


@dataclass(frozen=True, slots=True)
class CarrierTrack:
    """The EKF's estimates after each sample."""

    phase_rad: Floats
    drift_rad: Floats
    phase_variance_rad2: Floats


def m_sequence() -> Floats:
    """The paper's 511 chips, from the shift register of x^9 + x^4 + 1."""
    bits = [1] * 9
    while len(bits) < 511:
        bits.append(bits[-9] ^ bits[-5])
    return 1.0 - 2.0 * np.array(bits)


def amplitudes(model: BocModel, delay: float = 0.0) -> Floats:
    """A[k] = sum over m of chip[m] g(k / S - delay - m), for the pulse's autocorrelation g."""
    whole, fraction = divmod(np.arange(model.oversampling) / model.oversampling - delay, 1)
    chip = np.arange(len(model.chips))[:, None] + whole.astype(int)
    before, after = (np.take(model.chips, index, mode="wrap") for index in (chip, chip + 1))
    by_chip = before * boc_autocorrelation(fraction) + after * boc_autocorrelation(1 - fraction)
    return by_chip.ravel()[: model.sample_count]


def simulate(
    model: BocModel, delay: float, drift_rad: float, rng: np.random.Generator
) -> tuple[Complexes, Floats]:
    """The samples of one block, and their true phases, which start anywhere."""
    count, taps = model.sample_count, _NOISE_FILTERS[model.oversampling]
    steps = rng.normal(drift_rad, math.sqrt(model.phase_variance / model.oversampling), count)
    phase = rng.uniform(-np.pi, np.pi) + np.cumsum(steps)
    noise = np.convolve(complex_noise(count + len(taps) - 1, model.noise_variance, rng), taps, "valid")
    return amplitudes(model, delay) * np.exp(1j * phase) + noise, phase


def track_carrier(block: BocBlock, delay: float = 0.0) -> CarrierTrack:
    """The extended Kalman filter of eq. 39, for an assumed delay.

    The state is the phase, the drift, and the last S white samples that make the coloured noise. Their real
    and imaginary parts are separate states, which keeps the phase real.
    """
    samples, model, start = block.samples, block.model, block.start
    track = _filter(
        np.ascontiguousarray(samples, dtype=np.complex128),
        amplitudes(model, delay),
        np.array(_NOISE_FILTERS[model.oversampling]),
        model.noise_variance / 2,
        model.phase_variance / model.oversampling,
        np.array([start.phase_rad, start.drift_rad, start.phase_sigma_rad, start.drift_sigma_rad], float),
    )
    return CarrierTrack(*track)


def delay_cost(block: BocBlock, carrier: CarrierTrack, delays: Floats) -> Floats:
    """What the EM step maximises (eq. 49): 2 Re(y^H (A E[exp(j phase)])) - |A|^2, at each of `delays`."""
    templates = np.array([amplitudes(block.model, delay) for delay in delays])
    return 2 * templates @ _without_carrier(block.samples, carrier) - np.sum(templates**2, axis=1)


def em_delay(
    block: BocBlock, start_delay: float, window: tuple[float, float], iterations: int = 10
) -> Floats:
    """Alternate the EKF with maximising `delay_cost` over `window`. Returns the delay after each iteration.

    A(delay) is straight between the pulse's corners, so each piece's maximum is found exactly.
    """
    require_positive("iterations", iterations)
    require_positive("The window's width", window[1] - window[0])
    corners_a_chip = max(block.model.oversampling, 2)
    inside = np.arange(math.floor(window[0] * corners_a_chip) + 1, math.ceil(window[1] * corners_a_chip))
    corners = np.array([window[0], *inside / corners_a_chip, window[1]])
    templates = np.array([amplitudes(block.model, corner) for corner in corners])
    base, change = templates[:-1], np.diff(templates, axis=0)
    length = np.sum(change**2, axis=1)

    delays, delay = np.empty(iterations), start_delay
    for index in range(iterations):
        residual = _without_carrier(block.samples, track_carrier(block, delay)) - base
        along = np.clip(np.sum(residual * change, axis=1) / np.maximum(length, 1e-300), 0, 1)
        piece = np.argmin(np.sum((residual - along[:, None] * change) ** 2, axis=1))
        delay, before = corners[piece] + along[piece] * (corners[piece + 1] - corners[piece]), delay
        delays[index:] = delay
        if abs(delay - before) < 1e-4:
            break
    return delays


def fitz(samples: Complexes, lags: int, near_drift_rad: float = 0.0) -> tuple[Floats, float]:
    """Fitz's estimator, for a tone in white noise with no phase noise: (phase at each sample, drift).

        drift = sum over m of arg R(m) / sum over m of m,    m = 1 ... lags

    R is the autocorrelation of `samples`, which have had the code taken off. The drift must lie within
    pi / lags of `near_drift_rad`. The phase is the straight line that fits best with that drift.
    """
    if not 1 <= lags < len(samples):
        raise UsageError(f"Cannot use {lags} lags on {len(samples)} samples. Give 1 to {len(samples) - 1}.")
    k = np.arange(len(samples))
    spectrum = np.fft.fft(samples * np.exp(-1j * near_drift_rad * k), 2 << len(samples).bit_length())
    angles = np.angle(np.fft.ifft(np.abs(spectrum) ** 2)[1 : lags + 1])
    drift = near_drift_rad + float(angles.sum()) / (lags * (lags + 1) / 2)
    return np.angle(samples @ np.exp(-1j * drift * k)) + drift * k, drift


def _without_carrier(samples: Complexes, carrier: CarrierTrack) -> Floats:
    return (samples * np.exp(-1j * carrier.phase_rad - carrier.phase_variance_rad2 / 2)).real


@kernel
def _filter(
    samples: Complexes,
    template: Floats,
    taps: Floats,
    part_variance: float,
    step_variance: float,
    start: Floats,
) -> Floats:
    depth, track = len(taps), np.empty((3, len(samples)))
    size = 2 + 2 * depth
    state, covariance = np.zeros(size), part_variance * np.eye(size)
    transition, process_noise = np.zeros((size, size)), np.zeros((size, size))
    for index in range(2):
        state[index], covariance[index, index] = start[index], start[2 + index] ** 2
    transition[_PHASE, _PHASE] = transition[_PHASE, _DRIFT] = transition[_DRIFT, _DRIFT] = 1
    process_noise[_PHASE, _PHASE] = step_variance
    # The real and the imaginary noise are each a shift register, with the newest white sample first.
    gradients, gain = np.zeros((2, size)), np.empty(size)
    for part in range(2):
        newest = 2 + part * depth
        process_noise[newest, newest] = part_variance
        for age in range(depth):
            gradients[part, newest + age] = taps[age]
            if age:
                transition[newest + age, newest + age - 1] = 1

    for k in range(len(samples)):
        if k:
            kalman.predict(state, covariance, transition, process_noise)
        predicted = state[_PHASE]
        signal = template[k] * complex(math.cos(predicted), math.sin(predicted))
        miss = samples[k] - signal
        for part, gradient in enumerate(gradients):
            gradient[_PHASE] = signal.real if part else -signal.imag
            residual = (miss.imag if part else miss.real) + gradient[_PHASE] * predicted
            for index in range(size):
                residual -= gradient[index] * state[index]
            kalman.update(state, covariance, gradient, residual, 1 / (_WHITE_FLOOR * part_variance), gain)
        track[0, k], track[1, k], track[2, k] = state[_PHASE], state[_DRIFT], covariance[_PHASE, _PHASE]
    return track
