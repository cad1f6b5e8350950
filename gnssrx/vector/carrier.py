"""The joint carrier filter and smoother.

Every carrier holds the same clock and the same motion of the antenna, so twenty satellites at 20 dB-Hz know
as much of those as one at 33. Each also has a slow phase of its own, for what the models miss.
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Bools, Complexes, Floats, Ints
from gnssrx.estimation import kalman
from gnssrx.estimation.models import StateModel, integrated_white_noise, polynomial_transition
from gnssrx.estimation.noise_em import tune
from gnssrx.kernels.jit import kernel
from gnssrx.signals.response import DATA, PILOT

EPOCH_S = 0.02
# The states. The shared ones are in metres and seconds; each channel's own phase follows, in radians.
DISPLACEMENT, VELOCITY = slice(0, 3), slice(3, 6)
CLOCK, DRIFT, DRIFT_RATE, SHARED = 6, 7, 8, 9
UNKNOWN_PHASE_RAD2 = 3.0

ACCELERATIONS_M2_S3 = (0.0, 0.1, 1.5)  # the models of motion, as white noise: at rest, on foot, in a vehicle
AT_REST = 0


class SharedNoise(NamedTuple):
    """The defaults are those of a temperature-compensated crystal, with a margin."""

    clock_m2_s: float = 2e-4
    drift_m2_s3: float = 0.05
    drift_rate_m2_s5: float = 1e-3
    own_phase_rad2_s: float = 0.02


_QUIETEST, _WILDEST = SharedNoise(1e-6, 1e-5, 1e-6, 1e-3), SharedNoise(1e-2, 10.0, 1.0, 1.0)


class Symbols(NamedTuple):
    """One step's correlations of all channels, in order of epoch and then of channel."""

    channel: Ints
    epoch: Ints  # within the step
    after_epoch_s: Floats
    prompt: Complexes  # (pilot or data, symbol)
    known_rad: Floats  # a prompt's angle is this, plus what the states add


class Gradients(NamedTuple):
    """How each channel's phase, and the rate of that phase, depend on the states: (channel, state)."""

    phase: Floats
    rate: Floats


@dataclass(frozen=True, slots=True)
class Step:
    """What the forward pass did in one step. The smoother needs nothing else."""

    motion: int
    gradients: Gradients
    jumped: Bools  # by channel: its own phase was set anew
    start: tuple[Floats, Floats]  # the mean and covariance before
    end: tuple[Floats, Floats]
    means: Floats  # (epoch, state)
    measurements: kalman.Measurements  # (epoch, channel), linearised
    after_epoch_s: Floats  # when those were made
    predicted_rad: Floats  # each symbol's angle, before its epoch was seen
    log_likelihood: float  # of those predictions


def gradients(direction: Floats, wavelength_m: float) -> Gradients:
    """Phase grows as the range shrinks. `direction` points at each channel's satellite."""
    count, rad_per_m = len(direction), math.tau / wavelength_m
    phase, rate = np.zeros((2, count, SHARED + count))
    phase[:, DISPLACEMENT] = rate[:, VELOCITY] = rad_per_m * direction
    phase[:, CLOCK] = rate[:, DRIFT] = -rad_per_m
    phase[:, SHARED:] = np.eye(count)
    return Gradients(phase, rate)


@lru_cache(maxsize=32)
def joint_model(channels: int, motion: int, noise: SharedNoise) -> tuple[Floats, Floats]:
    """The transition and process noise over one epoch. At rest, the transition stops the antenna."""
    transition, process_noise = np.eye(SHARED + channels), np.zeros((SHARED + channels,) * 2)
    moves = polynomial_transition(2, EPOCH_S) if motion != AT_REST else np.diag([1.0, 0])
    antenna, clock = slice(0, VELOCITY.stop), slice(CLOCK, SHARED)
    transition[antenna, antenna] = np.kron(moves, np.eye(3))
    process_noise[antenna, antenna] = ACCELERATIONS_M2_S3[motion] * np.kron(
        integrated_white_noise(2, EPOCH_S), np.eye(3)
    )
    transition[clock, clock] = polynomial_transition(3, EPOCH_S)
    for states, density in enumerate(noise[:3], start=1):
        driven = slice(CLOCK, CLOCK + states)
        process_noise[driven, driven] += density * integrated_white_noise(states, EPOCH_S)
    process_noise[SHARED:, SHARED:] = noise.own_phase_rad2_s * EPOCH_S * np.eye(channels)
    return transition, process_noise


def filter_step(
    start: tuple[Floats, Floats],
    motion: int,
    symbols: Symbols,
    amplitudes: Floats,
    slopes: Gradients,
    jumped: Bools,
    epochs: int,
) -> Step:
    """The EKF over one step. `amplitudes` are shaped (pilot or data, channel); a zero leaves it out."""
    count = len(jumped)
    mean, covariance = (values.copy() for values in start)
    covariance[SHARED:, SHARED:] += np.diag(UNKNOWN_PHASE_RAD2 * jumped)
    means, predicted_rad = np.empty((epochs, len(mean))), np.empty(len(symbols.channel))
    values, information, after_epoch_s = np.zeros((3, epochs, count))
    log_likelihood = _filter(
        mean, covariance, *joint_model(count, motion, SharedNoise()), symbols, amplitudes, slopes,
        means, values, information, after_epoch_s, predicted_rad,
    )  # fmt: skip
    measured = kalman.Measurements(values, information)
    return Step(
        motion, slopes, jumped, start, (mean, covariance), means, measured, after_epoch_s, predicted_rad,
        log_likelihood,
    )  # fmt: skip


