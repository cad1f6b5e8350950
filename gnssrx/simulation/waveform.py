"""One signal's samples, band-limited and at an exact delay.

A code period is filtered once, from the analytic spectrum of its chips, and kept with its tails on a grid
finer than the samples. A signal is the sum of such periods, each with its sign, so a symbol's edge is
filtered like any chip's. Nothing here is shared with the receiver's replica, so each checks the other.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import compress

import numpy as np
import scipy.fft

from gnssrx.arrays import Complexes, Floats, Ints
from gnssrx.kernels.jit import kernel
from gnssrx.signals import Component, Satellite, Signal
from gnssrx.simulation.passband import Passband

KNOT_SAMPLES = 512  # delay and phase are straight lines between knots
_FINE_RATE_HZ = 19e6  # cubic interpolation on a grid this fine errs by about a millimetre
_NEGLIGIBLE_POWER = 1e-8  # even a thousandth, in quadrature on the same code, would turn the phase
_CENTRING_STEPS = 100  # a carrier's place in the filter is rounded to this part of the bandwidth
_DOPPLER_STEP_HZ = 100.0


@dataclass(frozen=True, slots=True)
class Period:
    """A filtered code period of unit power, as real waveforms ("planes") with complex amplitudes.

    `rows[plane, r, k]` is the value at `k + (r - 1) / phases - lead_samples` samples after the period starts,
    with `phases` three fewer than the rows. Samples in a row are contiguous, so reading them vectorises.
    """

    rows: Floats
    amplitudes: Complexes
    components: tuple[Component, ...]  # that each plane belongs to
    lead_samples: int
    length_samples: float
    sample_rate_hz: float


@dataclass(frozen=True, slots=True)
class Waveform:
    """A run of code periods. `weights[period, plane]` is the amplitude times secondary chip and symbol."""

    period: Period
    weights: Complexes


def modulated_waveform(
    signal: Signal,
    satellite: Satellite,
    symbols: Ints,
    first_symbol: int,
    passband: Passband,
    carrier_hz: float,
    doppler_hz: float = 0.0,
    has_echoes: bool = False,
) -> Waveform:
    """The signal that carries `symbols`, the first of them number `first_symbol` of the secondary code.

    `carrier_hz` is roughly where it lies in the capture, which decides what the filter cuts from each side.
    A usual Doppler moves it only a little, as a faint echo would, and following that doubles the cost. So
    it counts only in a sky that `has_echoes`, or behind an analogue filter.
    """
    step_hz = _DOPPLER_STEP_HZ if has_echoes or passband.poles_hz else passband.bandwidth_hz / _CENTRING_STEPS
    centre_hz = step_hz * (round(carrier_hz / step_hz) + round(doppler_hz / step_hz))
    period = _filtered_period(signal, satellite, passband, centre_hz)
    numbers = (first_symbol + np.arange(len(symbols))) % signal.secondary_symbols(satellite)
    signs = [
        signal.secondary_signs(satellite, component)[numbers]
        * (1 if component.is_pilot else symbols[:, None])
        for component in period.components
    ]
    weights = np.stack(signs, axis=-1).reshape(-1, len(signs)) * period.amplitudes.astype(np.complex64)
    return Waveform(period, weights)


@lru_cache(maxsize=16)
def _filtered_period(signal: Signal, satellite: Satellite, passband: Passband, carrier_hz: float) -> Period:
    rate_hz, lead = passband.sample_rate_hz, passband.tail_samples
    length_samples = signal.code_period_s * rate_hz
    columns = scipy.fft.next_fast_len(math.ceil(length_samples) + 2 * lead + 2, real=True)
    phases = max(4, math.ceil(_FINE_RATE_HZ / rate_hz))
    step_hz = rate_hz / columns
    frequency_hz = step_hz * np.arange(math.ceil((passband.stop_hz + abs(carrier_hz)) / step_hz))
    above = passband.transfer(carrier_hz + frequency_hz)
    below = passband.transfer(carrier_hz - frequency_hz).conj()
    shift = np.exp(-2j * np.pi * frequency_hz * lead / rate_hz)

    # Off its centre the filter makes a real waveform complex: its odd part gives the imaginary plane.
    spectra, amplitudes, owners = [], [], []
    for component in signal.components:
        spectrum = _period_spectrum(component, satellite, frequency_hz, signal.chip_rate_hz) * shift
        spectra += [spectrum * (above + below) / 2, spectrum * (above - below) / 2j]
        amplitudes += [component.amplitude, 1j * component.amplitude]
        owners += [component] * 2
    squares = np.abs(spectra) ** 2
    powers = np.abs(amplitudes) ** 2 * (2 * squares.sum(axis=1) - squares[:, 0]) * step_hz
    powers /= signal.code_period_s
    kept = powers > _NEGLIGIBLE_POWER * powers.sum()

    scaled = (np.array(spectra)[kept] * step_hz).astype(np.complex64)
    fine = scipy.fft.irfft(scaled, columns * phases, norm="forward")
    fine = np.pad(fine, ((0, 0), (1, phases + 2)))
    rows = np.stack([fine[:, row::phases][:, :columns] for row in range(phases + 3)], axis=1)
    unit_amplitudes = np.array(amplitudes, complex)[kept] / math.sqrt(powers[kept].sum())
    return Period(rows, unit_amplitudes, tuple(compress(owners, kept)), lead, length_samples, rate_hz)


def _period_spectrum(
    component: Component, satellite: Satellite, frequency_hz: Floats, chip_rate_hz: float
) -> Complexes:
    """The Fourier transform of one unfiltered code period, at evenly spaced frequencies from zero."""
    from scipy.signal import zoom_fft  # slow to import

    spectrum = np.zeros(len(frequency_hz), complex)
    for subcarrier in component.subcarriers:
        chips = component.chip_weights(satellite, subcarrier)
        comb = zoom_fft(chips, frequency_hz[-1], len(frequency_hz), fs=chip_rate_hz, endpoint=True)
        slot_s = 1 / (len(subcarrier.levels) * chip_rate_hz)
        half_slot = np.exp(-1j * np.pi * frequency_hz * slot_s)
        slots = np.polyval(subcarrier.levels[::-1], half_slot**2)
        spectrum += comb * slot_s * np.sinc(frequency_hz * slot_s) * half_slot * slots
    return spectrum


def add_waveform(out: Floats, waveform: Waveform, sent_s: Floats, cycles: Floats, amplitude: Floats) -> None:
    """Add amplitude * waveform(sent_s) * exp(2j pi cycles) to `out`, float32 with a row each for I and Q.

    The three arrays hold a value for each knot, the one after the last sample included. `sent_s` counts from
    the start of the waveform's first period, and may run fast or slow by a few hundred ppm.
    """
    period = waveform.period
    position = sent_s * period.sample_rate_hz + period.lead_samples
    cycles, amplitude = np.ascontiguousarray(cycles), np.ascontiguousarray(amplitude)
    _add_periods(out, period.rows, waveform.weights, period.length_samples, position, cycles, amplitude)


@kernel
def _add_periods(
    out: Floats,
    rows: Floats,
    weights: Complexes,
    length_samples: float,
    position: Floats,
    cycles: Floats,
    amplitude: Floats,
) -> None:
    # Indices are unsigned and constants float32, or the inner loops would not vectorise well.
    single, index = np.float32, np.uint64
    planes, phases, columns = rows.shape[0], rows.shape[1] - 3, rows.shape[2]
    table, real, imaginary = rows.reshape(-1), out[0], out[1]
    ramp = np.arange(KNOT_SAMPLES).astype(single)
    cosine, sine = np.empty(KNOT_SAMPLES, single), np.empty(KNOT_SAMPLES, single)
    one, two = single(1), single(2)
    for knot in range(len(position) - 1):
        if amplitude[knot] == 0:
            continue
        turn, spin = single(cycles[knot] % 1), single((cycles[knot + 1] - cycles[knot]) / KNOT_SAMPLES)
        for n in range(KNOT_SAMPLES):
            # Taylor series for half the angle, which lies within a quarter turn, then the double-angle rule.
            total = turn + spin * ramp[n]
            x = single(np.pi) * (total - np.rint(total))
            q = x * x
            s = single(1 / 120) - q * (single(1 / 5040) - q * single(1 / 362880))
            s = x * (one - q * (single(1 / 6) - q * s))
            c = single(1 / 720) - q * (single(1 / 40320) - q * single(1 / 3628800))
            c = one - q * (single(1 / 2) - q * (single(1 / 24) - q * c))
            cosine[n], sine[n] = c * c - s * s, two * s * c

        slip = position[knot + 1] - position[knot] - KNOT_SAMPLES
        creep = single(slip * phases / KNOT_SAMPLES)
        first = max(math.floor((position[knot] - columns) / length_samples) + 1, 0)
        last = min(math.floor(position[knot + 1] / length_samples), len(weights) - 1)
        for period in range(first, last + 1):
            fine = (position[knot] - period * length_samples) * phases
            nearest = math.floor(fine + slip * phases / 2)
            column, row = nearest // phases, nearest % phases
            fraction = single(fine - nearest)
            low, high = max(-column, 0), min(columns - column, KNOT_SAMPLES)
            for plane in range(planes):
                weight = weights[period, plane] * amplitude[knot]
                weight_i, weight_q = single(weight.real), single(weight.imag)
                source = index((plane * (phases + 3) + row) * columns + column + low)
                target, local, stride = index(knot * KNOT_SAMPLES + low), index(low), index(columns)
                for step in range(high - low):
                    k = index(step)
                    u = fraction + creep * ramp[local + k]
                    before, left = table[source + k], table[source + stride + k]
                    right = table[source + index(2) * stride + k]
                    after = table[source + index(3) * stride + k]
                    # Everett's form of the cubic through four points.
                    v = one - u
                    bend = (v + one) * (before - two * left + right) + (u + one) * (
                        left - two * right + after
                    )
                    value = v * left + u * right - single(1 / 6) * u * v * bend
                    c, s = cosine[local + k], sine[local + k]
                    real[target + k] += value * (weight_i * c - weight_q * s)
                    imaginary[target + k] += value * (weight_i * s + weight_q * c)
