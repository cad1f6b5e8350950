"""What a model of the ionosphere provides, and what the broadcast models share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Protocol, Self

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.constants import L1_HZ
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.gps_time import GpsTime
from gnssrx.models.geometry import LookAngles
from gnssrx.models.staleness import STALE_S
from gnssrx.models.times import GpsTimes
from gnssrx.navigation.ephemeris import NavigationData

L1_DELAY_M_PER_TECU = 40.3e16 / L1_HZ**2  # the first-order term of a plasma's refractive index

_LEAST_VERTICAL_SIGMA_M = 0.5  # 3 TECU, about the error of a global map, which no broadcast model beats
_UNMODELLED_VERTICAL_SIGMA_M = 4.0  # 25 TECU, an ordinary day at middle latitudes


class Ionosphere(Protocol):
    """A model of the ionosphere, with its own error."""

    @property
    def name(self) -> str:
        """As `--iono` and the summary call it."""

    def delay_m(self, seen: LookAngles, time: GpsTimes) -> Gaussian[Floats]:
        """The group delay on L1 along each line of sight. `time` has the shape of the receiver's latitude."""


def obliquity(elevation_rad: Floats | float) -> Floats:
    """Slant delay over vertical delay, for a thin shell at 350 km (IS-GPS-200)."""
    return 1 + 16 * (0.53 - np.maximum(elevation_rad, 0.0) / np.pi) ** 3


@dataclass(frozen=True)
class BroadcastIonosphere(ABC):
    """A formula with a few coefficients, which the navigation data holds under the model's name."""

    name: ClassVar[str]
    # Of the modelled delay, overhead. With the slopes it leaves the 30% that broadcast models usually miss.
    missed_share: ClassVar[float] = 0.2
    coefficients: tuple[float, ...]

    @classmethod
    def from_navigation(cls, navigation: NavigationData, time: GpsTime | None) -> Self | None:
        """With the coefficients that were broadcast nearest to `time`. Zero amplitudes stand for none."""
        nearest = navigation.ionosphere(cls.name, time)
        if not nearest or not any(nearest.coefficients[:4]) or (time and nearest.age_s(time) > STALE_S):
            return None
        return cls(nearest.coefficients)

    @abstractmethod
    def modelled_m(self, seen: LookAngles, time: GpsTimes) -> Floats:
        """The formula's group delay on L1."""

    def delay_m(self, seen: LookAngles, time: GpsTimes) -> Gaussian[Floats]:
        delay_m = self.modelled_m(seen, time)
        least_m = _LEAST_VERTICAL_SIGMA_M * obliquity(seen.elevation_rad)
        return Gaussian(delay_m, np.maximum(self.missed_share * delay_m, least_m))


class NoIonosphere:
    """No correction, so the whole delay is error."""

    name = "none"

    def delay_m(self, seen: LookAngles, time: GpsTimes) -> Gaussian[Floats]:
        sigma_m = _UNMODELLED_VERTICAL_SIGMA_M * obliquity(seen.elevation_rad)
        return Gaussian(np.zeros_like(sigma_m), sigma_m)
