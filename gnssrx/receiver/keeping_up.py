"""Gives up the weakest channels when the machine falls behind a radio, so that no sample has to go."""

import math
import statistics
import time
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from gnssrx.acquisition.detection import Detection
from gnssrx.capture.live.backlog import Pace
from gnssrx.errors import Notice

HURRIED_SOLVE_S = 3  # while samples are waiting, that many epochs are solved at once, at half the cost
_JUDGED_S = 3 * HURRIED_SOLVE_S  # the median of three passes over a search, or a kernel being compiled
_WORRYING_LAG_S = 3.0
_WANTED_LOAD = 0.8
_FEWEST_CHANNELS = 5
_TRY_AGAIN_S = 60


class Governor:
    """Call `to_drop` once for each second of the capture. Its load is the wall time that it took."""

    def __init__(self, pace: Callable[[], Pace], clock: Callable[[], float] = time.monotonic) -> None:
        self.notice: Notice | None = None  # stays once there has been one
        self.is_overloaded = False  # then nothing is to be searched for, or guided
        self.dropped: list[Detection] = []
        self._pace, self._clock = pace, clock
        self._busy_s: float | None = None
        self._loads: deque[float] = deque(maxlen=_TRY_AGAIN_S)

    def should_solve(self, second: int) -> bool:
        return second % HURRIED_SOLVE_S == 0 or not self._pace().is_behind

    def to_drop(self, channels: Sequence[Detection], now_s: float) -> list[Detection]:
        """Those to stop now. The overload ends once there is room for all of them again."""
        lag_s, waited_s, _ = self._pace()
        busy_s, self._busy_s = self._busy_s, self._clock() - waited_s
        if busy_s is not None:
            self._loads.append(self._busy_s - busy_s)
        if lag_s is None or len(self._loads) < _JUDGED_S:
            return []
        load = float(
            np.median(np.reshape(list(self._loads)[-_JUDGED_S:], (-1, HURRIED_SOLVE_S)).mean(axis=1))
        )
        if lag_s < _WORRYING_LAG_S or load <= 1:
            load_with_all = statistics.fmean(self._loads) * (1 + len(self.dropped) / max(len(channels), 1))
            if len(self._loads) == _TRY_AGAIN_S and load_with_all < _WANTED_LOAD:
                self.is_overloaded, self.dropped = False, []
            return []
        kept = max(math.floor(len(channels) * _WANTED_LOAD / load), _FEWEST_CHANNELS)
        weakest = _best_first(channels)[kept:]
        self.dropped += weakest
        self._loads.clear()
        dropped = f" and dropped the weakest {len(self.dropped)} channels" if self.dropped else ""
        self.is_overloaded, self.notice = (
            True,
            Notice(
                "overload",
                f"This machine was {lag_s:.0f} s behind the radio at {now_s:.0f} s, so it stopped searching"
                f"{dropped}. Track fewer --signals, lower the rate, or record first.",
            ),
        )
        return weakest


def _best_first(channels: Sequence[Detection]) -> list[Detection]:
    """By strength. A satellite's second signal adds little to a fix, so those come after all first ones."""
    by_strength = sorted(channels, key=lambda channel: -channel.cn0_dbhz)
    firsts = {channel.satellite: channel for channel in reversed(by_strength)}
    return sorted(by_strength, key=lambda channel: firsts[channel.satellite] is not channel)
