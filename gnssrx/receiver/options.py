"""What the user asks of a run, checked before any work is done."""

import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime

from gnssrx.errors import UsageError
from gnssrx.gps_time import GpsTime
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.navigation.rinex_reader import read_navigation
from gnssrx.parallel import available_cores
from gnssrx.positioning.ionosphere import IONOSPHERE_MODELS
from gnssrx.signals import Signal, parse_signals

TRACKERS = ("ekf", "sample", "pll")
_INTERVAL_S = (0.01, 3600.0)
_MAX_THREADS = 256


@dataclass(frozen=True, slots=True)
class Options:
    signals: tuple[Signal, ...]
    interval_s: float | None
    navigation: NavigationData
    ionosphere: str | None
    time: GpsTime | None
    near_deg: tuple[float, float] | None
    tracker: str
    smooth: bool
    threads: int


def check_options(
    *,
    signals: str | Iterable[str] | None = None,
    interval: float | None = None,
    nav: str | os.PathLike[str] | None = None,
    iono: str | None = None,
    time: str | datetime | None = None,
    near: str | Sequence[float] | None = None,
    tracker: str = "ekf",
    smooth: bool = True,
    threads: int | None = None,
) -> Options:
    if interval is not None and not _INTERVAL_S[0] <= interval <= _INTERVAL_S[1]:
        raise UsageError(f"Epochs cannot be {interval} s apart. Give an --interval from 0.01 to 3600.")
    if threads is not None and not 1 <= threads <= _MAX_THREADS:
        raise UsageError(f"Cannot work with {threads} threads. Ask for 1 to {_MAX_THREADS}.")
    for name, value, choices in (
        ("tracker", tracker, TRACKERS),
        ("ionosphere model", iono, IONOSPHERE_MODELS),
    ):
        if value is not None and value not in choices:
            raise UsageError(f"There is no {name} called {value!r}. Choose from {', '.join(choices)}.")
    return Options(
        signals=parse_signals(signals),
        interval_s=interval,
        ionosphere=iono,
        time=None if time is None else _parse_time(time),
        near_deg=None if near is None else _parse_place(near),
        tracker=tracker,
        smooth=smooth,
        threads=threads or available_cores(),
        navigation=NavigationData() if nav is None else read_navigation(nav),
    )


def _parse_time(time: str | datetime) -> GpsTime:
    try:
        utc = (
            datetime.fromisoformat(time.strip().upper().removesuffix("UTC").strip())
            if isinstance(time, str)
            else time
        )
        parsed = GpsTime.from_utc(utc)
    except (ValueError, OverflowError):
        raise UsageError(
            f"{time!r} is not a time. Give it in UTC, as in --time 2021-11-22T12:40:00."
        ) from None
    if parsed.week < 0:
        raise UsageError(f"{time} is before GPS time began in 1980. Give the time of the recording.")
    return parsed


def _parse_place(near: str | Sequence[float]) -> tuple[float, float]:
    try:
        parts = (
            near.replace("\N{MINUS SIGN}", "-").replace(",", " ").split() if isinstance(near, str) else near
        )
        latitude_deg, longitude_deg = map(float, parts)
    except (TypeError, ValueError):
        latitude_deg = longitude_deg = math.nan
    if not (abs(latitude_deg) <= 90 and abs(longitude_deg) <= 360):
        raise UsageError(
            f"{near!r} is not a place. Give latitude, then longitude, in degrees: --near 51.76,-1.26."
        )
    return latitude_deg, longitude_deg
