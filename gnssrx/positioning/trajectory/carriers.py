"""The carriers' steps from one epoch to the next."""

from typing import NamedTuple, Self

import numpy as np

from gnssrx.arrays import Array, Floats, Ints, Table
from gnssrx.positioning.measurements import Ranges, RowMap, SlotGrid, stated
from gnssrx.positioning.reception import Reception

_UNSTATED_PHASE_SIGMA_RAD = 0.1


class Carriers(NamedTuple):
    """For each epoch and slot, from the slot's best signal."""

    step_m: Floats  # of the carrier's range, without the satellite's clock; NaN where it was not held
    noise_m2: Floats
    previous_slot: Ints
    arc_epochs: Ints
    shortfall_db: Floats
    step_shortfall_db: Floats  # the larger of those at the two ends of the step

    def of_epochs(self, epochs: Array | slice) -> Self:
        return type(self)._make(part[epochs] for part in self)


def gather_carriers(observables: Table, ranges: Ranges, rows: RowMap, reception: Reception) -> Carriers:
    grid = SlotGrid(rows, ranges.usable.shape)
    noise_m2 = phase_noise_m2(observables, rows)
    return Carriers(
        grid.any_row(steps_m(observables, rows, reception), empty=np.nan),
        grid.any_row(noise_m2 + noise_m2[reception.previous]),
        grid.any_row(np.maximum(rows.slot[reception.previous], 0)),
        grid.any_row(reception.arc_rows, empty=1),
        grid.any_row(reception.shortfall_db),
        grid.any_row(np.maximum(reception.shortfall_db, reception.shortfall_db[reception.previous])),
    )


def phase_noise_m2(observables: Table, rows: RowMap) -> Floats:
    sigma_rad = stated(observables, "phase_sigma_rad", default=_UNSTATED_PHASE_SIGMA_RAD)
    return (rows.wavelength_m * sigma_rad / (2 * np.pi)) ** 2


def steps_m(observables: Table, rows: RowMap, reception: Reception) -> Floats:
    """For each row. A new ephemeris moves orbit and clock by decimetres, so no step is taken across one."""
    previous = reception.previous
    range_m = rows.wavelength_m * stated(observables, "carrier_phase_cycles") + rows.clock_m
    held = (previous >= 0) & (rows.ephemeris == rows.ephemeris[previous])
    return np.where(held, range_m - range_m[previous], np.nan)
