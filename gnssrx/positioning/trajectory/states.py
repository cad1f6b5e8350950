"""The trajectory's states, and how they move from one epoch to the next."""

from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Bools, Floats, Ints
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.positioning.epoch import CLOCK, POSITION, WORST_SIGMA_M
from gnssrx.signals import Satellite

# Three groups of x, y, z and clock: where they are, their rates, and their step since the previous epoch.
PLACE, RATE, STEP = slice(0, 4), slice(4, 8), slice(8, 12)
VELOCITY, DRIFT, DISPLACEMENT = slice(4, 7), RATE.start + CLOCK, slice(8, 11)
TUNER = STEP.stop  # how fast the codes leave the carriers, through what is left of the tuner's offset
ATMOSPHERE = slice(13, 15)  # the errors of the ionosphere's and the troposphere's model, in their sigmas

# The atmosphere's errors look so much like height and clock that estimating them mostly amplifies noise.
# Their states get this share of their variance, which leaves the estimate alone and shows how they move it.
_CONSIDERED_SHARE = 1e-4
_FIRST_TUNER_M_S = 3.0  # Prior: what the measurement of the tuner's offset may leave, 16 Hz on L1
# Prior: the random walks of the codes' clock against the carriers' clock, and of the tuner's offset.
_CODE_WALK_M2_S, _TUNER_WALK_M2_S3 = 0.02**2, 0.003**2


class StateLayout(NamedTuple):
    """The states after ATMOSPHERE, whose number varies: the biases, and then each satellite's lasting error.

    A lasting error is that of orbit, clock, atmosphere and steady multipath, in all the satellite's codes.
    """

    bias_sigmas_m: Floats
    satellites: list[Satellite]

    @property
    def biases(self) -> slice:
        return slice(ATMOSPHERE.stop, ATMOSPHERE.stop + len(self.bias_sigmas_m))

    @property
    def lasting(self) -> slice:
        return slice(self.biases.stop, self.biases.stop + len(self.satellites))

    @property
    def unknowns(self) -> Ints:
        """The states that the epoch solver has too, in its order."""
        return np.asarray(np.r_[PLACE, self.biases])

    def find(self, other: "StateLayout") -> Ints:
        """Where the states of a layout with fewer biases or satellites are in this one."""
        lasting = [self.lasting.start + self.satellites.index(satellite) for satellite in other.satellites]
        return np.array([*range(other.biases.stop), *lasting])

    def first_variances(self, lasting_m2: Floats) -> Floats:
        """Of all states, before any measurement."""
        variances = np.ones(self.lasting.stop)
        variances[PLACE], variances[RATE] = WORST_SIGMA_M**2, SURROUNDINGS.fastest_m_s**2
        variances[TUNER], variances[ATMOSPHERE] = _FIRST_TUNER_M_S**2, _CONSIDERED_SHARE
        variances[self.biases], variances[self.lasting] = self.bias_sigmas_m**2, lasting_m2
        return variances

    def covariance_of_unknowns(self, covariance: Floats) -> Floats:
        """With the whole of the atmosphere's errors."""
        rows = covariance[:, self.unknowns]
        shift_m = rows[..., ATMOSPHERE] / _CONSIDERED_SHARE
        return rows[..., self.unknowns] + shift_m @ shift_m.mT


class Intervals(NamedTuple):
    """From each epoch to the next."""

    duration_s: Floats
    up: Floats  # unit vectors
    clock_break: Bools
    at_rest: Bools


def dynamics(
    layout: StateLayout, intervals: Intervals, densities: Floats, lasting_m2: Floats
) -> tuple[Floats, Floats]:
    """The transitions and process noises, with one more of each than there are intervals.

    With independent noises a and b: rate' = rate + a, step' = (rate + a / 2) dt + b, place' = place + step'.
    At rest the antenna's rate and step are zero. Lasting errors are first-order Gauss-Markov processes.
    `densities` is shaped (2, intervals, 3): the walks of rate and step; horizontal, vertical and clock.
    """
    duration_s, size = intervals.duration_s, layout.lasting.stop
    transitions, noises = np.zeros((2, len(duration_s) + 1, size, size))
    transition, process_noise, dt = transitions[:-1], noises[:-1], duration_s[:, None, None]
    moving = np.eye(4) * np.where(intervals.at_rest[:, None] & (np.arange(4) != CLOCK), 0.0, 1.0)[:, None]
    transition[:, PLACE, PLACE], transition[:, RATE, RATE] = np.eye(4), moving
    transition[:, PLACE, RATE] = transition[:, STEP, RATE] = dt * moving
    transition[:, CLOCK, TUNER] = duration_s

    a, b = (moving @ _earth_fixed(density, intervals.up) * dt for density in densities)
    b += a * dt**2 / 12  # white acceleration leaves a step this far from the mean of the rates at its ends
    process_noise[:, RATE, RATE] = a
    for group in (PLACE, STEP):
        process_noise[:, group, RATE] = process_noise[:, RATE, group] = a * dt / 2
        process_noise[:, group, PLACE] = process_noise[:, group, STEP] = a * dt**2 / 4 + b
    process_noise[:, CLOCK, CLOCK] += _CODE_WALK_M2_S * duration_s + WORST_SIGMA_M**2 * intervals.clock_break
    process_noise[:, TUNER, TUNER] = _TUNER_WALK_M2_S3 * duration_s

    constant, fading = np.r_[TUNER, layout.biases], np.r_[ATMOSPHERE, layout.lasting]
    kept = np.exp(-duration_s / SURROUNDINGS.lasting_error_s)[:, None]
    transition[:, constant, constant], transition[:, fading, fading] = 1.0, kept
    process_noise[:, fading, fading] = (1 - kept**2) * layout.first_variances(lasting_m2)[fading]
    return transitions, noises


def _earth_fixed(variances: Floats, up: Floats) -> Floats:
    """The covariance of x, y, z and clock."""
    horizontal, vertical, clock = variances.T[..., None, None]
    upward = up[:, :, None] * up[:, None, :]
    covariance = np.zeros((len(up), 4, 4))
    covariance[:, POSITION, POSITION] = horizontal * (np.eye(3) - upward) + vertical * upward
    covariance[:, CLOCK:, CLOCK:] = clock
    return covariance
