"""Tells a weak satellite from the mark that strong ones leave on its code.

Unlike noise, a cross-correlation does not average away. Its power in a cell is about exponential, with a mean
of the strong signal's own over the length of the code, so the worst cell has some ten times that.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from gnssrx.acquisition.detection import Detection
from gnssrx.signals import Signal

# That factor of ten, shared out: the strongest signal counts in its own worst cell, and all count twice over.
_STRONGEST_WEIGHT, _EACH_WEIGHT = 8.0, 2.0
_LINES_FACTOR = 2.0  # a short code's few spectral lines meet a long code's more unevenly than noise would
# The narrowest front end, on each side of the carrier. The narrower the filter, the more alike all spectra.
_NARROWEST_CHIP_RATES = 1.2


@lru_cache(maxsize=128)
def spectral_overlap(wanted: Signal, other: Signal) -> float:
    """The spectral separation coefficient of the two, over that of the wanted signal with itself."""
    if (wanted.sent_in_place_of or wanted) is (other.sent_in_place_of or other):  # one family of codes
        return 1.0
    offset_hz = np.linspace(0, _NARROWEST_CHIP_RATES * wanted.chip_rate_hz, 64)
    own, others = (s.components[0].power_spectrum(offset_hz / s.chip_rate_hz) for s in (wanted, other))
    return float(own @ others / others.sum() / (own @ own / own.sum()))


def ceiling_hz(signal: Signal, others: Sequence[Detection]) -> float:
    """The highest C/N0 that cross-correlation with `others` can show on the signal."""
    rivals = [
        (other.signal, 10 ** (other.cn0_dbhz / 10))
        for other in others
        if other.signal.carrier_hz == signal.carrier_hz
    ]
    # Where satellites make up the noise, as in a capture that has none, the replica's filter takes on their
    # spectrum, and every signal overlaps them fully.
    least = _LINES_FACTOR * min(sum(cn0_hz / rival.chip_rate_hz for rival, cn0_hz in rivals), 1) ** 2
    leaks_hz = [
        hz * max(spectral_overlap(signal, rival), least * (rival is not signal)) for rival, hz in rivals
    ]
    worst_hz = _STRONGEST_WEIGHT * max(leaks_hz, default=0) + _EACH_WEIGHT * sum(leaks_hz)
    return worst_hz / signal.code_chips


def without_cross_correlations(
    found: Sequence[Detection], known: Sequence[Detection] = ()
) -> list[Detection]:
    """The detections in `found` that are too strong to be cross-correlations of the others, or of `known`."""
    every = {detection.channel: detection for detection in (*found, *known)}

    def stands_out(detection: Detection) -> bool:
        others = [other for channel, other in every.items() if channel != detection.channel]
        return detection.certain_cn0_hz > ceiling_hz(detection.signal, others)

    return list(filter(stands_out, found))
