"""A track that the trajectory steered."""

from dataclasses import dataclass, field, replace

import numpy as np

from gnssrx.arrays import Rows
from gnssrx.runtime.spool import RowSpan
from gnssrx.tracking.record import Track

GUIDE = np.dtype([("phase_variance_rad2", np.float32), ("rate_variance_rad2_s2", np.float32)])
"""A row for each symbol: how well the joint smoother knew the replica's phase, and the rate of that phase."""


@dataclass(frozen=True, eq=False, slots=True)
class GuidedTrack(Track):
    """Its replica's phase is the joint smoother's, so only a slow rest is left to estimate."""

    guide: Rows = field(kw_only=True)

    def part(self, first_row: int, stop_row: int) -> "GuidedTrack":
        part = Track.part(self, first_row, stop_row)
        assert isinstance(part, GuidedTrack)
        return replace(part, guide=RowSpan(self.guide, range(len(self.guide))[first_row:stop_row]))
