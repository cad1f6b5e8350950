"""The types that describe a signal. Everything else is generic over them."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from gnssrx.arrays import Floats, Ints
from gnssrx.constants import CHIP_RATE_HZ
from gnssrx.errors import UsageError


@dataclass(frozen=True, slots=True, order=True)
class Satellite:
    """A satellite as RINEX names it: a system letter (G, E, C or J) and a number."""

    system: str
    number: int

    def __str__(self) -> str:
        return f"{self.system}{self.number:02d}"

    @property
    def prn(self) -> int:
        """The number of its spreading codes."""
        return self.number + 192 if self.system == "J" else self.number

    @classmethod
    def parse(cls, name: str) -> Self:
        match = re.fullmatch(r"([GECJ]) ?([0-9]{1,2})", name.strip().upper())
        if not match:
            raise UsageError(f"{name!r} is not a satellite. Name it as in RINEX: E07, G18, C21 or J02.")
        return cls(match[1], int(match[2]))


Code = Callable[[int], Ints]
"""Gives the chips of a PRN as +1 (logic 0) and -1 (logic 1)."""


@dataclass(frozen=True, slots=True)
class Subcarrier:
    """A sine-phased square wave that restarts with each chip."""

    cycles_per_chip: int  # 0 is a plain chip
    weight: float = 1.0
    chip_pattern: tuple[bool, ...] = (True,)  # repeats along the code; says which chips carry it


@dataclass(frozen=True, slots=True)
class Component:
    """One real waveform of unit power, and the complex amplitude with which it is sent."""

    is_pilot: bool  # modulated by the secondary code, not by data
    amplitude: complex
    code: Code
    subcarriers: tuple[Subcarrier, ...]

    def chip_weights(self, satellite: Satellite, subcarrier: Subcarrier) -> Floats:
        """What multiplies that subcarrier in each chip of a code period."""
        chips = self.code(satellite.prn)
        pattern = np.tile(subcarrier.chip_pattern, len(chips) // len(subcarrier.chip_pattern))
        return subcarrier.weight * chips * pattern


@dataclass(frozen=True, slots=True, eq=False)
class Signal:
    """A signal of unit power: the sum of its components, each times its data symbol or secondary chip.

    Amplitudes are turned so that the main pilot is real and positive. That is the carrier phase which the
    receiver reports.
    """

    name: str
    code_chips: int = field(repr=False)
    codes_per_symbol: int = field(repr=False)
    components: tuple[Component, ...] = field(repr=False)
    secondary_code: Code | None = field(repr=False)  # one chip for each symbol
    satellites: tuple[Satellite, ...] = field(repr=False)  # those worth searching for
    # The most that orbit and a fast vehicle add to the oscillator's offset.
    max_doppler_hz: Callable[[Satellite], float] = field(repr=False)
    time_lag_s: int = field(repr=False)  # GPS time minus the time scale that its codes keep to
    rinex_code: str = field(repr=False)
    rinex_phase_shift_cycles: float = field(repr=False)  # aligns the reported phase with RINEX's reference
    # Those of its satellites that may send their other signals without this one.
    optional_for: tuple[Satellite, ...] = field(default=(), repr=False)

    @property
    def code_period_s(self) -> float:
        return self.code_chips / CHIP_RATE_HZ

    @property
    def symbol_s(self) -> float:
        return self.code_period_s * self.codes_per_symbol

    def secondary(self, satellite: Satellite) -> Ints:
        """The pilot's sign for each symbol of the secondary period; a single +1 where there is none."""
        return self.secondary_code(satellite.prn) if self.secondary_code else np.ones(1, np.int8)
