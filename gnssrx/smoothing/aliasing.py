"""Takes out the delay's bias at a sample rate that is a whole multiple of the chip rate.

What the filter passes beyond half the rate folds back into the band. At other rates it lands on other lines
of the code's spectrum, and is noise. At such a rate it lands on the same lines, so the sampled signal's
energy depends on where the samples fall within a chip, and the correlation's peak swings by metres.
Only the code's Doppler averages this out, and a small Doppler takes many seconds.
"""

import math
from functools import lru_cache

import numpy as np

from gnssrx.arrays import Array, Complexes, Floats
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.signals.passband import Passband
from gnssrx.signals.response import Response, role
from gnssrx.tracking.record import Track

_FLAT = 0.8  # noise that is stronger than this at half the rate does not show the filter's skirt
_SKIRT_SHARE = 0.25  # the top part of the band, to which the skirt is fitted
_POINTS = 800  # frequencies in the integral over the band: several across the steepest skirt that is fitted


def without_alias(track: Track, rows: Array, prompt: Complexes, slope_per_m: Complexes) -> Complexes:
    """The rows' slopes, shaped (pilot or data, symbol), less what the alias has added to them."""
    signal = track.signal
    chips = signal.code_chips * signal.codes_per_symbol
    whole_samples = round(track.rate_hz / signal.chip_rate_hz) * chips
    if len(rows) < 2:
        return slope_per_m
    # How far the samples slide along the chips in one symbol.
    slide = float(np.ptp(track.times_s(rows))) * track.rate_hz / (len(rows) - 1) - whole_samples
    if abs(slide) >= 1:
        return slope_per_m
    turn = np.exp(2j * np.pi * (rows["middle_fraction"] - whole_samples % 2 / 2))
    bias_per_m = np.sinc(slide) * np.outer(_alias_slope_per_m(track.response, track.rate_hz), turn).real
    return slope_per_m - bias_per_m.astype(np.float32) * prompt


@lru_cache(maxsize=16)
def _alias_slope_per_m(response: Response, rate_hz: float) -> Complexes:
    """For pilot and data: the replica's slope against the alias, over its prompt against the signal.

    It is for a chip that starts on a sample, and turns once as that start moves on by a sample.
    """
    passband, chip_rate_hz = response.passband, response.signal.chip_rate_hz
    frequency_hz = (np.arange(_POINTS) + 0.5) / _POINTS * rate_hz / 2
    replica_gain = np.interp(frequency_hz, passband.offset_hz, passband.replica_gain)
    replica_gain *= frequency_hz < passband.edge_hz
    gain, alias_gain = _folded_gains(passband, rate_hz, frequency_hz)
    slope, prompt = np.zeros(2, complex), np.zeros(2)
    for component in response.components:
        chip, alias = (
            sum(
                np.outer(np.multiply(part.chip_pattern, part.weight), part.spectrum(at_hz / chip_rate_hz))
                for part in component.subcarriers
            )
            for at_hz in (frequency_hz, frequency_hz - rate_hz)
        )
        replica = abs(component.amplitude) ** 2 * replica_gain * np.conj(chip)
        turn_per_m = 2j * np.pi * frequency_hz / SPEED_OF_LIGHT_M_S
        slope[role(component)] += np.mean(turn_per_m * replica * alias * alias_gain)
        prompt[role(component)] += np.mean(replica * chip * gain).real
    slope /= np.where(prompt > 0, prompt, math.inf)
    return slope


def _folded_gains(passband: Passband, rate_hz: float, frequency_hz: Floats) -> Floats:
    """The filter's gain at `frequency_hz`, and at the frequencies that fold onto them.

    The noise shows only the sum of the two powers. They are told apart by fitting one smooth skirt to it.
    """
    from scipy.special import ndtr

    def gains(edge_hz: Floats, blur_hz: Floats, at_hz: Floats) -> Floats:
        return np.array([ndtr((edge_hz - hz) / blur_hz) for hz in (at_hz, rate_hz - at_hz)])

    if passband.relative_noise[-1] > _FLAT:
        return np.array([np.ones_like(frequency_hz), np.zeros_like(frequency_hz)])
    first = int((1 - _SKIRT_SHARE) * len(passband.offset_hz))
    edges_hz, blurs_hz = (
        grid.reshape(-1, 1) * rate_hz
        for grid in np.meshgrid(np.linspace(0.4, 0.53, 131), np.geomspace(0.003, 0.08, 40))
    )
    noise = (gains(edges_hz, blurs_hz, passband.offset_hz[first - 1 :]) ** 2).sum(axis=0)
    # The Hann window spreads each bin over its neighbours. The last bin has but one, and is left out.
    seen = (noise[:, :-2] + 4 * noise[:, 1:-1] + noise[:, 2:]) / 6
    best = ((seen - passband.relative_noise[first:-1]) ** 2).sum(axis=1).argmin()
    return gains(edges_hz[best], blurs_hz[best], frequency_hz)
