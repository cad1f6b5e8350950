"""How much the front end's phase delays each signal, so that all of them can be made to agree."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.multipath.pulse import FrontEnd, TapModel
from gnssrx.signals import SIGNALS, Satellite
from gnssrx.signals.response import Response
from gnssrx.smoothing.track_estimate import TrackEstimate
from gnssrx.tracking.record import Track

_SURE_SIGMAS = 3.0


@dataclass(frozen=True, slots=True)
class FilterDelays:
    """Against the first signal's. A signal whose delay is lost in its sigma has none."""

    by_signal_m: dict[str, float]
    by_track_m: dict[Track, float]


def filter_delays(front_end: FrontEnd, estimates: Sequence[TrackEstimate]) -> FilterDelays:
    """A filter delays some frequencies more than others, and BOC has its power elsewhere than BPSK."""

    @cache
    def peak(response: Response, satellite: Satellite, doppler_khz: int) -> Floats:
        model = TapModel(response, satellite, np.zeros(1), 1e3 * doppler_khz)
        return np.append(*model.pulse(front_end).peak())

    peaks: dict[str, dict[Track, Floats]] = {}
    for track in (estimate.track for estimate in estimates):
        doppler_hz = track.record[len(track.record) // 2 : len(track.record) // 2 + 1]["replica_doppler_hz"][
            0
        ]
        peaks.setdefault(track.signal.name, {})[track] = peak(
            track.response, track.satellite, round(doppler_hz / 1e3)
        )
    means = {name: np.mean([*by_track.values()], axis=0) for name, by_track in peaks.items()}
    first = means[next(name for name in (*SIGNALS, *means) if name in means)]
    delays = FilterDelays({}, {})
    for name, by_track in peaks.items():
        delay_m, gradient = float(means[name][0] - first[0]), means[name][1:] - first[1:]
        is_sure = delay_m**2 > _SURE_SIGMAS**2 * (gradient @ front_end.covariance @ gradient)
        delays.by_signal_m[name] = delay_m * bool(is_sure)
        against_m = (first if is_sure else means[name])[0]
        delays.by_track_m.update({track: float(values[0] - against_m) for track, values in by_track.items()})
    return delays
