"""The joint carrier EKF: its states, its model and its forward pass over one step of the vector loop.

Every carrier holds the same clock and the same motion of the antenna, so twenty satellites at 20 dB-Hz know
as much of this shared phase as one at 33. Each channel also has a slow own phase, for what the models miss.
"""

import cmath
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Bools, Complexes, Floats, Ints
from gnssrx.estimation import kalman
from gnssrx.estimation.models import integrated_white_noise, polynomial_transition
from gnssrx.kernels.jit import kernel
from gnssrx.models.motion import Motion, antenna_dynamics
from gnssrx.signals.response import DATA, PILOT
from gnssrx.tracking.scores import either_sign, log_likelihood, phase_score, soft_symbol

EPOCH_S = 0.02  # between updates: the longest symbol of any signal
EPOCHS_PER_STEP = 10  # longer steps cost less Python, but a replica cannot follow a turning car for longer
STEP_S = EPOCHS_PER_STEP * EPOCH_S
STEPS_PER_S = round(1 / STEP_S)
# The states. The first SHARED are in metres and seconds; each channel's own phase follows, in radians.
DISPLACEMENT, VELOCITY = slice(0, 3), slice(3, 6)
CLOCK, DRIFT, _DRIFT_RATE, SHARED = range(6, 10)
UNKNOWN_PHASE_RAD2 = math.tau**2 / 12  # the variance of a uniform angle


class JointNoise(NamedTuple):
    """Densities of process noise. The defaults are a temperature-compensated crystal's, with a margin."""

    clock_m2_s: float = 2e-4
    drift_m2_s3: float = 0.05
    drift_rate_m2_s5: float = 1e-3
    own_phase_rad2_s: float = 0.02


class Prompts(NamedTuple):
    """One step's prompts of all channels, in order of epoch and then of channel."""

    channel: Ints
    epoch: Ints  # within the step
    after_epoch_s: Floats
    values: Complexes  # (pilot or data, symbol)
    known_rad: Floats  # a prompt's angle is this, plus what the states add
    gradients: Floats  # of each channel's phase in the states; see `phase_gradients`


class ForwardStep(NamedTuple):
    """What the forward pass did in one step. The smoother needs nothing else."""

    prompts: Prompts
    motion: Motion
    was_reset: Bools  # by channel: the own phase was set anew
    start: tuple[Floats, Floats]  # the mean and covariance before the step
    end: tuple[Floats, Floats]
    means: Floats  # (epoch, state)
    measured: Floats  # linearised, by (epoch, channel): the phase, its information, its time after the epoch
    predicted_rad: Floats  # each prompt's angle, before its epoch was seen
    log_likelihood: float  # of those predictions


def phase_gradients(direction: Floats, wavelength_m: Floats) -> Floats:
    """How phase depends on the states: (phase or its rate, channel, state). It grows as the range shrinks."""
    count, rad_per_m = len(direction), math.tau / wavelength_m
    phase, rate = gradients = np.zeros((2, count, SHARED + count))
    phase[:, DISPLACEMENT] = rate[:, VELOCITY] = rad_per_m[:, None] * direction
    phase[:, CLOCK] = rate[:, DRIFT] = -rad_per_m
    phase[:, SHARED:] = np.eye(count)
    return gradients


@lru_cache(maxsize=32)
def joint_model(channels: int, motion: Motion, noise: JointNoise) -> tuple[Floats, Floats]:
    """The transition and process noise over one epoch."""
    transition, process_noise = np.eye(SHARED + channels), np.zeros((SHARED + channels,) * 2)
    transition[:CLOCK, :CLOCK], process_noise[:CLOCK, :CLOCK] = antenna_dynamics(motion, EPOCH_S)
    transition[CLOCK:SHARED, CLOCK:SHARED] = polynomial_transition(3, EPOCH_S)
    for states, density in enumerate(noise[:3], start=1):
        driven = slice(CLOCK, CLOCK + states)
        process_noise[driven, driven] += density * integrated_white_noise(states, EPOCH_S)
    process_noise[SHARED:, SHARED:] = noise.own_phase_rad2_s * EPOCH_S * np.eye(channels)
    return transition, process_noise


def forward_step(
    start: tuple[Floats, Floats], motion: Motion, prompts: Prompts, amplitudes: Floats, was_reset: Bools
) -> ForwardStep:
    """The EKF over one step. `amplitudes` are shaped (pilot or data, channel); a zero leaves one out."""
    end = start[0].copy(), start[1].copy()
    end[1][SHARED:, SHARED:] += np.diag(UNKNOWN_PHASE_RAD2 * was_reset)
    model = joint_model(len(was_reset), motion, JointNoise())
    return ForwardStep(prompts, motion, was_reset, start, end, *_filter(*end, model, prompts, amplitudes))


@kernel
def _filter(
    mean: Floats, covariance: Floats, model: tuple[Floats, Floats], prompts: Prompts, amplitudes: Floats
) -> tuple[Floats, Floats, Floats, float]:
    """One scalar update for each epoch and channel, from the sum of its symbols' phase scores."""
    row, rows, total, gradients = 0, len(prompts.channel), 0.0, prompts.gradients
    gain, observation = np.empty(len(mean)), np.empty(len(mean))
    means, predicted_rad = np.empty((EPOCHS_PER_STEP, len(mean))), np.empty(rows)
    measured = np.zeros((3, EPOCHS_PER_STEP, amplitudes.shape[1]))
    for epoch in range(EPOCHS_PER_STEP):
        kalman.predict(mean, covariance, model[0], model[1])
        while row < rows and prompts.epoch[row] == epoch:
            channel = prompts.channel[row]
            phase = rate = score = information = moment = 0.0
            for state in range(len(mean)):
                phase += gradients[0, channel, state] * mean[state]
                rate += gradients[1, channel, state] * mean[state]
            while row < rows and prompts.epoch[row] == epoch and prompts.channel[row] == channel:
                predicted_rad[row] = prompts.known_rad[row] + phase + rate * prompts.after_epoch_s[row]
                turn = cmath.exp(-1j * predicted_rad[row])
                pilot, data = prompts.values[PILOT, row] * turn, prompts.values[DATA, row] * turn
                pilot_size, data_size = amplitudes[PILOT, channel], amplitudes[DATA, channel]
                of_pilot = phase_score(pilot, pilot_size)
                of_data = phase_score(data, data_size * soft_symbol(data, data_size, 0.0))
                score, information = score + of_pilot[0] + of_data[0], information + of_pilot[1] + of_data[1]
                moment += (of_pilot[1] + of_data[1]) * prompts.after_epoch_s[row]
                total += log_likelihood(pilot, pilot_size) + either_sign(log_likelihood(data, data_size))
                row += 1
            if information > 0:
                after_s, error_rad = moment / information, score / information
                measured[0, epoch, channel] = phase + rate * after_s + error_rad
                measured[1, epoch, channel], measured[2, epoch, channel] = information, after_s
                for state in range(len(mean)):
                    observation[state] = gradients[0, channel, state] + after_s * gradients[1, channel, state]
                kalman.update(mean, covariance, observation, error_rad, information, gain)
        for state in range(len(mean)):
            means[epoch, state] = mean[state]
    return means, measured, predicted_rad, total
