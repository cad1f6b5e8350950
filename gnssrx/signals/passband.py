"""What the front end did to signal and noise, as seen from the carrier."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from gnssrx.arrays import Floats

# Whitening would lift the filter's skirts, but there an analogue filter's phase is not to be trusted.
_MAX_REPLICA_GAIN = 1.25
_MAIN_LOBES_HZ = 2e6


@dataclass(frozen=True, slots=True, eq=False)
class Passband:
    """Responses on a grid of offsets from the carrier, taken as equal on both sides of it."""

    offset_hz: Floats
    signal_gain: Floats  # of amplitude; 1 in the passband
    relative_noise: Floats  # 1 in the passband
    noise_counts2_hz: float  # the density in the passband

    @property
    def replica_gain(self) -> Floats:
        """The filter for a replica: the matched filter in this noise."""
        return np.minimum(self.signal_gain / self.relative_noise, _MAX_REPLICA_GAIN)

    @property
    def edge_hz(self) -> float:
        """The offset beyond which no signal is left."""
        return float(self.offset_hz[np.flatnonzero(self.signal_gain)[-1]])

    @property
    def bandwidth_hz(self) -> float:
        """The two-sided width at half the power."""
        return 2 * float(self.offset_hz[np.flatnonzero(self.signal_gain**2 >= 0.5)[-1]])


@lru_cache(maxsize=4)
def main_lobes(passband: Passband) -> Passband:
    """The part that holds BOC(1,1)'s main lobes, whose replicas are quick to make. A narrow band is kept."""
    if passband.edge_hz < 1.5 * _MAIN_LOBES_HZ:
        return passband
    return replace(passband, signal_gain=passband.signal_gain * (passband.offset_hz <= _MAIN_LOBES_HZ))
