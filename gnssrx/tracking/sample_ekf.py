"""The sample-by-sample EKF of Vilà-Valls (2012), with the coloured noise in its state.

The state is the phase, its two derivatives, and the last two values of the noise in I and in Q. The noise is
a second-order autoregression fitted to the samples. One more state keeps the phase at the middle of the
symbol, which is where every estimate is given. Code timing and symbols come from the block tracker.
"""

import cmath
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Complexes, Floats, Ints
from gnssrx.capture.baseband import Baseband
from gnssrx.estimation.kalman import Estimate
from gnssrx.kernels.jit import kernel, lean_kernel
from gnssrx.signals.correlator import PROMPT
from gnssrx.signals.path import Path
from gnssrx.signals.replica import Replica, build_replica
from gnssrx.signals.response import Response, response_of
from gnssrx.tracking.correlate import READ_S, secondary_table
from gnssrx.tracking.ekf import CarrierNoise
from gnssrx.tracking.record import Track

# The states, and their number. Each noise state is followed by its value one sample earlier.
_PHASE, _DOPPLER, _DOPPLER_RATE, _NOISE_I, _, _NOISE_Q, _, _MIDDLE_PHASE, _STATES = range(9)
_NOISE_STATES = _NOISE_I, _NOISE_Q
_WHITE_SHARE = 1e-3  # of the noise, as observation noise: with none at all the filter diverges


class _SampleModel(NamedTuple):
    """The state model over one sample."""

    step_s: float
    carrier: CarrierNoise
    colour: tuple[float, float]  # the noise's autoregression coefficients
    drive: float  # its driving variance, in I or Q alone
    white: float  # the variance of the observation noise


def sample_ekf(
    baseband: Baseband, track: Track, line: Path, prompts: Floats, start: Floats, noise: CarrierNoise
) -> Estimate:
    """The posterior at the middle of each symbol, once that symbol's samples have all been seen (eq. 39).

    `line` gives the code, and the carrier from which the phase is counted. `prompts` are the expected ones,
    shaped (pilot or data, symbol). The two rows of `start` are the first symbol's prior mean and variance.
    """
    rate_hz, signal, baseband = baseband.rate_hz, track.signal, baseband.tuned_to(track.signal.carrier_hz)
    as_received, amplitude_scale = _without_whitening(track.response)
    replica = build_replica(as_received, track.satellite, rate_hz, float(line.code_doppler_hz.mean()))
    scale = amplitude_scale * _counts_per_unit_prompt(replica) / math.sqrt(signal.codes_per_symbol)
    secondary = secondary_table(as_received, track.satellite)
    middles = line.middle_sample + line.middle_fraction
    length = signal.codes_per_symbol * replica.period_samples
    edges = np.ceil(np.append(middles, middles[-1] + length) - length / 2).astype(np.int64)

    state, covariance = np.zeros(_STATES), np.zeros((_STATES, _STATES))
    state[:3], covariance[:3, :3] = start[0], np.diag(start[1])
    state[_PHASE] -= state[_DOPPLER] * signal.symbol_s / 2
    states, covariances = np.empty((len(line), _STATES)), np.empty((len(line), _STATES, _STATES))
    at_once = round(READ_S / signal.symbol_s)  # symbols that share one read and one noise model
    for k in range(len(line)):
        if k % at_once == 0:
            first = int(edges[k])
            samples = baseband.read(first, int(edges[min(k + at_once, len(line))]) - first)
            model = _SampleModel(1 / rate_hz, noise, *_fit_noise(samples))
        amplitudes = scale * prompts[replica.roles, k] * secondary[line.symbol[k] % len(secondary)]
        carrier = line.phase_cycles[k] % 1, line.doppler_hz[k] / rate_hz
        sent = _symbol_waveform(replica, amplitudes, edges[k] - middles[k], edges[k + 1] - edges[k], carrier)
        received = samples[:, edges[k] - first : edges[k + 1] - first]
        _filter(received, sent, math.floor(middles[k]) - edges[k], model, state, covariance)
        states[k], covariances[k] = state, covariance
    states[:, _DOPPLER] -= (edges[1:] - middles) / rate_hz * states[:, _DOPPLER_RATE]
    reported = [_MIDDLE_PHASE, _DOPPLER, _DOPPLER_RATE]
    covariances = covariances[:, reported][..., reported]
    return Estimate(states[:, reported], np.diagonal(covariances, axis1=1, axis2=2), covariances)


