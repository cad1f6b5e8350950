"""Codes, Dopplers and carrier steps as linear measurements of the states, about a nominal track."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Bools, Floats, Ints
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.estimation.kalman import Measurements
from gnssrx.models.range_model import PredictedRanges
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.positioning.epoch import POSITION, code_design, epoch_median
from gnssrx.positioning.measurements import SAME_CLOCK_S, Block
from gnssrx.positioning.trajectory.states import ATMOSPHERE, PLACE, RATE, STEP, StateLayout

GROSS_ERROR_M = 100.0  # more than noise, biases or a street's reflections do to the median of the codes
# All codes have left their carriers if the median has, by this much and by 4 sigmas (6 median deviations).
_CODE_JUMP_M, _CODE_JUMP_DEVIATIONS = 3.0, 6.0
_IONOSPHERE_RATE_M_S = 0.015  # faster than any model's delay changes, even at the horizon


class Linearised(NamedTuple):
    """For each epoch and channel; zero where there is no measurement."""

    code_design: Floats  # on all states but the satellites' own
    code_m: Floats
    rate_m_s: Floats
    step_m: Floats
    modelled_step_m: Floats  # what was taken from the carrier's step to make `step_m`

    @property
    def design(self) -> Floats:
        """On any group of x, y, z and clock."""
        return self.code_design[..., PLACE]


def linearise(
    block: Block,
    layout: StateLayout,
    predicted: PredictedRanges,
    nominal_m: Floats,
    drift_m_s: Floats,
    jumps_m: Floats,
) -> Linearised:
    """`jumps_m` is the sum of the clock's jumps so far, which the clock's state leaves out."""
    measured, design = block.measured, np.zeros((*block.present.shape, layout.biases.stop))
    design[..., layout.unknowns] = code_design(block, predicted)
    design[..., ATMOSPHERE] = predicted.shared_sigmas_m
    gradient = design[..., POSITION]
    code_m = measured.code_m - predicted.code_m - jumps_m[:, None] + (gradient @ nominal_m[..., None])[..., 0]
    # Doppler and drift are counted in the receiver's seconds, which at 100 ppm matters by 0.1 m/s.
    rate_m_s = measured.rate_m_s - predicted.rate_m_s() * (1 - drift_m_s[:, None] / SPEED_OF_LIGHT_M_S)
    modelled_step_m = _change(predicted.carrier_m) - (gradient @ _change(nominal_m)[..., None])[..., 0]
    values = np.nan_to_num([code_m, rate_m_s, measured.step_m - modelled_step_m])
    return Linearised._make((design, *values, modelled_step_m))


def filter_measurements(
    linear: Linearised, lasting_state: Ints, size: int, code: Floats, rate: Floats, step: Floats
) -> tuple[Floats, Measurements]:
    """The observation matrices and the measurements, given each channel's lasting state and three weights.

    An epoch's Dopplers see only four states, and are reduced to four equivalent measurements; so are steps.
    """
    count, channels = code.shape
    observation = np.zeros((count, 8 + channels, size))
    values, information = np.zeros((2, count, 8 + channels))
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
    observation[:, 8:, : linear.code_design.shape[2]] = linear.code_design
    observation[:, 8 + np.arange(channels), lasting_state] = 1.0
    values[:, 8:], information[:, 8:] = linear.code_m, code
    return observation, Measurements(values, information)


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
    parting_m = _change(measured.code_m) - measured.step_m
    common_m = epoch_median(parting_m, held)
    limit_m = _CODE_JUMP_M + _CODE_JUMP_DEVIATIONS * epoch_median(np.abs(parting_m - common_m), held)
    jumped |= (np.abs(common_m) > limit_m)[seen[1:], 0]
    jumps_m = np.full(len(clock_m), np.nan)
    jumps_m[seen[1:][jumped]] = unexplained_m[jumped]
    return jumps_m


def ionosphere_jumps(predicted: PredictedRanges, time_s: Floats) -> Bools:
    """Where the model steps, as Klobuchar's does at dusk and BDGIM every two hours. The carrier does not."""
    limit_m = _IONOSPHERE_RATE_M_S * (1 + _change(time_s)[:, None])
    return np.abs(_change(predicted.ionosphere_m.mean)) > limit_m


def _change(values: Floats) -> Floats:
    """Since the previous epoch; zero at the first."""
    return np.diff(values, axis=0, prepend=values[:1])
