"""How far a receiver's results are from the truth of a simulated capture."""

import numpy as np
import pymap3d

from gnssrx.arrays import Floats, Ints, Table
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.positioning.measurements import stated
from gnssrx.positioning.true_errors import without_clock
from gnssrx.simulation.truth_record import Truth


def observable_errors(observables: Table, truth: Truth) -> Table:
    """Measured minus true, a row for each row of `observables`.

    What the satellites of one signal share at an epoch is the receiver's clock. It is taken out, and the rest
    scaled up for the degree of freedom that this costs. Phase errors have their whole
    cycles taken out too, so they do not show slips. An error is NaN where nothing was measured, for a
    satellite that was not simulated, and for one that is alone at its epoch.
    """
    capture_s, sats, signals = (observables[name] for name in ("capture_s", "sat", "signal"))
    groups = np.unique(np.rec.fromarrays([capture_s, signals]), return_inverse=True)[1]
    measured = np.array([observables[n] for n in ("pseudorange_m", "carrier_phase_cycles", "doppler_hz")])
    channels = {
        (sat, signal): (sats == sat) & (signals == signal)
        for sat, signal in set(zip(sats, signals, strict=True)) & set(truth.channels)
    }

    def true_values(since_start_s: Floats) -> Floats:
        values = np.full(measured.shape, np.nan)
        for (sat, signal), rows in channels.items():
            values[:, rows] = truth.observed(sat, signal, since_start_s[rows])
        return values

    # A time tag is off by the clock term in its pseudoranges. Without a tag, the sample count gives the time.
    tagged_s, counted_s = truth.since_start_s(observables["gps_tow_s"]), truth.true_time_s(capture_s)
    true = true_values(counted_s)
    clock_s = _median_by(groups, measured[0] - true[0]) / SPEED_OF_LIGHT_M_S
    for _ in range(2):
        true = true_values(np.where(np.isfinite(tagged_s - clock_s), tagged_s - clock_s, counted_s))
        clock_s = _median_by(groups, measured[0] - true[0]) / SPEED_OF_LIGHT_M_S
    (code_m, cycles, doppler_hz), sigma_m = measured - true, stated(observables, "pseudorange_sigma_m")

    turns = np.exp(2j * np.pi * (cycles % 1))
    shared_turn = _sum_by(groups, turns.real) + 1j * _sum_by(groups, turns.imag)
    # A fast crystal lowers every carrier, and by the same ratio every Doppler shift.
    doppler_hz -= true[2] * _median_by(groups, doppler_hz) / truth.carrier_hz
    return {
        "capture_s": capture_s,
        "sat": sats,
        "signal": signals,
        "pseudorange_error_m": without_clock(code_m, sigma_m, groups, np.isfinite(code_m)),
        "phase_error_rad": _centred(groups, np.angle(turns * shared_turn.conj())),
        "doppler_error_hz": _centred(groups, doppler_hz),
    }


def position_errors(positions: Table, truth: Truth) -> Table:
    """Solved minus true in metres east, north and up, a row for each fix."""
    true_m = truth.position_m(truth.since_start_s(positions["gps_tow_s"]))
    error_m = np.stack([positions[f"{axis}_m"] for axis in "xyz"], axis=-1) - true_m
    local_m = np.zeros((3, 0))
    if len(true_m):
        latitude, longitude, _ = pymap3d.ecef2geodetic(*true_m.T, deg=False)
        local_m = np.reshape(pymap3d.ecef2enuv(*error_m.T, latitude, longitude, deg=False), (3, -1))
    names = "east_error_m", "north_error_m", "up_error_m"
    return {"capture_s": positions["capture_s"]} | dict(zip(names, local_m, strict=True))


def _sum_by(groups: Ints, values: Floats) -> Floats:
    """For each row, the sum of the known values in its group."""
    return np.bincount(groups, np.where(np.isfinite(values), values, 0)).astype(float)[groups]


def _count_by(groups: Ints, values: Floats) -> Ints:
    return np.bincount(groups, np.isfinite(values)).astype(int)[groups]


def _median_by(groups: Ints, values: Floats) -> Floats:
    order = np.lexsort((values, groups))  # NaN sorts last
    firsts = np.searchsorted(groups[order], groups)
    return values[order][firsts + _count_by(groups, values) // 2]


def _centred(groups: Ints, values: Floats) -> Floats:
    counts = _count_by(groups, values)
    shared = np.where(counts > 1, counts, np.nan)
    return (values - _sum_by(groups, values) / shared) * np.sqrt(shared / (shared - 1))