def _without_whitening(response: Response) -> tuple[Response, float]:
    """A response whose replica is the signal as it is in the samples, and the factor on a prompt's size.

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


def _fit_noise(samples: Ints) -> tuple[tuple[float, float], float, float]:
    """The Yule-Walker fit: the two coefficients, the driving variance and the white floor."""
    values = samples.astype(np.float32)
    r0, r1, r2 = (float(np.mean(values[:, lag:] * values[:, : values.shape[1] - lag])) for lag in range(3))
    r0 = max(r0, 1.0)
    first, second = np.linalg.solve([[r0, r1], [r1, r0]], [r1, r2])
    return (first, second), r0 - first * r1 - second * r2, _WHITE_SHARE * r0


@kernel
def _symbol_waveform(
    replica: Replica, amplitudes: Complexes, first: float, count: int, carrier: tuple[float, float]
) -> Complexes:
    """One symbol's samples without noise or phase error, starting `first` samples after its middle.

    `amplitudes` are shaped (code period, component). `carrier` is in cycles, and in cycles a sample.
    """
    rows, codes, waveform = len(replica.table), len(amplitudes), np.zeros(count, np.complex128)
    phasor = cmath.exp(1j * math.tau * (carrier[0] + first * carrier[1]))
    turn = cmath.exp(1j * math.tau * carrier[1])
    for n in range(count):
        code, within = divmod(first + n + codes * replica.period_samples / 2, replica.period_samples)
        step, period = int(within * rows + 0.5), min(max(int(code), 0), codes - 1)
        for component in range(amplitudes.shape[1]):
            chip = replica.table[step % rows, component, PROMPT, replica.margin + step // rows]
            waveform[n] += amplitudes[period, component] * chip
        waveform[n] *= phasor
        phasor *= turn
    return waveform


@lean_kernel
def _propagate(vector: Floats, model: _SampleModel) -> None:
    """Multiply a vector by the transition matrix, which is nearly empty."""
    vector[_PHASE] += model.step_s * (vector[_DOPPLER] + model.step_s / 2 * vector[_DOPPLER_RATE])
    vector[_DOPPLER] += model.step_s * vector[_DOPPLER_RATE]
    for newest in _NOISE_STATES:
        predicted = model.colour[0] * vector[newest] + model.colour[1] * vector[newest + 1]
        vector[newest], vector[newest + 1] = predicted, vector[newest]


@kernel
def _filter(
    samples: Ints, waveform: Complexes, middle: int, model: _SampleModel, state: Floats, covariance: Floats
) -> None:
    """Predict and update for each sample of one symbol. I and Q are two real measurements."""
    cross = np.empty(_STATES)
    for n in range(len(waveform)):
        _propagate(state, model)
        for index in range(_STATES):  # F P F', by rows and then by columns
            _propagate(covariance[index], model)
        for index in range(_STATES):
            _propagate(covariance[:, index], model)
        covariance[_PHASE, _PHASE] += model.carrier.phase_rad2_s * model.step_s
        covariance[_DOPPLER_RATE, _DOPPLER_RATE] += model.carrier.jerk_rad2_s5 * model.step_s
        for newest in _NOISE_STATES:
            covariance[newest, newest] += model.drive
        if n == middle:
            state[_MIDDLE_PHASE] = state[_PHASE]
            for index in range(_STATES):
                covariance[_MIDDLE_PHASE, index] = covariance[_PHASE, index]
            for index in range(_STATES):
                covariance[index, _MIDDLE_PHASE] = covariance[index, _PHASE]

        linearised_rad = state[_PHASE]
        signal = waveform[n] * cmath.exp(1j * linearised_rad)
        for axis in range(2):
            newest = _NOISE_STATES[axis]
            level, gradient = (signal.imag, signal.real) if axis else (signal.real, -signal.imag)
            residual = samples[axis, n] - level - gradient * (state[_PHASE] - linearised_rad) - state[newest]
            for index in range(_STATES):
                cross[index] = gradient * covariance[_PHASE, index] + covariance[newest, index]
            weight = 1 / (gradient * cross[_PHASE] + cross[newest] + model.white)
            for index in range(_STATES):
                state[index] += weight * residual * cross[index]
                for other in range(_STATES):
                    covariance[index, other] -= weight * (cross[index] * cross[other])
