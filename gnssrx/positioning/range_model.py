"""What the ranges should be, for a receiver at given places with a perfect clock."""

from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Bools, Floats
from gnssrx.models.atmosphere import troposphere_delay_m
from gnssrx.models.error_budget import PathErrors, path_errors
from gnssrx.models.geometry import Sight, Sky, sky
from gnssrx.models.ionosphere.choice import Ionosphere
from gnssrx.positioning.measurements import Ranges
from gnssrx.positioning.options import PositioningOptions


class Modelled(NamedTuple):
    """For each epoch and slot."""

    lines: Sight
    seen: Sky
    troposphere_m: Floats
    ionosphere_m: Floats  # on the slot's carrier
    errors: PathErrors
    above_mask: Bools

    @property
    def code_m(self) -> Floats:
        return self.lines.range_m + self.troposphere_m + self.ionosphere_m

    @property
    def carrier_m(self) -> Floats:
        """The ionosphere advances the phase by as much as it delays the code."""
        return self.lines.range_m + self.troposphere_m - self.ionosphere_m


def model_ranges(
    ranges: Ranges, receiver_m: Floats, lines: Sight, ionosphere: Ionosphere, options: PositioningOptions
) -> Modelled:
    """Adds the atmosphere to the lines of sight from those places."""
    seen = sky(receiver_m, lines.direction)
    path = seen.latitude_rad, seen.height_m, seen.elevation_rad
    troposphere_m = troposphere_delay_m(*path, options.troposphere)
    standard_m = (
        troposphere_m if options.troposphere == "standard" else troposphere_delay_m(*path, "standard")
    )
    on_l1_m = ionosphere.delay_m(ranges.week, ranges.tow_s, seen)
    errors = path_errors(seen.elevation_rad, on_l1_m, ranges.ionosphere_scale, troposphere_m, standard_m)
    mask_rad = -np.inf if options.mask_deg is None else np.radians(options.mask_deg)
    return Modelled(
        lines, seen, troposphere_m, on_l1_m * ranges.ionosphere_scale, errors, seen.elevation_rad >= mask_rad
    )
