"""A user's power spectrum as a signal. It has no waveform, so it serves the bound alone."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from gnssrx.arrays import Floats
from gnssrx.errors import UsageError
from gnssrx.runtime.csv_tables import parse_csv
from gnssrx.runtime.text import decode_text, read_limited
from gnssrx.signals import E1, L1CA, Component, Signal

Spectrum = str | os.PathLike[str] | tuple[ArrayLike, ArrayLike]

_MAIN_LOBES_SHARE = 0.85  # of the power, as in BOC(1,1)
_REACH_HZ = (1e5, 1e9)  # less is in kHz or MHz by mistake, and more is not counted from the carrier
_MAX_FILE_BYTES = 1 << 26  # a million rows


@dataclass(frozen=True, slots=True)
class _Tabled(Component):
    frequency_per_chip: Floats = field(kw_only=True)
    density: Floats = field(kw_only=True)

    def power_spectrum(self, frequency_per_chip: Floats) -> Floats:
        return np.interp(frequency_per_chip, self.frequency_per_chip, self.density, left=0, right=0)


def signal_with_spectrum(spectrum: Spectrum) -> Signal:
    """E1 with that spectrum for pilot and data. Its chip rate is where the main lobes would end."""
    try:
        frequencies_hz, densities = (
            _read(Path(spectrum)) if isinstance(spectrum, str | os.PathLike) else spectrum
        )
        frequency_hz, density = _checked(frequencies_hz, densities)
    except (TypeError, ValueError) as error:
        raise UsageError(
            f"The spectrum cannot be used: {error}. Give two arrays, or a CSV file with the columns "
            "frequency_hz, counted from the carrier, and density or density_db. Part the columns with "
            "commas, and write decimal points."
        ) from None
    power, order = density * np.gradient(frequency_hz), np.argsort(np.abs(frequency_hz))
    reach_hz = np.interp(_MAIN_LOBES_SHARE, power[order].cumsum() / power.sum(), np.abs(frequency_hz[order]))
    chips = max(round(reach_hz * E1.symbol_s), 1)
    rate_hz, plain_chip = chips / E1.symbol_s, L1CA.components[0].subcarriers
    table = {"frequency_per_chip": frequency_hz / rate_hz, "density": density * rate_hz / power.sum()}
    parts = tuple(_Tabled(c.is_pilot, c.amplitude, c.code, plain_chip, **table) for c in E1.components)
    return replace(
        E1, name="spectrum", chip_rate_hz=rate_hz, code_chips=chips, components=parts, message_of=E1
    )


def _read(path: Path) -> tuple[Floats, Floats]:
    text = decode_text(read_limited(path, _MAX_FILE_BYTES, ValueError("its file is over 64 MB")))
    table = parse_csv(text.splitlines(), ["frequency_hz"], numbers=("frequency_hz", "density", "density_db"))
    if ("density" in table) == ("density_db" in table):
        raise ValueError("it needs one column of densities")
    return table["frequency_hz"], table["density"] if "density" in table else 10 ** (table["density_db"] / 10)


def _checked(frequencies_hz: ArrayLike, densities: ArrayLike) -> tuple[Floats, Floats]:
    """In rising order, and mirrored if only the upper side is given."""
    frequency_hz, density = (np.asarray(values) for values in (frequencies_hz, densities))
    if frequency_hz.ndim != 1 or frequency_hz.shape != density.shape or len(density) < 2:
        raise ValueError("it needs two or more frequencies, and a density for each")
    if not (np.isfinite([frequency_hz, density]).all() and np.isrealobj([frequency_hz, density])):
        raise ValueError("a value is missing, infinite or complex")
    if density.min() < 0 or not density.any():
        raise ValueError("a power density cannot be negative, or 0 everywhere")
    if not _REACH_HZ[0] <= (reach_hz := np.abs(frequency_hz).max()) <= _REACH_HZ[1]:
        raise ValueError(f"it reaches {reach_hz:g} Hz from the carrier, and not 100 kHz to 1 GHz")
    if frequency_hz.min() >= 0:
        frequency_hz, density = np.append(-frequency_hz, frequency_hz), np.tile(density, 2)
    order = np.argsort(frequency_hz, kind="stable")
    return frequency_hz[order].astype(float), density[order].astype(float)
