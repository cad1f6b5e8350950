"""Work that advances through a capture, and the means to schedule, follow and time it."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Protocol

Progress = Callable[[str, float | None], None]
"""Is told the present activity, and the share of it that is done, if that is known."""


class Stage(Protocol):
    def advance(self, until_s: float, is_last: bool) -> None:
        """Do the work that the capture allows up to that time. A file is a stream whose end is known."""


class Every:
    """Becomes due at each whole multiple of a period."""

    def __init__(self, period_s: float) -> None:
        self._period_s, self._periods = period_s, 0

    def is_due(self, now_s: float) -> bool:
        before, self._periods = self._periods, math.floor(round(now_s / self._period_s, 6))
        return self._periods > before


class Stopwatch:
    """Adds up the wall time of each stage."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        started_s = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - started_s

    def rounded(self) -> dict[str, float]:
        return {name: round(seconds, 3) for name, seconds in self.seconds.items()}
