"""A GPS time that is known only up to whole periods: of a code, of a message, or of the week."""

import math
from dataclasses import dataclass, replace
from typing import Self

from gnssrx.gps_time import WEEK_S, GpsTime

WEEK_MS = 1000 * WEEK_S  # every code period and message period divides the week
UNAMBIGUOUS_MS = 2**20 * WEEK_MS  # the modulus of a full date: 20,000 years, a multiple of every other


@dataclass(frozen=True, slots=True)
class Modular:
    """The time `whole_ms` + `rest_s` since the GPS epoch, plus any whole number of `modulus_ms`.

    The milliseconds are an integer, because one float would resolve only 70 m of range. A code phase has a
    modulus of 1 ms and a tiny sigma. A user's hint has no ambiguity and a sigma of seconds.
    """

    whole_ms: int
    modulus_ms: int = UNAMBIGUOUS_MS
    sigma_s: float = 0.0
    rest_s: float = 0.0

    @classmethod
    def from_gps_time(cls, time: GpsTime, sigma_s: float = 0.0) -> Self:
        return cls(time.week * WEEK_MS, sigma_s=sigma_s) + time.tow_s

    @property
    def gps_time(self) -> GpsTime:
        """The value as a week and seconds. Only the part within the modulus has a meaning."""
        week, tow_ms = divmod(self.whole_ms, WEEK_MS)
        return GpsTime(week, tow_ms / 1000) + self.rest_s

    @property
    def is_unambiguous(self) -> bool:
        return self.modulus_ms == UNAMBIGUOUS_MS

    def __add__(self, seconds: float) -> Self:
        step_ms = round(1000 * (self.rest_s + seconds))
        return replace(self, whole_ms=self.whole_ms + step_ms, rest_s=seconds - step_ms / 1000 + self.rest_s)

    def __sub__(self, other: "Modular") -> float:
        """The difference in seconds, taken the short way round the period that both times share."""
        return (self.nearest(other).whole_ms - other.whole_ms) / 1000 + (self.rest_s - other.rest_s)

    def nearest(self, other: "Modular") -> Self:
        """This time, moved by whole periods to lie nearest to `other`. The result has the longer modulus.

        The choice is right if the two times differ by less than half of the period that they share.
        """
        period_ms = math.gcd(self.modulus_ms, other.modulus_ms)
        periods, left_ms = divmod(other.whole_ms - self.whole_ms, period_ms)
        periods += round((left_ms + 1000 * (other.rest_s - self.rest_s)) / period_ms)
        modulus_ms = max(self.modulus_ms, other.modulus_ms)
        return replace(self, whole_ms=self.whole_ms + periods * period_ms, modulus_ms=modulus_ms)
