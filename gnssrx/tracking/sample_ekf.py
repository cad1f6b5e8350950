"""The sample-by-sample EKF of Vilà-Valls (2012), with the coloured noise in its state.

The state is the phase, its two derivatives, and the last two values of the noise in I and in Q. The noise is
a second-order autoregression fitted to the samples. One more state keeps the phase at the middle of the
symbol, which is where every estimate is given. Code timing and symbols come from the block tracker.
"""

import cmath
import math
from dataclasses import replace

import numpy as np

from gnssrx.arrays import Complexes, Floats, Ints
from gnssrx.capture.baseband import Baseband
from gnssrx.estimation.kalman import Estimate
from gnssrx.kernels.jit import kernel
from gnssrx.signals.correlator import PROMPT
from gnssrx.signals.replica import Replica, build_replica
from gnssrx.signals.response import Response, response_of
from gnssrx.tracking.correlate import Path, secondary_table
from gnssrx.tracking.ekf import CarrierNoise
from gnssrx.tracking.record import Track

_STATES = 8
_PHASE, _DOPPLER, _DOPPLER_RATE, _MIDDLE_PHASE = 0, 1, 2, 7
_NOISE_STATES = (3, 5)  # the newest value in I and in Q; the one before follows each
_REPORTED = (_MIDDLE_PHASE, _DOPPLER, _DOPPLER_RATE)
_WHITE_SHARE = 1e-3  # with no observation noise at all the filter diverges
_SYMBOLS_AT_ONCE = 50


def sample_ekf(
    baseband: Baseband,
    track: Track,
    path: Path,
    prompts: Floats,
    line: tuple[Floats, float],
    start: tuple[Floats, Floats],
    noise: CarrierNoise,
) -> Estimate:
    """The posterior at the middle of each symbol, once that symbol's samples have all been seen (eq. 39).

    `prompts` are the expected ones, shaped (pilot or data, symbol). The phase is counted from `line`: its
    cycles at each symbol, and its frequency. `start` is the first symbol's prior mean and variance.
    """
    rate_hz, signal, (line_cycles, line_hz) = baseband.rate_hz, track.signal, line
    as_received, amplitude_scale = _without_whitening(track.response)
    replica = build_replica(as_received, track.satellite, rate_hz, float(path.code_doppler_hz.mean()))
    prompts = amplitude_scale * prompts
    baseband = baseband.tuned_to(signal.carrier_hz)
    amplitudes = (
        prompts[replica.roles].T * _counts_per_unit_prompt(replica) / math.sqrt(signal.codes_per_symbol)
    )
    secondary = secondary_table(as_received, track.satellite)

    state, covariance = np.zeros(_STATES), np.zeros((_STATES, _STATES))
    state[:3], covariance[:3, :3] = start[0], np.diag(start[1])
    state[_PHASE] -= state[_DOPPLER] * signal.symbol_s / 2
    states, covariances = np.empty((len(path), 3)), np.empty((len(path), 3, 3))
    middles, length = (
        path.middle_sample + path.middle_fraction,
        signal.codes_per_symbol * replica.period_samples,
    )
    edges = np.ceil(np.append(middles, middles[-1] + length) - length / 2).astype(np.int64)
    for begin in range(0, len(path), _SYMBOLS_AT_ONCE):
        part = slice(begin, begin + _SYMBOLS_AT_ONCE)
        first, stop = int(edges[begin]), int(edges[min(part.stop, len(path))])
        samples = baseband.read(first, stop - first)
        colour, drive, white = _fit_noise(samples)
        _filter(
            samples,
            replica,
            edges[begin : part.stop + 1] - first,
            middles[part] - first,
            length,
            np.ascontiguousarray(amplitudes[part, None] * secondary[path.symbol[part] % len(secondary)]),
            line_cycles[part] % 1,
            line_hz / rate_hz,
            1 / rate_hz,
            colour,
            (noise.phase_rad2_s / rate_hz, noise.jerk_rad2_s5 / rate_hz, drive, white),
            state,
            covariance,
            states[part],
            covariances[part],
        )
    return Estimate(states, np.diagonal(covariances, axis1=1, axis2=2), covariances)


