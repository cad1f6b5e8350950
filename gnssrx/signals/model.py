"""The types that describe a signal. Everything else is generic over them."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from gnssrx.arrays import Complexes, Floats, Ints
from gnssrx.constants import L1_HZ, SPEED_OF_LIGHT_M_S
from gnssrx.errors import UsageError
from gnssrx.signals.systems import SYSTEMS


@dataclass(frozen=True, slots=True, order=True)
class Satellite:
    """A satellite as RINEX names it: the letter of one of `SYSTEMS`, and a number."""

    system: str
    number: int

    def __str__(self) -> str:
        return f"{self.system}{self.number:02d}"

    @property
    def prn(self) -> int:
        """The number of its spreading codes."""
        return self.number + SYSTEMS[self.system].prn_offset

    @classmethod
    def parse(cls, name: str) -> Self:
        match = re.fullmatch(r"([A-Z]) ?([0-9]{1,2})", name.strip().upper())
        if not match or match[1] not in SYSTEMS:
            raise UsageError(f"{name!r} is not a satellite. Name it as in RINEX: E07, G18, C21 or J02.")
        return cls(match[1], int(match[2]))


Code = Callable[[int], Ints]
"""Gives the chips of a PRN as +1 (logic 0) and -1 (logic 1)."""


@dataclass(frozen=True, slots=True)
class Subcarrier:
    """The shape of a chip: a level for each of its equal slots, with a mean square of 1."""

    cycles_per_chip: float  # 0 is a plain chip
    levels: tuple[float, ...]
    weight: float = 1.0
    chip_pattern: tuple[int, ...] = (1,)  # repeats along the code, and multiplies each chip

    def spectrum(self, frequency_per_chip: Floats) -> Complexes:
        """The Fourier transform of one chip that starts at time 0, without the weight."""
        per_slot = frequency_per_chip / len(self.levels)
        comb = np.polyval(self.levels[::-1], np.exp(-2j * np.pi * per_slot))
        return comb * np.sinc(per_slot) * np.exp(-1j * np.pi * per_slot) / len(self.levels)


def square_wave(cycles_per_chip: float, cosine: bool = False) -> Subcarrier:
    """A square subcarrier that restarts with each chip, which holds a whole number of half cycles."""
    halves = max(round(2 * cycles_per_chip), 1)
    signs = [(quarter + 1) // 2 for quarter in range(2 * halves)] if cosine else range(halves)
    return Subcarrier(cycles_per_chip, tuple((-1.0) ** sign for sign in signs))


@dataclass(frozen=True, slots=True)
class Component:
    """One real waveform of unit power, and the complex amplitude with which it is sent."""

    is_pilot: bool  # it carries no data
    amplitude: complex
    code: Code
    subcarriers: tuple[Subcarrier, ...]
    secondary_code: Code | None = None  # one chip for each code period

    def chip_weights(self, satellite: Satellite, subcarrier: Subcarrier) -> Floats:
        """The factor of the subcarrier in each chip of a code period."""
        chips = self.code(satellite.prn)
        pattern = np.tile(subcarrier.chip_pattern, len(chips) // len(subcarrier.chip_pattern))
        return subcarrier.weight * chips * pattern

    def secondary_chips(self, satellite: Satellite) -> Ints:
        """The secondary code, or a single +1 where there is none."""
        return self.secondary_code(satellite.prn) if self.secondary_code else np.ones(1, np.int8)

    def power_spectrum(self, frequency_per_chip: Floats) -> Floats:
        """The power spectral density for a random code, scaled so that its integral is 1."""
        chips = sum(
            np.outer(np.multiply(part.chip_pattern, part.weight), part.spectrum(frequency_per_chip))
            for part in self.subcarriers
        )
        return np.mean(np.abs(chips) ** 2, axis=0)


@dataclass(frozen=True, slots=True, eq=False)
class Signal:
    """A signal of unit power: the sum of its components, each times its secondary chip and data symbol.

    Amplitudes are turned so that the main pilot is real and positive. That is the carrier phase which the
    receiver reports.
    """

    name: str
    carrier_hz: float = field(repr=False)
    chip_rate_hz: float = field(repr=False)
    code_chips: int = field(repr=False)
    codes_per_symbol: int = field(repr=False)  # a symbol is a data symbol, and one row of the record
    components: tuple[Component, ...] = field(repr=False)
    satellites: tuple[Satellite, ...] = field(repr=False)  # the satellites that may send it
    # The largest Doppler from the orbit and a fast vehicle, without the oscillator's offset.
    max_doppler_hz: Callable[[Satellite], float] = field(repr=False)
    rinex_codes: tuple[str, ...] = field(repr=False)  # under which receivers log it, the best first
    rinex_phase_shift_cycles: float = field(repr=False)  # aligns the reported phase with RINEX's reference
    # What else people call it, in capitals and without punctuation. Its components' names belong here.
    other_names: tuple[str, ...] = field(default=(), repr=False)
    # Those of its satellites that may send their other signals without this one.
    optional_for: tuple[Satellite, ...] = field(default=(), repr=False)
    sent_in_place_of: "Signal | None" = field(default=None, repr=False)
    # AltBOC's two sidebands, the lower first. Each is a signal too, and acquisition searches for those.
    sidebands: tuple["Signal", ...] = field(default=(), repr=False)
    message_of: "Signal | None" = field(default=None, repr=False)  # a modulation borrows a real message

    @property
    def message_name(self) -> str:
        """The name under which its navigation message is known."""
        return (self.message_of or self).name

    @property
    def time_lag_s(self) -> int:
        """GPS time minus the time scale that its codes keep to."""
        return SYSTEMS[self.satellites[0].system].time_lag_s

    @property
    def rinex_code(self) -> str:
        """The code under which gnssrx writes it."""
        return self.rinex_codes[0]

    @property
    def has_pilot(self) -> bool:
        return any(component.is_pilot for component in self.components)

    @property
    def has_data(self) -> bool:
        return not all(component.is_pilot for component in self.components)

    @property
    def main_lobes_hz(self) -> float:
        """How far from the carrier the main lobes of its strongest subcarrier end."""
        return (self.components[0].subcarriers[0].cycles_per_chip + 1) * self.chip_rate_hz

    @property
    def code_period_s(self) -> float:
        return self.code_chips / self.chip_rate_hz

    @property
    def wavelength_m(self) -> float:
        return SPEED_OF_LIGHT_M_S / self.carrier_hz

    @property
    def chip_m(self) -> float:
        return SPEED_OF_LIGHT_M_S / self.chip_rate_hz

    def code_rate(self, doppler_hz: float) -> float:
        """Seconds of code for each second of capture, at a carrier Doppler that the code shares."""
        return 1 + doppler_hz / self.carrier_hz

    @property
    def symbol_s(self) -> float:
        return self.code_period_s * self.codes_per_symbol

    def secondary_symbols(self, satellite: Satellite) -> int:
        """After this many symbols the secondary codes repeat. It is 1 where there are none."""
        lengths = (len(component.secondary_chips(satellite)) for component in self.components)
        return math.lcm(self.codes_per_symbol, *lengths) // self.codes_per_symbol

    def secondary_signs(self, satellite: Satellite, component: Component) -> Ints:
        """A component's secondary chips until all repeat, shaped (symbol, code period within it)."""
        chips = component.secondary_chips(satellite)
        shape = self.secondary_symbols(satellite), self.codes_per_symbol
        return np.tile(chips, math.prod(shape) // len(chips)).reshape(shape)

    def secondary(self, satellite: Satellite) -> Ints:
        """The first component's sign at the start of each symbol, until the secondary codes repeat."""
        return self.secondary_signs(satellite, self.components[0])[:, 0]


class Channel(NamedTuple):
    """One signal from one satellite. Take the carrier from here, since channels need not share one."""

    satellite: Satellite
    signal: Signal

    def __str__(self) -> str:
        return f"{self.satellite} {self.signal.name}"

    @property
    def carrier_hz(self) -> float:
        return self.signal.carrier_hz

    @property
    def wavelength_m(self) -> float:
        return SPEED_OF_LIGHT_M_S / self.carrier_hz

    @property
    def ionosphere_scale(self) -> float:
        """The ionosphere's delay on this carrier over its delay on L1."""
        return (L1_HZ / self.carrier_hz) ** 2
