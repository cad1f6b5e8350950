"""Codes, Dopplers and the carriers' steps as linear measurements of the states, about a nominal track."""

from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Bools, Floats, Ints
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.estimation.kalman import Measurements
from gnssrx.positioning.epoch import epoch_median, position_design
from gnssrx.positioning.measurements import Ranges
from gnssrx.positioning.range_model import Modelled
from gnssrx.positioning.trajectory.carriers import Carriers
from gnssrx.positioning.trajectory.states import ATMOSPHERE, OFFSETS, PLACE, POSITION, RATE, SHARED, STEP

_CLOCK_JUMP_M, _CLOCK_JUMP_M_S = 100.0, 30.0
_CODE_JUMP_M, _CODE_JUMP_SPREADS = 3.0, 6.0
_IONOSPHERE_JUMP_M, _IONOSPHERE_RATE_M_S = 0.01, 0.015


class Linearised(NamedTuple):
    """For each epoch and slot; zero where there is no measurement.

    `design` times a group of x, y, z and clock gives what the slot should measure of that group.
    """

    design: Floats
    shared_design: Floats  # of the code, on all the shared states
    code_m: Floats
    rate_m_s: Floats
    step_m: Floats
    # What was taken from the range to make `code_m`, and from the carrier's step to make `step_m`.
    modelled_code_m: Floats
    modelled_step_m: Floats


def linearise(
    ranges: Ranges, carriers: Carriers, model: Modelled, nominal_m: Floats, drift_m_s: Floats, jumps_m: Floats
) -> Linearised:
    """`jumps_m` is the sum of the clock's jumps so far, which the clock's state leaves out."""
    design = position_design(model.lines)
    shared_design = np.zeros((*design.shape[:2], SHARED))
    shared_design[..., PLACE], shared_design[..., OFFSETS] = design, ranges.system
    shared_design[..., ATMOSPHERE] = model.errors.common_m
    gradient = design[..., POSITION]
    modelled_code_m = model.code_m + jumps_m[:, None] - np.sum(gradient * nominal_m[:, None], axis=-1)
    # Doppler and drift are counted in the receiver's seconds, which at 100 ppm matters by 0.1 m/s.
    rate_m_s = ranges.rate_m_s - model.lines.range_rate_m_s * (1 - drift_m_s[:, None] / SPEED_OF_LIGHT_M_S)
    nominal_step_m = np.diff(nominal_m, axis=0, prepend=nominal_m[:1])
    modelled_step_m = _change(model.carrier_m, carriers.previous_slot)
    modelled_step_m -= np.sum(gradient * nominal_step_m[:, None], axis=-1)
    code_m, step_m = (
        (ranges.range_m - modelled_code_m) * ranges.usable,
        np.nan_to_num(carriers.step_m - modelled_step_m),
    )
    return Linearised(design, shared_design, code_m, rate_m_s, step_m, modelled_code_m, modelled_step_m)


def for_the_filter(
    linear: Linearised, satellite: Ints, size: int, code: Floats, rate: Floats, step: Floats
) -> tuple[Floats, Measurements]:
    """The observation matrices and the measurements, given each slot's satellite state and three weights.

    An epoch's Dopplers see only four states, and are reduced to four equivalent measurements; so are steps.
    """
    count, slots = code.shape
    observation = np.zeros((count, 8 + slots, size))
    values, information = np.zeros((2, count, 8 + slots))
    for rows, group, measured, weights in (
        (slice(0, 4), RATE, linear.rate_m_s, rate),
        (slice(4, 8), STEP, linear.step_m, step),
    ):
        weighted = (linear.design * weights[..., None]).mT
        strengths, axes = np.linalg.eigh(weighted @ linear.design)
        strengths *= strengths > 1e-10 * strengths[:, -1:]
        observation[:, rows, group], information[:, rows] = axes.mT, strengths
        scores = (axes.mT @ weighted @ measured[..., None])[..., 0]
        values[:, rows] = scores / np.where(strengths > 0, strengths, np.inf)
    observation[:, 8:, :SHARED], values[:, 8:], information[:, 8:] = linear.shared_design, linear.code_m, code
    np.put_along_axis(observation[:, 8:], satellite[..., None], 1.0, axis=2)
    return observation, Measurements(values, information)


def clock_jumps_m(
    ranges: Ranges, carriers: Carriers, model: Modelled, drift_m_s: Floats, time_s: Floats, known: Bools
) -> Floats:
    """By about how much the clock jumped before each epoch; NaN where it ran on.

    It jumps where that is `known`, where its rate does not explain its step, and where all the codes leave
    their carriers together, as when a few samples are lost.
    """
    misfit_m = ranges.range_m - model.code_m
    seen = np.flatnonzero(ranges.usable.any(axis=1))
    step_m, step_s = np.diff(epoch_median(misfit_m, ranges.usable)[seen, 0]), np.diff(time_s[seen])
    unexplained_m = step_m - step_s * (drift_m_s[seen[1:]] + drift_m_s[seen[:-1]]) / 2
    jumped = (np.abs(unexplained_m) > _CLOCK_JUMP_M + _CLOCK_JUMP_M_S * step_s) | (
        np.diff(np.cumsum(known)[seen]) > 0
    )

    held = ranges.usable & np.isfinite(carriers.step_m)
    parting_m = np.where(held, _change(ranges.range_m, carriers.previous_slot) - carriers.step_m, 0.0)
    common_m = epoch_median(parting_m, held)
    limit_m = _CODE_JUMP_M + _CODE_JUMP_SPREADS * epoch_median(np.abs(parting_m - common_m), held)
    jumped |= (np.abs(common_m) > limit_m)[seen[1:], 0]
    jumps_m = np.full(len(time_s), np.nan)
    jumps_m[seen[1:][jumped]] = unexplained_m[jumped]
    return jumps_m


def ionosphere_jumps(carriers: Carriers, model: Modelled, time_s: Floats) -> Bools:
    """Where the model steps, as Klobuchar's does at dusk and BDGIM every two hours. The carrier does not."""
    limit_m = _IONOSPHERE_JUMP_M + _IONOSPHERE_RATE_M_S * np.diff(time_s, prepend=time_s[0])[:, None]
    return np.abs(_change(model.ionosphere_m, carriers.previous_slot)) > limit_m


def _change(values: Floats, previous_slot: Ints) -> Floats:
    """Since the epoch before, in which the same signal had that slot."""
    return values - np.take_along_axis(np.roll(values, 1, axis=0), previous_slot, axis=1)
