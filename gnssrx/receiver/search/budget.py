"""How long the blind search for each missing satellite may dwell: deeper and deeper, at a fixed cost."""

import math

from gnssrx.acquisition.dwell import deep_dwell_s
from gnssrx.receiver.search.cold_start import ROUND_S
from gnssrx.signals import Channel

_EARNING_S = 60.0  # of the capture, for one deep search of a channel: about a sixth of a run's work
_MOST_SAVED = 2  # deep searches that are made as one. That reaches 28 dB-Hz, and a loop needs 24
# How fast a channel earns. A dear signal's long code finds 32 dB-Hz in the cold start already.
CHEAP_PACE, DEAR_PACE = 1.0, 0.5
UNLIKELY_PACE = 0.1  # no satellite of its system is seen to send the signal, so the recording may lack it


class SearchBudget:
    """A cheap channel's first deep search is made in advance. Any other is saved up for, and is longer."""

    def __init__(self, first_deep_s: float, brief_dwell_s: float) -> None:
        self._first_deep_s, self._brief_dwell_s = first_deep_s, brief_dwell_s
        self._searched_s: dict[Channel, float] = {}
        self._deep_s: dict[Channel, float] = {}

    def spend(self, channel: Channel, at_s: float, pace: float, is_urgent: bool, is_last: bool) -> float:
        """The dwell for that channel in this round, or 0 if the channel must wait."""
        saved = min(math.floor((at_s - self._deep_s.get(channel, 0.0)) * pace / _EARNING_S), _MOST_SAVED)
        is_cheap, waited_s = pace == CHEAP_PACE, at_s - self._searched_s.get(channel, 0.0)
        is_first = is_cheap and channel not in self._deep_s and at_s >= self._first_deep_s
        if is_first or saved >= (1 if is_last else _MOST_SAVED):
            self._searched_s[channel] = self._deep_s[channel] = at_s
            return max(saved, 1) * deep_dwell_s(channel.signal)
        if is_cheap or is_urgent or is_last or waited_s * pace >= ROUND_S:
            self._searched_s[channel] = at_s
            return self._brief_dwell_s
        return 0.0
