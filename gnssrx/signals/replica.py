"""Band-limited replicas, tabulated at every sub-sample delay that the correlator may need."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Complexes, Floats, Ints
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.kernels.fourier import fourier_series
from gnssrx.kernels.jit import kernel
from gnssrx.kernels.vectors import MOST_LANES
from gnssrx.signals.model import Component, Satellite, Signal, Subcarrier
from gnssrx.signals.response import Response, role

# Correlator taps may lie this far from the prompt, in chips or in metres, whichever is further.
MAX_TAP_CHIPS, _FURTHEST_ECHO_M = 12, 1200.0
_ROW_STEP_RAD = 0.18  # the delay between rows, as a phase at the rms bandwidth; the slope corrects the rest
_TABLE_PEAK = 120  # leaves room in int8 for the overshoot of interpolation


class Replica(NamedTuple):
    """One code period of every component and of its derivative in delay.

    Column `margin + n` of row r holds the waveform n + r / rows samples after the period's start.
    """

    table: Ints  # int8, (row, component, prompt or slope, column)
    weights: Complexes  # (component, prompt or slope): scales a sum over one period to unit noise
    roles: Ints
    curvature_per_m2: Floats
    margin: int
    period_samples: float
    sample_m: float


def max_tap_m(signal: Signal) -> float:
    """How far from the prompt the table reaches."""
    return max(MAX_TAP_CHIPS * signal.chip_m, _FURTHEST_ECHO_M)


def period_samples(signal: Signal, rate_hz: float, code_doppler_hz: float) -> float:
    """The length of a code period, given the carrier Doppler that goes with the code's rate."""
    return signal.code_period_s * rate_hz / (1 + code_doppler_hz / signal.carrier_hz)


@lru_cache(maxsize=32)
def _filtered_chip(response: Response, subcarrier: Subcarrier) -> Complexes:
    signal, passband = response.signal, response.passband
    line = np.arange(int(passband.edge_hz * signal.code_period_s))
    gain = np.interp(line / signal.code_period_s, passband.offset_hz, passband.replica_gain)
    return (gain * subcarrier.spectrum(line / signal.code_chips) / signal.code_chips).astype("c8")


def spectral_lines(response: Response, component: Component, satellite: Satellite) -> Complexes:
    """The Fourier series of a component's filtered replica, from frequency 0 up."""
    lines = []
    for subcarrier in component.subcarriers:
        chip = _filtered_chip(response, subcarrier)
        code = np.fft.fft(component.chip_weights(satellite, subcarrier)).astype("c8")
        lines.append(chip * np.resize(code, len(chip)))
    return np.sum(lines, axis=0)


def build_replica(
    response: Response, satellite: Satellite, rate_hz: float, code_doppler_hz: float, with_slope: bool = True
) -> Replica:
    """The table for one satellite, filtered for the passband and stretched to its code Doppler."""
    signal = response.signal
    period = period_samples(signal, rate_hz, code_doppler_hz)
    sample_m = SPEED_OF_LIGHT_M_S / rate_hz
    rows = math.ceil(sample_m * math.sqrt(response.curvature_per_m2.max()) / _ROW_STEP_RAD)
    margin = math.ceil(max_tap_m(signal) / sample_m) + 4 + MOST_LANES  # the correlator reads whole vectors
    table = np.empty(
        (rows, len(response.components), 1 + with_slope, math.ceil(period) + 2 * margin), np.int8
    )
    weights = np.zeros((len(response.components), 2), np.complex128)

    for index, component in enumerate(response.components):
        lines = spectral_lines(response, component, satellite)
        turn_per_m = (-2j * np.pi / (signal.code_chips * signal.chip_m) * np.arange(len(lines))).astype("c8")
        # Fine enough for cubic interpolation. The top of a wide band holds little, and can do with less.
        lobe_lines = round(signal.main_lobes_hz * signal.code_period_s)
        wanted_points = max(4 * len(lines), 16 * signal.code_chips, 8 * lobe_lines)
        grid_points = 1 << min(6 * len(lines), wanted_points).bit_length()
        noise = math.sqrt(period * rate_hz * response.noise_counts2_hz[role(component)])
        for kind, series in enumerate((lines, lines * turn_per_m) if with_slope else (lines,)):
            waveform = fourier_series(series, grid_points)
            scale = _TABLE_PEAK / float(max(waveform.max(), -waveform.min()))
            wrapped = np.concatenate((waveform[-1:], waveform, waveform[:2])) * np.float32(scale)
            for row in range(rows):
                _tabulate(wrapped, (row / rows - margin) / period, 1 / period, table[row, index, kind])
            weights[index, kind] = np.conj(component.amplitude) / (scale * noise)

    roles = np.array([role(component) for component in response.components])
    return Replica(table, weights, roles, response.curvature_per_m2, margin, period, sample_m)


@kernel
def _tabulate(wrapped: Floats, first_periods: float, step_periods: float, row: Ints) -> None:
    """Cubic interpolation of a periodic waveform of 2^n points, with one more before it and two after."""
    points = len(wrapped) - 3
    half, one, two = np.float32(0.5), np.float32(1), np.float32(2)
    # Fixed point, with 32 bits of fraction: wrapping round is then a mask.
    position, step = round(first_periods % 1 * points * 2.0**32), round(step_periods * points * 2.0**32)
    for column in range(len(row)):
        at = np.uint64((position >> 32) & (points - 1))
        u = np.float32(np.int32((position >> 8) & 0xFFFFFF)) * np.float32(2.0**-24)
        a, b = wrapped[at], wrapped[at + np.uint64(1)]
        c, d = wrapped[at + np.uint64(2)], wrapped[at + np.uint64(3)]
        outer = (d * (u + one) - a * (u - two)) * u * (u - one)
        inner = (b * (u - one) - c * u) * (u + one) * (u - two)
        row[column] = np.int32(np.rint(outer * np.float32(1 / 6) + inner * half))
        position += step
