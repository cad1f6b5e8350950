"""The satellites above the horizon, as the vector loop needs them."""

from collections.abc import Callable, Sequence

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.gps_time import GpsTime
from gnssrx.models.atmosphere import troposphere_delay_m
from gnssrx.models.geometry import sky
from gnssrx.models.prediction import predict, trace_signals
from gnssrx.models.selection import select_all
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.signals import Satellite, Signal
from gnssrx.vector.geometry import Seed

_MASK_DEG = 2.0
_CODES_REPEAT_S = 18  # every secondary code starts again after that, and so does a week


def symbol_0(time: GpsTime) -> GpsTime:
    """An instant a little earlier at which every code and symbol started."""
    return GpsTime(time.week, _CODES_REPEAT_S * (time.tow_s // _CODES_REPEAT_S)) + -2.0 * _CODES_REPEAT_S


class OrbitSky:
    """The channels are those in view at the seed, on the first signal's carrier, that `is_wanted` accepts."""

    def __init__(
        self,
        navigation: NavigationData,
        signals: Sequence[Signal],
        origin: GpsTime,
        seed: Seed,
        is_wanted: Callable[[Satellite, Signal], bool] = lambda satellite, signal: True,
    ) -> None:
        self.origin, time = origin, origin + seed.time_s
        usable = select_all(navigation, time)
        signals = [signal for signal in signals if signal.carrier_hz == signals[0].carrier_hz]
        predictions = [
            one
            for one in predict(navigation, signals, time, seed.position_m, mask_deg=_MASK_DEG)
            if one.satellite in usable and is_wanted(one.satellite, one.signal)
        ]
        self.channels = [(one.satellite, one.signal) for one in predictions]
        self._ephemerides = [usable[one.satellite] for one in predictions]
        self._steady_m: Floats | float = 0.0  # the ionosphere and group delay, whose change the loop absorbs
        if predictions:
            self._steady_m = [one.pseudorange_m for one in predictions] - self(seed.time_s, seed.position_m)[
                0
            ]

    def __call__(self, time_s: float, position_m: Floats) -> tuple[Floats, Floats, Floats]:
        lines, state = trace_signals(self._ephemerides, self.origin + time_s, position_m)
        seen = sky(position_m[None], lines.direction)
        delay_m = troposphere_delay_m(seen.latitude_rad, seen.height_m, seen.elevation_rad, "standard")
        range_m = (lines.range_m + delay_m)[0] - SPEED_OF_LIGHT_M_S * state.clock_s + self._steady_m
        rate_m_s = lines.range_rate_m_s[0] - SPEED_OF_LIGHT_M_S * state.clock_drift_s_s
        return range_m, rate_m_s, np.ascontiguousarray(lines.direction[0])
