"""Codes, carriers and Dopplers as linear measurements of the states, about a nominal track."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Bools, Floats
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.models.range_model import PredictedRanges
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.positioning.epoch import POSITION, design_matrix, epoch_median
from gnssrx.positioning.measurements import SAME_CLOCK_S, Block
from gnssrx.positioning.trajectory.errors import SlowError, slow_errors

GROSS_ERROR_M = 100.0  # more than noise, biases or a street's reflections do to the median of the codes
# All codes have left their carriers if the median has, by this much and by 4 sigmas (6 median deviations).
_CODE_JUMP_M, _CODE_JUMP_DEVIATIONS = 3.0, 6.0
_IONOSPHERE_RATE_M_S = 0.015  # faster than any model's delay changes, even at the horizon


class Linearised(NamedTuple):
    """For each epoch and channel; zero where there is no measurement."""

    design: Floats  # on any group of x, y, z and clock
    errors: list[SlowError]
    modelled_m: Floats  # the satellite's clock and the ionosphere's delay, along a last axis
    overhead_m: Gaussian[Floats]  # the ionosphere's model, for each epoch
    code_m: Floats
    raw_m: Floats
    carrier_m: Floats
    rate_m_s: Floats
    step_m: Floats
    modelled_step_m: Floats  # what was taken from the carrier's step to make `step_m`


def linearise(
    block: Block, predicted: PredictedRanges, nominal_m: Floats, drift_m_s: Floats, jumps_m: Floats
) -> Linearised:
    """`jumps_m` is the sum of the clock's jumps so far, which the clock's state leaves out."""
    measured, design = block.measured, design_matrix(predicted.lines.direction)
    gradient = design[..., POSITION]
    along_m = (gradient @ nominal_m[..., None])[..., 0]
    codes_m = np.array([measured.code_m, measured.raw_m]) - (predicted.code_m + jumps_m[:, None] - along_m)
    carrier_m = measured.carrier_m - predicted.carrier_m + along_m
    # Doppler and drift are counted in the receiver's seconds, which at 100 ppm matters by 0.1 m/s.
    rate_m_s = measured.rate_m_s - predicted.rate_m_s() * (1 - drift_m_s[:, None] / SPEED_OF_LIGHT_M_S)
    rate_m_s -= predicted.atmosphere_rate_m_s()
    modelled_step_m = change(predicted.carrier_m) - (gradient @ change(nominal_m)[..., None])[..., 0]
    modelled_step_m -= measured.orbit_step_m
    values = np.nan_to_num([*codes_m, carrier_m, rate_m_s, measured.step_m - modelled_step_m])
    modelled_m = np.stack(
        (SPEED_OF_LIGHT_M_S * predicted.state.clock_s, predicted.ionosphere_m.mean), axis=-1
    )
    models = slow_errors(block, predicted), modelled_m, predicted.overhead_ionosphere_m()
    return Linearised._make((design, *models, *values, modelled_step_m))


def rough_drift_m_s(block: Block, predicted: PredictedRanges, velocity_m_s: Floats) -> Floats:
    """The clock's rate at each epoch, from the Dopplers, or failing those from the codes."""
    measured, time_s = block.measured, block.elapsed_s
    has_rate = measured.usable & np.isfinite(measured.rate_m_s)
    if (seen := has_rate.any(axis=1)).any():
        drift_m_s = epoch_median(measured.rate_m_s - predicted.rate_m_s(velocity_m_s), has_rate)[:, 0]
        return np.interp(time_s, time_s[seen], drift_m_s[seen])
    seen = measured.usable.any(axis=1)
    clock_m = epoch_median(measured.code_m - predicted.code_m, measured.usable)[seen, 0]
    slopes_m_s = np.diff(clock_m) / np.maximum(np.diff(time_s[seen]), 1e-4)
    return np.full(len(time_s), np.median(slopes_m_s) if len(slopes_m_s) else 0.0)


def clock_jumps_m(block: Block, clock_m: Floats, drift_m_s: Floats, gaps_s: Sequence[float]) -> Floats:
    """By about how much the clock jumped before each epoch; NaN where it ran on.

    The clock jumps at a known gap, where it was set, where its rate does not explain its step, and where all
    the codes leave their carriers together, as when a few samples are lost.
    """
    measured = block.measured
    seen = np.flatnonzero(measured.usable.any(axis=1))
    step_s, capture_s = np.diff(block.elapsed_s[seen]), block.ranges.capture_s[block.epochs[seen]]
    unexplained_m = np.diff(clock_m[seen]) - step_s * (drift_m_s[seen[1:]] + drift_m_s[seen[:-1]]) / 2
    jumped = np.abs(unexplained_m) > GROSS_ERROR_M + SURROUNDINGS.crystal_jump_m_s * step_s
    jumped |= np.diff(np.searchsorted(sorted(gaps_s), capture_s)) > 0
    jumped |= np.abs(step_s - np.diff(capture_s)) > SAME_CLOCK_S

    held = measured.usable & np.isfinite(measured.step_m)
    parting_m = change(measured.code_m) - measured.step_m
    common_m = epoch_median(parting_m, held)
    limit_m = _CODE_JUMP_M + _CODE_JUMP_DEVIATIONS * epoch_median(np.abs(parting_m - common_m), held)
    jumped |= (np.abs(common_m) > limit_m)[seen[1:], 0]
    jumps_m = np.full(len(clock_m), np.nan)
    jumps_m[seen[1:][jumped]] = unexplained_m[jumped]
    return jumps_m


def ionosphere_jumps(predicted: PredictedRanges, time_s: Floats) -> Bools:
    """Where the model steps, as Klobuchar's does at dusk and BDGIM every two hours. The carrier does not."""
    limit_m = _IONOSPHERE_RATE_M_S * (1 + change(time_s)[:, None])
    return np.abs(change(predicted.ionosphere_m.mean)) > limit_m


def change(values: Floats) -> Floats:
    """Since the previous epoch; zero at the first."""
    return np.diff(values, axis=0, prepend=values[:1])
