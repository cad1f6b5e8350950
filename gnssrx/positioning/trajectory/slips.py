"""Cycle slips, found and repaired against the trajectory that the other satellites give."""

import numpy as np

from gnssrx.arrays import Floats, Ints, Table
from gnssrx.positioning.epoch import POSITION, Fixes, design_matrix
from gnssrx.positioning.measurements import Ranges, stated
from gnssrx.positioning.reception import HALF_CYCLE, SLIP
from gnssrx.positioning.trajectory.weights import CARRIER_MULTIPATH_M
from gnssrx.positioning.trajectory.window import Findings

# A step is a slip if it is off by both. Multipath seldom turns a phase so far, and a false flag costs little.
_SLIP_CYCLES, _SLIP_SIGMAS = 0.2, 2.5
_SURE_CYCLES = 0.15  # with this sigma, the next whole number is more than five sigmas away
_UNMODELLED_M_S = 0.003  # Prior: the most that the errors of the models make a carrier drift
_CHANGES = ("lli_by_fix", "repaired_cycles")


def as_tracked(observables: Table) -> Table:
    """The observables without what an earlier solution did to their slips, which is no measurement."""
    if not {"lli", "carrier_phase_cycles", *_CHANGES} <= observables.keys():
        return observables
    lli, by_fix, repaired = (
        stated(observables, name, default=0).astype(np.int64) for name in ("lli", *_CHANGES)
    )
    return {name: column for name, column in observables.items() if name not in _CHANGES} | {
        "lli": np.where(by_fix == 0, lli, lli & ~SLIP | SLIP * (by_fix < 0)),
        "carrier_phase_cycles": observables["carrier_phase_cycles"] + repaired,
    }


def with_changes(tracked: Table, changed: Table) -> Table:
    """The columns `lli` and `carrier_phase_cycles` as in `changed`, and those that `as_tracked` needs."""
    if not {"lli", "carrier_phase_cycles"} <= tracked.keys():
        return changed
    lli, cycles = stated(tracked, "lli", default=0).astype(np.int64), tracked["carrier_phase_cycles"]
    now = {"lli": lli, "carrier_phase_cycles": cycles} | changed
    repaired = np.nan_to_num(cycles - now["carrier_phase_cycles"]).round().astype(np.int64)
    return now | dict(zip(_CHANGES, (now["lli"] - lli, repaired), strict=True))


def flag_slips(ranges: Ranges, trajectory: Findings, lli: Floats) -> Ints:
    """The column `lli`, with a slip marked wherever a carrier's step is not what the others make it."""
    miss_m = np.abs(ranges.measured.step_m - trajectory.step_m)
    sigma_m = np.sqrt(trajectory.step_m2)
    slipped = miss_m > np.maximum(_SLIP_CYCLES * ranges.wavelength_m, _SLIP_SIGMAS * sigma_m)
    slipped &= (ranges.unfit == "") | ranges.measured.usable  # an unfit orbit proves nothing
    return lli.astype(np.int64) | SLIP * slipped


def repair_slips(ranges: Ranges, fixes: Fixes, trajectory: Findings, cycles: Floats, lli: Ints) -> Table:
    """`lli` and the phases, joined across each marked slip whose whole number of cycles is beyond doubt.

    Only signals that the fix used on both sides are joined.
    """
    order = np.flatnonzero(np.isfinite(ranges.measured.carrier_m))
    order = order[np.lexsort((ranges.epoch[order], ranges.channel[order]))]
    pairs, used = np.column_stack((order[:-1], order[1:])), fixes.used & fixes.fixed[ranges.epoch]
    is_same = (np.diff(ranges.channel[pairs]) == 0) & (np.diff(ranges.orbits.issue[pairs]) == 0)
    is_whole = np.all(used[pairs] & (lli[pairs] & HALF_CYCLE == 0), axis=1)
    pairs = pairs[is_same[:, 0] & is_whole & (lli[pairs[:, 1]] & SLIP > 0)]  # the rows before and after
    if not len(pairs):
        return {"carrier_phase_cycles": cycles, "lli": lli}

    # The carriers' clock is the sum of its steps, and so is its covariance with the position.
    epochs, wavelength_m = ranges.epoch[pairs], ranges.wavelength_m[pairs[:, 1]]
    predicted = ranges.predict(pairs.ravel(), fixes.unknowns[epochs.ravel(), POSITION])
    modelled_m = predicted.carrier_m.reshape(-1, 2) + np.cumsum(trajectory.clock_step_m)[epochs]
    jump_cycles = np.diff(ranges.measured.carrier_m[pairs] - modelled_m)[:, 0] / wavelength_m
    gradient = design_matrix(predicted.lines.direction[1::2, 0])
    between_m2 = np.diff(np.cumsum(trajectory.step_covariance_m2, axis=0)[epochs], axis=1)[:, 0]
    noise_m2 = np.sum(ranges.measured.carrier_m2[pairs] + CARRIER_MULTIPATH_M**2, axis=1)
    creep_m = _UNMODELLED_M_S * np.diff(ranges.capture_s[epochs])[:, 0]
    variance_m2 = np.einsum("ki,kij,kj->k", gradient, between_m2, gradient) + noise_m2 + creep_m**2
    # Near the horizon the atmosphere alone can turn a carrier by a cycle.
    variance_m2 = np.fmax(variance_m2, trajectory.step_m2[pairs[:, 1]] * np.diff(epochs)[:, 0])
    is_sure = variance_m2 < (_SURE_CYCLES * wavelength_m) ** 2
    is_sure &= np.abs(jump_cycles - jump_cycles.round()) < _SLIP_CYCLES

    cycles, lli = cycles.copy(), lli.copy()
    for row, whole_cycles in zip(pairs[is_sure, 1], jump_cycles[is_sure].round(), strict=True):
        cycles[(ranges.channel == ranges.channel[row]) & (ranges.epoch >= ranges.epoch[row])] -= whole_cycles
        lli[row] &= ~SLIP
    return {"carrier_phase_cycles": cycles, "lli": lli}
