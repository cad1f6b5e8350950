"""A replica's code and carrier as functions of time."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gnssrx.arrays import Array, Floats, Ints
from gnssrx.constants import SPEED_OF_LIGHT_M_S


@dataclass(frozen=True, slots=True)
class Path:
    """Where the replica is at the middle of each of some symbols."""

    symbol: Ints  # modulo `Signal.secondary_symbols`, the place in the secondary codes
    middle_sample: Ints  # where the middle of the symbol lies in the baseband
    middle_fraction: Floats
    phase_cycles: Floats  # of the carrier there
    doppler_hz: Floats
    code_doppler_hz: Floats  # the carrier Doppler that would go with the code's rate

    def __len__(self) -> int:
        return len(self.symbol)

    def __getitem__(self, symbols: slice | Array) -> Self:
        return type(self)(*(getattr(self, name)[symbols] for name in self.__slots__))

    def delayed(self, delay_m: Floats | float, rate_hz: float) -> Self:
        """The same carrier, with the code later by `delay_m`. `rate_hz` is the baseband's sample rate."""
        delay_s = delay_m / SPEED_OF_LIGHT_M_S
        whole, fraction = np.divmod(self.middle_fraction + delay_s * rate_hz, 1)
        middle_sample = self.middle_sample + whole.astype(np.int64)
        phase_cycles = self.phase_cycles + self.doppler_hz * delay_s
        return type(self)(
            self.symbol, middle_sample, fraction, phase_cycles, self.doppler_hz, self.code_doppler_hz
        )
