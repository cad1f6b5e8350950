"""What the receiver can show of itself while it runs."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from gnssrx.arrays import Array, Complexes, Floats, Table
from gnssrx.positioning.solution import empty_tables
from gnssrx.receiver.run import Observer
from gnssrx.receiver.solver import Outcome, RunningSolver
from gnssrx.results.folder import Results
from gnssrx.runtime.stage import Every
from gnssrx.smoothing.tables import CARRIER, DELAY
from gnssrx.timing.observables import empty_observables
from gnssrx.tracking.bank import ChannelBank
from gnssrx.tracking.channel import TrackingChannel

LAGS_CHIPS = np.linspace(-1.5, 1.5, 37)
_RECENT_SYMBOLS = 200  # enough points for a scatter plot of the prompts
_HISTORY_S, _HISTORY_POINTS = 30.0, 150  # what the window draws of each channel
_STATUS_EVERY_S = 0.1  # the window cannot draw faster


@dataclass(frozen=True, slots=True)
class CloseUp:
    """Plain values, which may be sent to another process."""

    pilot: Complexes  # the latest prompts, in noise of unit variance; zeros for a signal without a pilot
    data: Complexes
    end_s: float  # the capture time of the last of them
    correlation: Floats  # measured at LAGS_CHIPS from the estimated delay, and 1 there
    expected_correlation: Floats
    # The last half minute, a fixed lag behind. Both are empty until the first running solution.
    carrier: Array
    delay: Array
    error_to_bound: float  # of the delay, from pilot against data; NaN where that is not known


@dataclass(frozen=True, slots=True)
class ChannelStatus:
    sat: str
    signal: str
    cn0_dbhz: float
    doppler_hz: float
    # This correlates samples again, so it is left until it is wanted. Call it before the receiver moves on.
    close_up: Callable[[], CloseUp]


@dataclass(frozen=True, slots=True)
class Status:
    capture_s: float
    duration_s: float | None
    channels: Sequence[ChannelStatus]
    # The epochs that are new since the last status, smoothed with a fixed lag. The final results are better.
    observables: Table
    positions: Table
    leap_seconds: int | None = None  # as broadcast
    # Those epochs with a summary and the navigation data; None unless there has been a new solution.
    results: Callable[[], Results] | None = None


class Display:
    """Gives the observer a status about ten times a second, and slows a replay to real time if asked."""

    def __init__(
        self,
        bank: ChannelBank,
        running: RunningSolver,
        results: Callable[[Outcome], Results],
        observer: Observer,
    ) -> None:
        self._bank, self._running, self._results, self._observer = bank, running, results, observer
        self._shown_until_s: float | None = None
        self._began_at: float | None = None
        self._showing = Every(_STATUS_EVERY_S)

    def advance(self, until_s: float, is_last: bool) -> None:
        latest, watch = self._running.latest, self._observer.watch
        news = latest if latest and latest.end_s != self._shown_until_s else None
        if watch and not is_last and (self._showing.is_due(time.monotonic()) or news):
            watch(self._status(until_s, latest, news))
            self._shown_until_s = latest.end_s if latest else None
        if self._observer.real_time:
            self._began_at = self._began_at or time.monotonic() - until_s
            time.sleep(max(self._began_at + until_s - time.monotonic(), 0))

    def _status(self, now_s: float, latest: Outcome | None, news: Outcome | None) -> Status:
        bank, channels = self._bank, []
        for channel in sorted(bank.channels, key=lambda one: (one.track.satellite, one.track.signal.name)):
            if len(channel.track.record):
                seen, close_up = channel.as_detection(), partial(_close_up, channel, bank, latest)
                names = str(seen.satellite), seen.signal.name
                channels.append(ChannelStatus(*names, seen.cn0_dbhz, seen.doppler_hz, close_up))
        duration_s = bank.baseband.end and bank.baseband.end / bank.baseband.rate_hz
        if news is None:
            return Status(now_s, duration_s, channels, empty_observables(), empty_tables(0)[0])
        tables = news.observables | news.solution.geometry, news.solution.positions
        results = partial(self._results, news)
        return Status(now_s, duration_s, channels, *tables, news.navigation.leap_seconds, results)


def _close_up(channel: TrackingChannel, bank: ChannelBank, latest: Outcome | None) -> CloseUp:
    track = channel.track
    recent = track.record[-_RECENT_SYMBOLS:]
    carrier, delay, error_to_bound = np.empty(0, CARRIER), np.empty(0, DELAY), np.nan
    if latest and (estimate := latest.estimates.get(track)):
        symbols = min(round(_HISTORY_S / track.signal.symbol_s), len(estimate.carrier))
        carrier = estimate.carrier[-symbols :: 1 + symbols // _HISTORY_POINTS].copy()
        delay = estimate.delay[:][estimate.delay["capture_s"] > estimate.delay["capture_s"][-1] - _HISTORY_S]
        error_to_bound = estimate.error_to_bound
    return CloseUp(
        pilot=recent["pilot"].copy(),
        data=recent["data"].copy(),
        end_s=float(track.times_s(recent)[-1]),
        correlation=channel.correlation(bank.baseband, LAGS_CHIPS),
        expected_correlation=np.interp(
            np.abs(LAGS_CHIPS), track.response.lag_chips, track.response.correlation
        ),
        carrier=carrier,
        delay=delay,
        error_to_bound=error_to_bound,
    )
