"""How a signal correlates with its replica behind a given passband."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gnssrx.arrays import Complexes, Floats
from gnssrx.constants import CHIP_M, CHIP_RATE_HZ, SPEED_OF_LIGHT_M_S
from gnssrx.signals.model import Component, Signal
from gnssrx.signals.passband import Passband

PILOT, DATA = 0, 1
_NEGLIGIBLE_SHARE = 0.005


@dataclass(frozen=True, slots=True, eq=False)
class Response:
    """Constants of the correlation record. Arrays of two are for the pilot and the data.

    With noise of unit variance, a total Es/N0 of a² and a delay error of e metres, a prompt is
    a sqrt(share), and its slope is the prompt times curvature times e.
    """

    signal: Signal
    passband: Passband
    components: tuple[Component, ...]  # those that pass the filter
    share: Floats
    curvature_per_m2: Floats
    slope_noise_per_m2: Floats
    rms_bandwidth_hz: Floats  # for a perfectly matched receiver: this one sets the bound
    noise_counts2_hz: Floats  # the noise density, weighted by the replica's spectrum
    lag_chips: Floats
    correlation: Floats  # of the first component, at those lags
    side_peak_chips: float  # 0 where there is none
    side_peak_ratio: float


def role(component: Component) -> int:
    return PILOT if component.is_pilot else DATA


def chip_spectrum(cycles_per_chip: int, frequency_per_chip: Floats) -> Complexes:
    """The Fourier transform of one chip of a sine-phased subcarrier that starts at time 0."""
    pieces = max(2 * cycles_per_chip, 1)
    frequency = frequency_per_chip / pieces
    step = -np.exp(-2j * np.pi * frequency)
    return np.polyval(np.ones(pieces), step) * np.sinc(frequency) * np.exp(-1j * np.pi * frequency) / pieces


def _power_spectrum(component: Component, frequency_per_chip: Floats) -> Floats:
    """Per unit of frequency, for a random code."""
    chips = sum(
        np.outer(
            np.multiply(sub.chip_pattern, sub.weight), chip_spectrum(sub.cycles_per_chip, frequency_per_chip)
        )
        for sub in component.subcarriers
    )
    return np.mean(np.abs(chips) ** 2, axis=0)


@lru_cache(maxsize=16)
def response_of(signal: Signal, passband: Passband) -> Response:
    offset_hz = np.arange(2.5e3, passband.edge_hz, 5e3)
    frequency = offset_hz / CHIP_RATE_HZ
    gain, noise, weight = (
        np.interp(offset_hz, passband.offset_hz, values)
        for values in (passband.signal_gain, passband.relative_noise, passband.replica_gain)
    )
    step = 2 * (frequency[1] - frequency[0])
    spectra = [abs(c.amplitude) ** 2 * _power_spectrum(c, frequency) * step for c in signal.components]
    passed = np.array(spectra) @ gain**2
    kept = np.flatnonzero(passed > _NEGLIGIBLE_SHARE * passed.sum())

    # A signal without a pilot keeps the data's spectrum in that place, with a share of zero.
    present = np.array([any(role(signal.components[i]) == r for i in kept) for r in (PILOT, DATA)])
    power = np.array(
        [
            sum(spectra[i] for i in kept if role(signal.components[i]) == r or not present[r])
            for r in (PILOT, DATA)
        ]
    )
    square_per_m2 = (2 * np.pi * frequency / CHIP_M) ** 2
    cross, prompt_noise, ideal = power * weight * gain, power * weight**2 * noise, power * gain**2 / noise
    snr = present * cross.sum(axis=1) ** 2 / prompt_noise.sum(axis=1)

    lag_chips = np.linspace(0, 1.5, 151)
    shape = spectra[kept[0]] * weight * gain
    correlation = np.cos(2 * np.pi * np.outer(lag_chips, frequency)) @ shape / shape.sum()
    trough = int(correlation.argmin())
    has_side_peak = correlation[trough] < -0.3
    return Response(
        signal=signal,
        passband=passband,
        components=tuple(signal.components[i] for i in kept),
        share=snr / snr.sum(),
        curvature_per_m2=cross @ square_per_m2 / cross.sum(axis=1),
        slope_noise_per_m2=prompt_noise @ square_per_m2 / prompt_noise.sum(axis=1),
        rms_bandwidth_hz=np.sqrt(ideal @ square_per_m2 / ideal.sum(axis=1))
        * SPEED_OF_LIGHT_M_S
        / (2 * np.pi),
        noise_counts2_hz=passband.noise_counts2_hz * prompt_noise.sum(axis=1),
        lag_chips=lag_chips,
        correlation=correlation,
        side_peak_chips=float(lag_chips[trough]) if has_side_peak else 0.0,
        side_peak_ratio=float(correlation[trough]) if has_side_peak else 0.0,
    )
