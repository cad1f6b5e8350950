"""Prompts arrive a fifth of a second at a time. Played at their own pace, the constellation flows."""

import math

from gnssrx.plots.live.scene import Detail

_FRAME_S = 0.1
_MOST_BEHIND_S = 0.4


class Playhead:
    def __init__(self) -> None:
        self._capture_s = self._moved_at_s = -math.inf

    def advance(self, detail: Detail, now_s: float) -> None:
        """`now_s` is by the wall clock."""
        if now_s >= self._moved_at_s + _FRAME_S:
            played_s = self._capture_s + min(now_s - self._moved_at_s, _MOST_BEHIND_S)
            self._capture_s = min(max(played_s, detail.end_s - _MOST_BEHIND_S), detail.end_s)
            self._moved_at_s = now_s

    def symbols_due(self, detail: Detail) -> int:
        """How many of the detail's prompts to show."""
        behind_s = min(max(detail.end_s - self._capture_s, 0), _MOST_BEHIND_S)
        return max(len(detail.data) - round(behind_s / detail.symbol_s), 1)
