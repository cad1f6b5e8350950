"""The sample-by-sample EKF of Vilà-Valls (2012), with the coloured noise in its state.

The state is the phase, its two derivatives, and the last two values of the noise in I and in Q. The noise is
a second-order autoregression fitted to the samples. Code timing and symbols come from the block tracker.
"""

import cmath
import math

import numpy as np

from gnssrx.arrays import Complexes, Floats, Ints
from gnssrx.capture.baseband import Baseband
from gnssrx.constants import L1_HZ
from gnssrx.jit import kernel
from gnssrx.signals.correlator import PROMPT
from gnssrx.signals.replica import Replica, build_replica
from gnssrx.signals.response import DATA, PILOT
from gnssrx.smoothing import carrier
from gnssrx.smoothing.linear import Estimate
from gnssrx.smoothing.window import Window
from gnssrx.tracking.kalman import CarrierNoise
from gnssrx.tracking.record import Track

_STATES = 7
_NOISE_STATES = (3, 5)  # the newest value in I and in Q; the one before follows each
_WHITE_SHARE = 1e-3  # with no observation noise at all the filter diverges
_SYMBOLS_AT_ONCE = 50


def sample_ekf(baseband: Baseband, track: Track, window: Window, noise: CarrierNoise) -> Estimate:
    """The forward estimate at the middle of each symbol, once that symbol's samples have all been seen."""
    rate_hz, signal = baseband.rate_hz, track.signal
    code_doppler_hz = (signal.symbol_s / window.step_s - 1) * L1_HZ
    replica = build_replica(track.response, track.satellite, rate_hz, code_doppler_hz)
    symbols = window.first_symbol + np.arange(len(window.time_s))
    secondary = signal.secondary(track.satellite)
    by_role = np.empty((2, len(symbols)))
    by_role[PILOT] = window.amplitude(PILOT) * secondary[symbols % len(secondary)]
    by_role[DATA] = window.amplitude(DATA) * carrier.soft_symbols(window, window.replica_rad, 0.0)
    amplitudes = (
        by_role[replica.roles].T * _counts_per_unit_prompt(replica) / math.sqrt(signal.codes_per_symbol)
    )

    state, covariance = np.zeros(_STATES), np.zeros((_STATES, _STATES))
    state[:3] = carrier.start_state(window)
    state[0] -= state[1] * window.step_s / 2
    covariance[:3, :3] = np.diag(carrier.START_VARIANCE)
    out = np.empty((2, len(symbols), 3))
    middles, length = window.time_s * rate_hz, signal.codes_per_symbol * replica.period_samples
    edges = np.ceil(np.append(middles, middles[-1] + length) - length / 2).astype(np.int64)
    for start in range(0, len(symbols), _SYMBOLS_AT_ONCE):
        part = slice(start, start + _SYMBOLS_AT_ONCE)
        first, stop = int(edges[start]), int(edges[min(part.stop, len(symbols))])
        samples = baseband.read(first, stop - first)
        colour, drive, white = _fit_noise(samples)
        process_noise = np.array([noise.phase_rad2_s / rate_hz, noise.jerk_rad2_s5 / rate_hz, drive, white])
        _filter(
            samples,
            replica,
            edges[start : part.stop + 1] - first,
            middles[part] - first,
            length,
            np.ascontiguousarray(amplitudes[part]),
            window.line_cycles[part] % 1,
            window.line_hz / rate_hz,
            1 / rate_hz,
            colour,
            process_noise,
            state,
            covariance,
            out[0, part],
            out[1, part],
        )
    return Estimate(out[0], out[1])


def _counts_per_unit_prompt(replica: Replica) -> Complexes:
    """What multiplies each component's table in the samples, when its prompt is 1."""
    waveforms = replica.table[0, :, PROMPT, replica.margin : -replica.margin].astype(np.float64)
    weights = replica.weights[:, PROMPT]
    gains = np.bincount(replica.roles, np.abs(weights) ** 2 * (waveforms**2).sum(axis=1))
    return weights.conj() / gains[replica.roles]


def _fit_noise(samples: Ints) -> tuple[Floats, float, float]:
    """Yule-Walker: the two coefficients, the driving variance and the white floor, for I or Q alone."""
    values = samples.astype(np.float32)
    r0, r1, r2 = (float(np.mean(values[:, lag:] * values[:, : values.shape[1] - lag])) for lag in range(3))
    r0 = max(r0, 1.0)
    colour = np.linalg.solve([[r0, r1], [r1, r0]], [r1, r2])
    return colour, r0 - float(colour @ [r1, r2]), _WHITE_SHARE * r0


@kernel
def _propagate(vector: Floats, step_s: float, colour: Floats) -> None:
    vector[0] += step_s * (vector[1] + step_s / 2 * vector[2])
    vector[1] += step_s * vector[2]
    for newest in _NOISE_STATES:
        vector[newest], vector[newest + 1] = (
            colour[0] * vector[newest] + colour[1] * vector[newest + 1],
            vector[newest],
        )


@kernel
def _filter(
    samples: Ints,
    replica: Replica,
    edges: Ints,
    middles: Floats,
    length: float,
    amplitudes: Complexes,
    line_cycles: Floats,
    line_cycles_per_sample: float,
    step_s: float,
    colour: Floats,
    process_noise: Floats,
    state: Floats,
    covariance: Floats,
    states: Floats,
    variances: Floats,
) -> None:
    rows = len(replica.table)
    spread = np.empty(_STATES)
    for symbol in range(len(middles)):
        for n in range(edges[symbol], edges[symbol + 1]):
            _propagate(state, step_s, colour)
            for index in range(_STATES):
                _propagate(covariance[index], step_s, colour)
            for index in range(_STATES):
                _propagate(covariance[:, index], step_s, colour)
            covariance[0, 0] += process_noise[0]
            covariance[2, 2] += process_noise[1]
            for newest in _NOISE_STATES:
                covariance[newest, newest] += process_noise[2]

            step = int((n - middles[symbol] + length / 2) % replica.period_samples * rows + 0.5)
            signal = 0j
            for component in range(amplitudes.shape[1]):
                chip = replica.table[step % rows, component, PROMPT, replica.margin + step // rows]
                signal += amplitudes[symbol, component] * chip
            line_rad = math.tau * (line_cycles[symbol] + (n - middles[symbol]) * line_cycles_per_sample)
            linearised_rad = state[0]
            signal *= cmath.exp(1j * (line_rad + linearised_rad))

            for axis in range(2):
                newest = _NOISE_STATES[axis]
                level, gradient = (signal.imag, signal.real) if axis else (signal.real, -signal.imag)
                residual = samples[axis, n] - level - gradient * (state[0] - linearised_rad) - state[newest]
                for index in range(_STATES):
                    spread[index] = gradient * covariance[0, index] + covariance[newest, index]
                weight = 1 / (gradient * spread[0] + spread[newest] + process_noise[3])
                for index in range(_STATES):
                    state[index] += weight * residual * spread[index]
                    for other in range(_STATES):
                        covariance[index, other] -= weight * (spread[index] * spread[other])

        back_s = (middles[symbol] - edges[symbol + 1] + 1) * step_s
        for index in range(3):
            states[symbol, index], variances[symbol, index] = state[index], covariance[index, index]
        states[symbol, 0] += back_s * (state[1] + back_s / 2 * state[2])
        states[symbol, 1] += back_s * state[2]
