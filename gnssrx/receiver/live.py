"""What the receiver can show of itself while it runs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from gnssrx.arrays import Array, Complexes, Floats, Table
from gnssrx.receiver.measurements import Outcome
from gnssrx.results.folder import Results
from gnssrx.smoothing.tables import CARRIER, DELAY
from gnssrx.tracking.bank import ChannelBank
from gnssrx.tracking.channel import TrackingChannel

LAGS_CHIPS = np.linspace(-1.5, 1.5, 37)
_RECENT_SYMBOLS = 200
_HISTORY_S, _HISTORY_POINTS = 30.0, 150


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


def channel_statuses(tracker: ChannelBank, latest: Outcome | None) -> list[ChannelStatus]:
    in_order = sorted(
        tracker.channels, key=lambda channel: (channel.track.satellite, channel.track.signal.name)
    )
    return [_describe(channel, tracker, latest) for channel in in_order if len(channel.track.record)]


def _describe(channel: TrackingChannel, tracker: ChannelBank, latest: Outcome | None) -> ChannelStatus:
    track, now = channel.track, channel.as_detection()
    close_up = partial(_close_up, channel, tracker, latest)
    return ChannelStatus(str(track.satellite), track.signal.name, now.cn0_dbhz, now.doppler_hz, close_up)


def _close_up(channel: TrackingChannel, tracker: ChannelBank, latest: Outcome | None) -> CloseUp:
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
        correlation=channel.correlation(tracker.baseband, LAGS_CHIPS),
        expected_correlation=np.interp(
            np.abs(LAGS_CHIPS), track.response.lag_chips, track.response.correlation
        ),
        carrier=carrier,
        delay=delay,
        error_to_bound=error_to_bound,
    )
