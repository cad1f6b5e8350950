"""Delays of the troposphere and of GPS's broadcast ionosphere. Every argument broadcasts."""

import numpy as np

from gnssrx.arrays import Floats

TROPOSPHERE_MODELS = ("standard", "flat", "none")

_RELATIVE_HUMIDITY = 0.7
_TROPOPAUSE_M = 11_000.0
_STRATOSPHERE_SCALE_HEIGHT_M = 6342.0
# A flat atmosphere would give an infinite delay at the horizon; the real one gives about that of 2 degrees.
_LOWEST_SINE = 0.035


def troposphere_delay_m(
    latitude_rad: Floats | float,
    height_m: Floats | float,
    elevation_rad: Floats | float,
    model: str = "standard",
) -> Floats:
    """The delay along a slant path, by one of TROPOSPHERE_MODELS."""
    return zenith_troposphere_m(latitude_rad, height_m) * troposphere_mapping(elevation_rad, model)


def troposphere_mapping(elevation_rad: Floats | float, model: str) -> Floats:
    """Slant delay over zenith delay.

    `standard` is Black and Eisner's for a curved Earth, with the term below 4 degrees of RTCA DO-229.
    `flat` is 1 / sin, as in RTKLIB's single-point fix; at 10 degrees it is 0.4 m too long.
    """
    sine = np.sin(np.maximum(elevation_rad, 0.0))
    if model == "flat":
        return 1 / np.maximum(sine, _LOWEST_SINE)
    low_deg = np.clip(4 - np.degrees(elevation_rad), 0, 4)
    return (model != "none") * 1.001 / np.sqrt(0.002001 + sine**2) * (1 + 0.015 * low_deg**2)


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
