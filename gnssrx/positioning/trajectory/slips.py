"""Cycle slips, found and repaired against the trajectory that the other satellites give."""

import numpy as np

from gnssrx.arrays import Bools, Floats, Ints, Table
from gnssrx.positioning.measurements import RowMap, SlotGrid, stated
from gnssrx.positioning.reception import HALF_CYCLE, SLIP, Reception
from gnssrx.positioning.trajectory.carriers import phase_noise_m2, steps_m
from gnssrx.positioning.trajectory.window import Smoothed

_SLIP_CYCLES, _SLIP_SIGMAS = 0.2, 2.5
_SURE_CYCLES = 0.15  # with this sigma, the next whole number is more than five sigmas away
_ECHO_M, _CREEP_M_S = 0.01, 0.002  # what else moves a phase while it is not watched


def flag_slips(observables: Table, rows: RowMap, reception: Reception, smoothed: Smoothed) -> Ints:
    """The column `lli`, with a slip marked wherever a carrier's step is not what the others make it."""
    grid = SlotGrid(rows, smoothed.expected_step_m.shape)
    miss_m = np.abs(steps_m(observables, rows, reception) - grid.to_rows(smoothed.expected_step_m))
    sigma_m = np.sqrt(grid.to_rows(smoothed.expected_step_m2))
    slipped = miss_m > np.maximum(_SLIP_CYCLES * rows.wavelength_m, _SLIP_SIGMAS * sigma_m)
    slipped &= (rows.unfit == "") | rows.usable  # an unfit orbit proves nothing
    return stated(observables, "lli", default=0).astype(np.int64) | SLIP * slipped


def repair_slips(
    observables: Table, rows: RowMap, lli: Ints, used: Bools, smoothed: Smoothed, design: Floats
) -> Table:
    """`lli` and the phases, joined across each marked slip whose whole number of cycles is beyond doubt.

    Only signals that the fix `used` on both sides are joined. `design` is that of each epoch and slot.
    """
    cycles, wavelength_m = stated(observables, "carrier_phase_cycles"), rows.wavelength_m
    order = np.flatnonzero(np.isfinite(cycles))
    order = order[np.lexsort((rows.epoch[order], rows.channel[order]))]
    before, after = order[:-1], order[1:]
    is_candidate = (rows.ephemeris[before] == rows.ephemeris[after]) & used[before] & used[after]
    is_candidate &= (lli[after] & SLIP > 0) & ((lli[before] | lli[after]) & HALF_CYCLE == 0)
    before, after = before[is_candidate], after[is_candidate]

    # The carriers' clock is the sum of its steps, and so is its covariance with the position.
    clock_m, covariance_m2 = np.cumsum(smoothed.clock_step_m), np.cumsum(smoothed.step_m2, axis=0)
    modelled_m = SlotGrid(rows, design.shape[:2]).to_rows(smoothed.carrier_m) + clock_m[rows.epoch]
    misfit_cycles = cycles + (rows.clock_m - modelled_m) / wavelength_m
    jump_cycles = misfit_cycles[after] - misfit_cycles[before]
    gradient = design[rows.epoch[after], rows.slot[after]]
    between_m2 = covariance_m2[rows.epoch[after]] - covariance_m2[rows.epoch[before]]
    noise_m2, time_s = phase_noise_m2(observables, rows), observables["capture_s"]
    variance_m2 = (
        np.einsum("ki,kij,kj->k", gradient, between_m2, gradient) + noise_m2[before] + noise_m2[after]
    )
    variance_m2 += _ECHO_M**2 + (_CREEP_M_S * (time_s[after] - time_s[before])) ** 2
    is_sure = variance_m2 < (_SURE_CYCLES * wavelength_m[after]) ** 2
    is_sure &= np.abs(jump_cycles - jump_cycles.round()) < _SLIP_CYCLES

    cycles, lli = cycles.copy(), lli.copy()
    for row, whole_cycles in zip(after[is_sure], jump_cycles[is_sure].round(), strict=True):
        cycles[(rows.channel == rows.channel[row]) & (rows.epoch >= rows.epoch[row])] -= whole_cycles
        lli[row] &= ~SLIP
    return {"carrier_phase_cycles": cycles, "lli": lli}