@kernel
def _filter(
    mean: Floats,
    covariance: Floats,
    transition: Floats,
    process_noise: Floats,
    symbols: Symbols,
    amplitudes: Floats,
    slopes: Gradients,
    means: Floats,
    values: Floats,
    information: Floats,
    after_epoch_s: Floats,
    predicted_rad: Floats,
) -> float:
    gain, observation = np.empty(len(mean)), np.empty(len(mean))
    row, rows, log_likelihood = 0, len(symbols.channel), 0.0
    for epoch in range(len(means)):
        kalman.predict(mean, covariance, transition, process_noise)
        while row < rows and symbols.epoch[row] == epoch:
            channel = symbols.channel[row]
            phase = rate = score = weight = moment = 0.0
            for state in range(len(mean)):
                phase += slopes.phase[channel, state] * mean[state]
                rate += slopes.rate[channel, state] * mean[state]
            pilot, data = amplitudes[PILOT, channel], amplitudes[DATA, channel]
            while row < rows and symbols.epoch[row] == epoch and symbols.channel[row] == channel:
                predicted_rad[row] = symbols.known_rad[row] + phase + rate * symbols.after_epoch_s[row]
                turn = cmath.exp(-1j * predicted_rad[row])
                pilot_prompt, data_prompt = (
                    symbols.prompt[PILOT, row] * turn,
                    symbols.prompt[DATA, row] * turn,
                )
                half_llr = abs(2 * data * data_prompt.real)
                soft_data = data * math.tanh(2 * data * data_prompt.real)
                score += 2 * (pilot * pilot_prompt.imag + soft_data * data_prompt.imag)
                own = 2 * (pilot**2 + soft_data**2)
                weight, moment = weight + own, moment + own * symbols.after_epoch_s[row]
                # The second term is log cosh, for a data symbol of either sign.
                log_likelihood += (
                    2 * pilot * pilot_prompt.real + half_llr + math.log1p(math.exp(-2 * half_llr))
                )
                row += 1
            if weight > 0:
                after_s = after_epoch_s[epoch, channel] = moment / weight
                values[epoch, channel], information[epoch, channel] = (
                    phase + rate * after_s + score / weight,
                    weight,
                )
                for state in range(len(mean)):
                    observation[state] = slopes.phase[channel, state] + after_s * slopes.rate[channel, state]
                kalman.update(mean, covariance, observation, score / weight, weight, gain)
        for state in range(len(mean)):
            means[epoch, state] = mean[state]
    return log_likelihood


def smooth_steps(
    steps: Sequence[Step], channels: Ints, first: SharedNoise
) -> tuple[SharedNoise, kalman.Estimate]:
    """The backward pass over those channels' measurements, with the noise that EM finds in them.

    The estimate has a row for each epoch; its states are the shared ones, and then those channels' own.
    """
    states, count = np.concatenate((np.arange(SHARED), SHARED + channels)), len(channels)
    epochs = [len(step.means) for step in steps]
    motions = np.append(np.repeat([step.motion for step in steps], epochs), AT_REST)
    jumps = np.zeros((len(motions), count))
    jumps[np.cumsum([0, *epochs[:-1]])] = [UNKNOWN_PHASE_RAD2 * step.jumped[channels] for step in steps]

    def stacked(parts: Sequence[Floats]) -> Floats:
        """The first row stands for the state before the first epoch, and measures nothing."""
        return np.concatenate([np.zeros_like(parts[0][:1]), *parts])

    own = np.ix_(channels, states)
    observation = stacked(
        [s.gradients.phase[own] + s.after_epoch_s[:, channels, None] * s.gradients.rate[own] for s in steps]
    )
    measured = kalman.Measurements(
        stacked([step.measurements.values[:, channels] for step in steps]),
        stacked([step.measurements.information[:, channels] for step in steps]),
    )
    mean, covariance = steps[0].start

    def run(variances: Floats) -> kalman.Passes:
        noise = SharedNoise(*variances.tolist())
        models = np.array([joint_model(count, motion, noise) for motion in range(len(ACCELERATIONS_M2_S3))])
        transition, process_noise = models[motions, 0], models[motions, 1]
        process_noise[:, range(SHARED, len(states)), range(SHARED, len(states))] += jumps
        model = StateModel(transition, process_noise, observation)
        return kalman.smooth(model, measured, mean[states], covariance[np.ix_(states, states)])

    shapes = np.array([joint_model(count, AT_REST, SharedNoise(*unit))[1] for unit in np.eye(len(first))])
    variances, passes = tune(run, shapes, *map(np.array, (first, _QUIETEST, _WILDEST)))
    smoothed = passes.smoothed
    assert smoothed.covariance is not None
    return SharedNoise(*variances.tolist()), kalman.Estimate(
        smoothed.state[1:], smoothed.variance[1:], smoothed.covariance[1:]
    )
