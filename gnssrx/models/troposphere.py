"""The troposphere's delay: a standard atmosphere at the zenith, times a mapping function."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.models.geometry import LookAngles

_RELATIVE_HUMIDITY = 0.7  # as in RTKLIB's single-point fix
_TROPOPAUSE_M = 11_000.0  # of the International Standard Atmosphere
_STRATOSPHERE_SCALE_HEIGHT_M = 6342.0  # R T / g at that atmosphere's 216.65 K
# A flat atmosphere would give an infinite delay at the horizon; the real one gives about that of 2 degrees.
_LOWEST_SINE = 0.035
_WEATHER_SHARE = 0.04  # the water vapour varies by 0.1 m, of a zenith delay of 2.4 m


@dataclass(frozen=True, slots=True)
class Troposphere:
    """A model of the delay, which is the same for code and carrier at every frequency."""

    mapping: Callable[[Floats], Floats]  # slant delay over zenith delay, by elevation in radians

    def delay_m(self, seen: LookAngles) -> Gaussian[Floats]:
        """The delay along each line of sight. The sigma covers the weather and a simpler mapping's error."""
        zenith_m = zenith_troposphere_m(seen.latitude_rad, seen.height_m)
        delay_m = zenith_m * self.mapping(seen.elevation_rad)
        best_m = delay_m if self.mapping is _curved else zenith_m * _curved(seen.elevation_rad)
        return Gaussian(delay_m, np.hypot(_WEATHER_SHARE * best_m, delay_m - best_m))


def zenith_troposphere_m(latitude_rad: Floats | float, height_m: Floats | float) -> Floats:
    """Saastamoinen's delay in a standard atmosphere at 70 % humidity, as RTKLIB has it up to 10 km.

    Above the tropopause the pressure falls exponentially, so aircraft and balloons are served too.
    """
    height_m = np.maximum(height_m, 0.0)
    lower_m = np.minimum(height_m, _TROPOPAUSE_M)
    thinning = np.exp((lower_m - height_m) / _STRATOSPHERE_SCALE_HEIGHT_M)
    pressure_hpa = 1013.25 * (1 - 2.2557e-5 * lower_m) ** 5.2568
    temperature_k = 288.16 - 6.5e-3 * lower_m
    vapour_hpa = 6.108 * _RELATIVE_HUMIDITY * np.exp((17.15 * temperature_k - 4684) / (temperature_k - 38.45))
    dry_m = 0.0022768 * pressure_hpa / (1 - 0.00266 * np.cos(2 * latitude_rad) - 2.8e-7 * lower_m)
    wet_m = 0.002277 * (1255 / temperature_k + 0.05) * vapour_hpa
    return (dry_m + wet_m) * thinning


def _curved(elevation_rad: Floats) -> Floats:
    """Black and Eisner's mapping for a curved Earth, with RTCA DO-229's term below 4 degrees."""
    sine = np.sin(np.maximum(elevation_rad, 0.0))
    low_deg = np.clip(4 - np.degrees(elevation_rad), 0, 4)
    return 1.001 / np.sqrt(0.002001 + sine**2) * (1 + 0.015 * low_deg**2)


def _flat(elevation_rad: Floats) -> Floats:
    """1 / sin, as in RTKLIB's single-point fix. At 10 degrees the delay comes out 0.4 m too long."""
    return 1 / np.maximum(np.sin(elevation_rad), _LOWEST_SINE)


TROPOSPHERES = {
    "standard": Troposphere(_curved),
    "flat": Troposphere(_flat),
    "none": Troposphere(np.zeros_like),
}
