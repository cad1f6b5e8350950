"""The trajectory's states, and how those of antenna and clock move from one epoch to the next."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Bools, Floats, Ints
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.positioning.epoch import CLOCK, POSITION, WORST_SIGMA_M
from gnssrx.positioning.trajectory.errors import Key

# Three groups of x, y, z and clock: where they are, their rates, and their step since the previous epoch.
PLACE, RATE, STEP = slice(0, 4), slice(4, 8), slice(8, 12)
VELOCITY, DRIFT, DISPLACEMENT = slice(4, 7), RATE.start + CLOCK, slice(8, 11)
# The carriers have a clock of their own, from which the codes' drifts by what is left of the tuner's offset.
TUNER, CARRIER_CLOCK = STEP.stop, STEP.stop + 1
RECEIVER = slice(0, CARRIER_CLOCK + 1)

_FIRST_TUNER_M_S = 3.0  # Prior: what the measurement of the tuner's offset may leave, 16 Hz on L1
# Prior: the random walks of the codes' clock against the carriers' clock, and of the tuner's offset.
_CODE_WALK_M2_S, _TUNER_WALK_M2_S3 = 0.02**2, 0.003**2
_CREEP_M2_S = 0.03**2  # several times the noise of a step, so that the carriers decide a slow motion
_LONGEST_COAST_S = 45.0  # a vehicle's velocity says nothing of where it will be later than this
FIRST_VARIANCES = (
    np.repeat([WORST_SIGMA_M, SURROUNDINGS.fastest_m_s, 1, _FIRST_TUNER_M_S, 1], [4, 4, 4, 1, 1]) ** 2
)


class StateLayout:
    """Where each slow error is among the states. They follow the RECEIVER's."""

    def __init__(self, keys: Iterable[Key]) -> None:
        self.index = {key: RECEIVER.stop + number for number, key in enumerate(dict.fromkeys(keys))}
        self.size = RECEIVER.stop + len(self.index)

    def of_kind(self, *kinds: str) -> Ints:
        return np.array([number for (kind, _), number in self.index.items() if kind in kinds], np.int64)

    def find(self, keys: Iterable[Key]) -> Ints:
        """The receiver's states, and then these."""
        return np.array([*range(RECEIVER.stop), *(self.index[key] for key in keys)])


class Intervals(NamedTuple):
    """From each epoch to the next."""

    duration_s: Floats
    rough_step_m: Floats  # of place and clock, by the single epochs
    up: Floats  # unit vectors
    clock_break: Bools
    at_rest: Bools
    may_creep: bool  # live input is too short at a time to tell rest from a slow motion


def receiver_dynamics(intervals: Intervals, densities: Floats) -> tuple[Floats, Floats, Floats]:
    """The transitions, process noises and known shifts of the RECEIVER's states.

    With independent noises a and b: rate' = rate + a, step' = (rate + a / 2) dt + b, place' = place + step'.
    At rest the antenna's rate and step are zero. Over a long interval, rate and step are all but unknown.
    `densities` is shaped (2, intervals, 3): the walks of rate and step; horizontal, vertical and clock.
    """
    is_long = intervals.duration_s > _LONGEST_COAST_S
    duration_s = np.where(is_long, 0.0, intervals.duration_s)
    dt = duration_s[:, None, None]
    transition, process_noise = np.zeros((2, len(duration_s), RECEIVER.stop, RECEIVER.stop))
    moving = np.eye(4) * np.where(intervals.at_rest[:, None] & (np.arange(4) != CLOCK), 0.0, 1.0)[:, None]
    transition[:, PLACE, PLACE], transition[:, RATE, RATE] = np.eye(4), moving
    transition[:, PLACE, RATE] = transition[:, STEP, RATE] = dt * moving
    transition[:, CLOCK, TUNER] = transition[:, CARRIER_CLOCK, DRIFT] = duration_s
    transition[:, TUNER, TUNER] = transition[:, CARRIER_CLOCK, CARRIER_CLOCK] = 1.0

    a, b = (moving @ _earth_fixed(density, intervals.up) * dt for density in densities)
    b += intervals.may_creep * _CREEP_M2_S * dt * (np.eye(4) - moving)
    b += a * dt**2 / 12  # white acceleration leaves a step this far from the mean of the rates at its ends
    anew = is_long[:, None, None] * moving
    b += WORST_SIGMA_M**2 * anew
    process_noise[:, RATE, RATE] = a + SURROUNDINGS.fastest_m_s**2 * anew
    for group in (PLACE, STEP):
        process_noise[:, group, RATE] = process_noise[:, RATE, group] = a * dt / 2
        process_noise[:, group, PLACE] = process_noise[:, group, STEP] = a * dt**2 / 4 + b
    process_noise[:, CARRIER_CLOCK] = process_noise[:, CLOCK]
    process_noise[:, :, CARRIER_CLOCK] = process_noise[:, :, CLOCK]
    process_noise[:, CLOCK, CLOCK] += _CODE_WALK_M2_S * duration_s + WORST_SIGMA_M**2 * (
        intervals.clock_break | is_long
    )
    process_noise[:, TUNER, TUNER] = _TUNER_WALK_M2_S3 * duration_s
    shift = np.zeros(transition.shape[:2])
    shift[:, PLACE] = shift[:, STEP] = (anew @ intervals.rough_step_m[..., None])[..., 0]
    shift[:, CARRIER_CLOCK] = shift[:, CLOCK]
    return transition, process_noise, shift


def _earth_fixed(variances: Floats, up: Floats) -> Floats:
    """The covariance of x, y, z and clock."""
    horizontal, vertical, clock = variances.T[..., None, None]
    upward = up[:, :, None] * up[:, None, :]
    covariance = np.zeros((len(up), 4, 4))
    covariance[:, POSITION, POSITION] = horizontal * (np.eye(3) - upward) + vertical * upward
    covariance[:, CLOCK:, CLOCK:] = clock
    return covariance
