"""How a signal correlates with its replica behind a given passband."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import takewhile

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.signals.model import Component, Signal
from gnssrx.signals.passband import Passband

PILOT, DATA = 0, 1
_NEGLIGIBLE_SHARE = 0.005  # a component with less of the received power (0.02 dB) gets no replica
_MAIN_SHARE = 0.8  # of the pilot's power, which the main components must hold
_LAGS_PER_CYCLE = 100  # of the subcarrier, in the tabulated correlation
_REACH_CHIPS = 1.5  # a correlation ends at one chip, and the filter rings a little longer
_LOWEST_SIDE_PEAK = 0.3  # of the main one; no loop holds on to less


@dataclass(frozen=True, slots=True, eq=False)
class Response:
    """Constants of the correlation record. Arrays of two are for the pilot and the data.

    With noise of unit variance, a total Es/N0 of a² and a delay error of e metres, a prompt is
    a sqrt(share), and its slope is the prompt times curvature times e.
    """

    signal: Signal
    passband: Passband
    components: tuple[Component, ...]  # those that pass the filter, each with the phase that its replica sees
    share: Floats
    curvature_per_m2: Floats
    slope_noise_per_m2: Floats
    rms_bandwidth_hz: Floats  # for a perfectly matched receiver: this one sets the bound
    noise_counts2_hz: Floats  # the noise density, weighted by the replica's spectrum
    main_components: int  # this many, from the first, hold nearly all of the pilot, or of data without one
    lag_chips: Floats
    correlation: Floats  # of the main components, at those lags
    side_peaks_chips: Floats  # on the late side, the nearest first; the early side mirrors it
    side_peak_ratios: Floats  # the correlation there; their signs alternate

    @property
    def side_peak_chips(self) -> float:
        """The delay of the nearest side peak; 0 if there is none."""
        return float(self.side_peaks_chips[:1].sum())

    @property
    def side_peak_ratio(self) -> float:
        return float(self.side_peak_ratios[:1].sum())


def role(component: Component) -> int:
    return PILOT if component.is_pilot else DATA


def _side_peaks(correlation: Floats) -> list[int]:
    """The top of each lobe after the main one, for as long as they are high enough to matter."""
    lobes = np.split(np.arange(len(correlation)), np.flatnonzero(np.diff(correlation > 0)) + 1)
    tops = [int(lobe[np.abs(correlation[lobe]).argmax()]) for lobe in lobes[1:]]
    return list(takewhile(lambda top: abs(correlation[top]) > _LOWEST_SIDE_PEAK, tops))


def _as_received(kept: Component, dropped: list[Component], frequency: Floats, filters: Floats) -> Component:
    """The component, with the phase shift from dropped weak components on the same code.

    A narrow band makes B1C's two pilots alike. They are in quadrature, so the weak one adds 0.02 rad.
    """
    alike = [kept, *(other for other in dropped if other.code is kept.code)]
    if len(alike) == 1:
        return kept
    chips = [sum(part.weight * part.spectrum(frequency) for part in c.subcarriers) for c in alike]
    seen = (np.array(chips) * np.conj(chips[0])).real @ filters @ [c.amplitude for c in alike]
    return replace(kept, amplitude=complex(abs(kept.amplitude) * seen / abs(seen)))


@lru_cache(maxsize=16)
def response_of(signal: Signal, passband: Passband) -> Response:
    offset_hz = np.arange(2.5e3, passband.edge_hz, 5e3)
    frequency = offset_hz / signal.chip_rate_hz
    gain, noise, weight = (
        np.interp(offset_hz, passband.offset_hz, values)
        for values in (passband.signal_gain, passband.relative_noise, passband.replica_gain)
    )
    step = 2 * (frequency[1] - frequency[0])
    spectra = [abs(c.amplitude) ** 2 * c.power_spectrum(frequency) * step for c in signal.components]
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
    square_per_m2 = (2 * np.pi * frequency / signal.chip_m) ** 2
    cross, prompt_noise, ideal = power * weight * gain, power * weight**2 * noise, power * gain**2 / noise
    snr = present * cross.sum(axis=1) ** 2 / prompt_noise.sum(axis=1)

    main_role = [i for i in kept if role(signal.components[i]) == role(signal.components[kept[0]])]
    main = 1 + int(np.argmax(np.cumsum(passed[main_role]) > _MAIN_SHARE * passed[main_role].sum()))
    cycles = max(math.ceil(signal.components[kept[0]].subcarriers[0].cycles_per_chip), 1)
    lag_chips = np.linspace(0, _REACH_CHIPS, round(_REACH_CHIPS * _LAGS_PER_CYCLE * cycles) + 1)
    shape = sum(spectra[i] for i in kept[:main]) * weight * gain
    correlation = np.cos(2 * np.pi * np.outer(lag_chips, frequency)) @ shape / shape.sum()
    side_peaks = _side_peaks(correlation)
    dropped = [component for i, component in enumerate(signal.components) if i not in kept]
    return Response(
        signal=signal,
        passband=passband,
        components=tuple(_as_received(signal.components[i], dropped, frequency, weight * gain) for i in kept),
        share=snr / snr.sum(),
        curvature_per_m2=cross @ square_per_m2 / cross.sum(axis=1),
        slope_noise_per_m2=prompt_noise @ square_per_m2 / prompt_noise.sum(axis=1),
        rms_bandwidth_hz=np.sqrt(ideal @ square_per_m2 / ideal.sum(axis=1))
        * SPEED_OF_LIGHT_M_S
        / (2 * np.pi),
        noise_counts2_hz=passband.noise_counts2_hz * prompt_noise.sum(axis=1),
        main_components=main,
        lag_chips=lag_chips,
        correlation=correlation,
        side_peaks_chips=lag_chips[side_peaks],
        side_peak_ratios=correlation[side_peaks],
    )
