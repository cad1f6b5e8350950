"""The trajectory's states, and how they move from one epoch to the next."""

from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Bools, Floats
from gnssrx.models.error_budget import SYSTEM_OFFSET_SIGMAS_M

# Three groups of x, y, z and clock: where they are, their rates, and their step since the epoch before.
PLACE, RATE, STEP = slice(0, 4), slice(4, 8), slice(8, 12)
POSITION, CLOCK, VELOCITY, DRIFT, DISPLACEMENT = slice(0, 3), 3, slice(4, 7), 7, slice(8, 11)
TUNER = 12  # how fast the codes leave the carriers, through what is left of the tuner's offset
OFFSETS = slice(13, 16)  # of each system's time
ATMOSPHERE = slice(16, 18)  # the errors of the ionosphere's and the troposphere's model, in their sigmas
SHARED = 18  # after these comes each satellite's lasting error: of orbit, clock, atmosphere and steady echoes

# The atmosphere's errors look so much like height and clock that estimating them mostly amplifies noise.
# Their states get this share of their variance, which leaves the estimate alone and shows how they move it.
_CONSIDERED_SHARE = 1e-4
_LASTING_S = 3600.0  # the correlation time of the lasting errors
_FIRST_PLACE_M, _FIRST_RATE_M_S, _FIRST_TUNER_M_S = 1000.0, 300.0, 3.0
_CLOCK_BREAK_M = 300.0
_CODE_WALK_M2_S, _TUNER_WALK_M2_S3 = 0.02**2, 0.003**2


class MotionNoise(NamedTuple):
    """What each step adds to the variances. The last axis is horizontal, vertical and clock."""

    rate_m2_s2: Floats  # of the change in the rate
    step_m2: Floats  # of the step, less what the mean of the rates at its ends accounts for


class Steps(NamedTuple):
    """From each epoch to the next."""

    duration_s: Floats
    up: Floats  # unit vectors
    clock_break: Bools
    at_rest: Bools


def first_sigmas() -> Floats:
    """Of the shared states, before any measurement."""
    sigmas = np.ones(SHARED)
    sigmas[PLACE], sigmas[RATE], sigmas[TUNER] = _FIRST_PLACE_M, _FIRST_RATE_M_S, _FIRST_TUNER_M_S
    sigmas[OFFSETS] = list(SYSTEM_OFFSET_SIGMAS_M.values())
    sigmas[ATMOSPHERE] = np.sqrt(_CONSIDERED_SHARE)
    return sigmas


def place_covariance_m2(covariance: Floats) -> Floats:
    """Of position and clock, with the whole of the atmosphere's errors."""
    shift_m = covariance[:, PLACE, ATMOSPHERE] / _CONSIDERED_SHARE
    return covariance[:, PLACE, PLACE] + shift_m @ shift_m.mT


def dynamics(steps: Steps, noise: MotionNoise, lasting_m2: Floats) -> tuple[Floats, Floats]:
    """The transitions and process noises, with one more of each than there are steps.

    With independent noises a and b: rate' = rate + a, step' = (rate + a / 2) dt + b, place' = place + step'.
    At rest the antenna's rate and step are zero. Lasting errors are first-order Gauss-Markov processes.
    """
    count, size = len(steps.duration_s), SHARED + len(lasting_m2)
    transitions, noises = np.zeros((2, count + 1, size, size))
    transition, process_noise = transitions[:-1], noises[:-1]
    dt = steps.duration_s[:, None, None]
    moving = np.eye(4) * np.where(steps.at_rest[:, None] & (np.arange(4) != CLOCK), 0.0, 1.0)[:, None]
    transition[:, PLACE, PLACE] = np.eye(4)
    transition[:, RATE, RATE] = moving
    transition[:, PLACE, RATE] = transition[:, STEP, RATE] = dt * moving
    transition[:, CLOCK, TUNER] = steps.duration_s

    a, b = (moving @ _earth_fixed(variances, steps.up) for variances in noise)
    process_noise[:, RATE, RATE] = a
    for group in (PLACE, STEP):
        process_noise[:, group, RATE] = process_noise[:, RATE, group] = a * dt / 2
        process_noise[:, group, PLACE] = process_noise[:, group, STEP] = a * dt**2 / 4 + b
    process_noise[:, CLOCK, CLOCK] += (
        _CODE_WALK_M2_S * steps.duration_s + _CLOCK_BREAK_M**2 * steps.clock_break
    )
    process_noise[:, TUNER, TUNER] = _TUNER_WALK_M2_S3 * steps.duration_s

    constant, lasting = np.arange(TUNER, OFFSETS.stop), np.arange(ATMOSPHERE.start, size)
    kept = np.exp(-steps.duration_s / _LASTING_S)[:, None]
    transition[:, constant, constant], transition[:, lasting, lasting] = 1.0, kept
    process_noise[:, lasting, lasting] = (1 - kept**2) * np.concatenate(
        (np.full(2, _CONSIDERED_SHARE), lasting_m2)
    )
    return transitions, noises


def _earth_fixed(variances: Floats, up: Floats) -> Floats:
    """The covariance of x, y, z and clock."""
    horizontal, vertical, clock = variances.T[..., None, None]
    upward = up[:, :, None] * up[:, None, :]
    covariance = np.zeros((len(up), 4, 4))
    covariance[:, POSITION, POSITION] = horizontal * (np.eye(3) - upward) + vertical * upward
    covariance[:, CLOCK:, CLOCK:] = clock
    return covariance
