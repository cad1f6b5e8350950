"""What the user asks of a run, checked before any work is done."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np
import pymap3d

from gnssrx.capture.bands import Band, signals_in
from gnssrx.errors import UsageError
from gnssrx.gps_time import GpsTime
from gnssrx.multipath.stage import check_multipath
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.navigation.rinex.reader import read_navigation_files
from gnssrx.positioning.options import PositioningOptions, check_positioning
from gnssrx.runtime.parallel import available_cores
from gnssrx.signals import Signal, parse_signals
from gnssrx.smoothing.custom import Custom, method_for
from gnssrx.smoothing.ekf_methods import BlockEkf
from gnssrx.smoothing.methods import Method
from gnssrx.spellings import parse_place, parse_time
from gnssrx.timing.timekeeping import Hints
from gnssrx.tracking.custom import Tracker

NavigationFiles = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

_INTERVAL_S = (0.01, 3600.0)
_MAX_THREADS = 256
_MAX_DOPPLER_HZ = 200e3


@dataclass(frozen=True, slots=True)
class Options:
    signals: tuple[Signal, ...]
    interval_s: float | None
    navigation: NavigationData
    positioning: PositioningOptions
    time: GpsTime | None
    near_deg: tuple[float, float] | None
    max_doppler_hz: float | None
    method: Method
    smooth: bool
    multipath: str
    taps: int | None
    threads: int

    def within(self, band: Band) -> "Options":
        """With only the signals that a capture of that band holds."""
        return replace(self, signals=signals_in(band, self.signals))

    def hints(self, start_utc: datetime | None) -> Hints:
        """`start_utc` is the time in the capture's metadata, which --time overrides."""
        time = self.time or (GpsTime.from_utc(start_utc) if start_utc else None)
        place_m = np.array(pymap3d.geodetic2ecef(*self.near_deg, 0.0)) if self.near_deg else None
        return Hints(time, self.time is not None, place_m)

    @property
    def ionosphere(self) -> str | None:
        return self.positioning.ionosphere


def check_options(
    *,
    signals: str | Iterable[str] | None = None,
    interval: float | None = None,
    nav: NavigationFiles | None = None,
    time: str | datetime | None = None,
    near: str | Sequence[float] | None = None,
    max_doppler: float | None = None,
    tracker: str | type[Tracker] = "ekf",
    smooth: bool = True,
    multipath: str | None = None,
    taps: int | None = None,
    threads: int | None = None,
    **positioning: Any,
) -> Options:
    if interval is not None and not _INTERVAL_S[0] <= interval <= _INTERVAL_S[1]:
        raise UsageError(f"Epochs cannot be {interval} s apart. Give an --interval from 0.01 to 3600.")
    if threads is not None and not 1 <= threads <= _MAX_THREADS:
        raise UsageError(f"Cannot work with {threads} threads. Ask for 1 to {_MAX_THREADS}.")
    if max_doppler is not None and not 0 < max_doppler <= _MAX_DOPPLER_HZ:
        raise UsageError(f"Cannot search {max_doppler} Hz of Doppler. Give a --max-doppler up to 200k.")
    method = method_for(tracker)
    # A baseline or a user's own tracker is to be judged as it is.
    multipath = multipath or ("auto" if isinstance(method, BlockEkf) else "off")
    check_multipath(multipath, taps)
    return Options(
        signals=parse_signals(signals),
        interval_s=interval,
        positioning=check_positioning(**positioning),
        time=None if time is None else _gps_time(time),
        near_deg=None if near is None else parse_place(near)[:2],
        max_doppler_hz=max_doppler,
        method=method,
        smooth=smooth and not isinstance(method, Custom),
        multipath=multipath,
        taps=taps,
        threads=threads or available_cores(),
        navigation=NavigationData() if nav is None else read_navigation_files(nav),
    )


def _gps_time(time: str | datetime) -> GpsTime:
    parsed = GpsTime.from_utc(parse_time(time))
    if parsed.week < 0:
        raise UsageError(f"{time} is before GPS time began in 1980. Give the time of the recording.")
    return parsed
