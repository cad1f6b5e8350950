"""Gives up the weakest channels when the machine falls behind a radio, so that no sample has to go."""

import math
import statistics
import time
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from gnssrx.acquisition.detection import Detection
from gnssrx.capture.live.backlog import Pace
from gnssrx.capture.live.stream_source import pace_of
from gnssrx.capture.source import Source
from gnssrx.errors import Notice
from gnssrx.receiver.monitor import Monitor
from gnssrx.receiver.search.cold_start import FEW_SATELLITES
from gnssrx.receiver.tracking import Tracking
from gnssrx.runtime.stage import Every

_HURRIED_SOLVE_S = 3  # while samples are waiting, this many epochs are solved at once, at half the cost
_JUDGED_S = 3 * _HURRIED_SOLVE_S  # a median of three ignores one search, or one kernel being compiled
_WORRYING_LAG_S = _HURRIED_SOLVE_S  # hurried solving alone can leave the receiver this far behind
_WANTED_LOAD = 0.8  # leaves a fifth of the time for catching up
_TRY_AGAIN_S = 60  # of load that must show room for all channels; less would drop and restart them in turn


class LoadShedder:
    """The load is the wall time that one second of the capture took."""

    def __init__(
        self,
        source: Source,
        tracking: Tracking,
        monitor: Monitor,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.is_overloaded = False  # then there are no searches for new signals, and no vector tracking
        self.dropped: list[Detection] = []
        self._source, self._tracking, self._monitor, self._clock = source, tracking, monitor, clock
        self._busy_s: float | None = None
        self._loads: deque[float] = deque(maxlen=_TRY_AGAIN_S)
        self._second = Every(1.0)

    def should_solve(self, second: int) -> bool:
        return second % _HURRIED_SOLVE_S == 0 or not pace_of(self._source).is_behind

    def advance(self, until_s: float, is_last: bool) -> None:
        bank, pace = self._tracking.bank, pace_of(self._source)
        if is_last or not self._second.is_due(until_s) or not self._is_too_slow(pace):
            return
        channels = [channel.as_detection() for channel in bank.channels]
        kept = max(math.floor(len(channels) * _WANTED_LOAD / self._recent_load()), FEW_SATELLITES)
        weakest = _best_first(channels)[kept:]
        bank.drop(weakest, until_s)
        self.dropped += weakest
        self._loads.clear()
        self._set_overloaded(True)
        dropped = f" and dropped the weakest {len(self.dropped)} channels" if self.dropped else ""
        notice = Notice(
            "overload",
            f"This machine was {pace.lag_s:.0f} s behind the radio at {until_s:.0f} s, so it stopped "
            f"searching{dropped}. Track fewer --signals, lower the rate, or record first.",
        )
        self._monitor.stand(notice)
        self._monitor.keep(notice)

    def _is_too_slow(self, pace: Pace) -> bool:
        """Measures the last second's load. An overload ends once there is room for all channels again."""
        busy_s, self._busy_s = self._busy_s, self._clock() - pace.waited_s
        if busy_s is not None:
            self._loads.append(self._busy_s - busy_s)
        if pace.lag_s is None or len(self._loads) < _JUDGED_S:
            return False
        if pace.lag_s >= _WORRYING_LAG_S and self._recent_load() > 1:
            return True
        growth = 1 + len(self.dropped) / max(len(self._tracking.bank.channels), 1)
        if len(self._loads) == _TRY_AGAIN_S and statistics.fmean(self._loads) * growth < _WANTED_LOAD:
            self.dropped = []
            self._set_overloaded(False)
            self._monitor.withdraw("overload")
        return False

    def _recent_load(self) -> float:
        return float(
            np.median(np.reshape(list(self._loads)[-_JUDGED_S:], (-1, _HURRIED_SOLVE_S)).mean(axis=1))
        )

    def _set_overloaded(self, is_overloaded: bool) -> None:
        self.is_overloaded, self._tracking.searches.seeks_new = is_overloaded, not is_overloaded


def _best_first(channels: Sequence[Detection]) -> list[Detection]:
    """By strength. A satellite's second signal adds little to a fix, so it comes after all first signals."""
    by_strength = sorted(channels, key=lambda channel: -channel.cn0_dbhz)
    firsts = {channel.satellite: channel for channel in reversed(by_strength)}
    return sorted(by_strength, key=lambda channel: firsts[channel.satellite] is not channel)