def _without_whitening(response: Response) -> tuple[Response, float]:
    """One whose replica is the signal as it is in the samples; and what that makes of a prompt's size.

    The block tracker's replica also whitens the noise, which this filter does through its own states.
    """
    passband, signal = response.passband, response.signal
    spectrum = response.components[0].power_spectrum(passband.offset_hz / signal.chip_rate_hz)
    gain, weight = passband.signal_gain, passband.replica_gain
    whitened = (spectrum @ (gain * weight)) ** 2 / (spectrum @ (weight**2 * passband.relative_noise))
    white = replace(passband, relative_noise=np.ones_like(gain))
    return response_of(signal, white), math.sqrt(spectrum @ gain**2 / whitened)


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
    vector[_PHASE] += step_s * (vector[_DOPPLER] + step_s / 2 * vector[_DOPPLER_RATE])
    vector[_DOPPLER] += step_s * vector[_DOPPLER_RATE]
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
    amplitudes: Complexes,  # (symbol, code period within it, component)
    line_cycles: Floats,
    line_cycles_per_sample: float,
    step_s: float,
    colour: Floats,
    variances: tuple[float, float, float, float],
    state: Floats,
    covariance: Floats,
    states: Floats,
    covariances: Floats,
) -> None:
    rows = len(replica.table)
    phase_noise, jerk, drive, white = variances
    cross = np.empty(_STATES)
    for symbol in range(len(middles)):
        for n in range(edges[symbol], edges[symbol + 1]):
            _propagate(state, step_s, colour)
            for index in range(_STATES):
                _propagate(covariance[index], step_s, colour)
            for index in range(_STATES):
                _propagate(covariance[:, index], step_s, colour)
            covariance[_PHASE, _PHASE] += phase_noise
            covariance[_DOPPLER_RATE, _DOPPLER_RATE] += jerk
            for newest in _NOISE_STATES:
                covariance[newest, newest] += drive
            if n == math.floor(middles[symbol]):
                state[_MIDDLE_PHASE] = state[_PHASE]
                for index in range(_STATES):
                    covariance[_MIDDLE_PHASE, index] = covariance[index, _MIDDLE_PHASE] = covariance[
                        _PHASE, index
                    ]
                covariance[_MIDDLE_PHASE, _MIDDLE_PHASE] = covariance[_PHASE, _PHASE]

            code, within = divmod(n - middles[symbol] + length / 2, replica.period_samples)
            step, period = int(within * rows + 0.5), min(max(int(code), 0), amplitudes.shape[1] - 1)
            signal = 0j
            for component in range(amplitudes.shape[2]):
                chip = replica.table[step % rows, component, PROMPT, replica.margin + step // rows]
                signal += amplitudes[symbol, period, component] * chip
            line_rad = math.tau * (line_cycles[symbol] + (n - middles[symbol]) * line_cycles_per_sample)
            linearised_rad = state[_PHASE]
            signal *= cmath.exp(1j * (line_rad + linearised_rad))

            for axis in range(2):
                newest = _NOISE_STATES[axis]
                level, gradient = (signal.imag, signal.real) if axis else (signal.real, -signal.imag)
                residual = (
                    samples[axis, n] - level - gradient * (state[_PHASE] - linearised_rad) - state[newest]
                )
                for index in range(_STATES):
                    cross[index] = gradient * covariance[_PHASE, index] + covariance[newest, index]
                weight = 1 / (gradient * cross[_PHASE] + cross[newest] + white)
                for index in range(_STATES):
                    state[index] += weight * residual * cross[index]
                    for other in range(_STATES):
                        covariance[index, other] -= weight * (cross[index] * cross[other])

        for row, index in enumerate(_REPORTED):
            states[symbol, row] = state[index]
            for column, other in enumerate(_REPORTED):
                covariances[symbol, row, column] = covariance[index, other]
        states[symbol, _DOPPLER] -= (edges[symbol + 1] - middles[symbol]) * step_s * state[_DOPPLER_RATE]
