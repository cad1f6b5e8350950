"""What is wrong with the input now. Each fault is told within seconds, and withdrawn when it has passed."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass

from gnssrx.capture.baseband import Baseband
from gnssrx.capture.history import History
from gnssrx.capture.live.stream_source import StreamSource
from gnssrx.errors import Notice
from gnssrx.receiver.capture_check import CaptureCheck, check_values, likely_causes, misreading, tone_notices

_FIRST_LOOK_S = 0.4  # a radio takes a few tenths of a second to settle
_STREAM_EVERY_S, _FILE_EVERY_S = 1.0, 2.0
_LOOK_SAMPLES, _INTERFERENCE_S = 1 << 12, 0.25
_PASSED_AFTER_S = 2.5
_EMPTY_SKY_S = 3.0
_OF_THE_VALUES = ("clipping", "low_gain", "dead_channel", "missing_samples")
_ALL_LOST = Notice("no_satellite", "Every satellite has been lost. Check the antenna's view and its cable.")


@dataclass(frozen=True, slots=True)
class Condition:
    capture_s: float
    lag_s: float | None  # behind a radio
    check: CaptureCheck  # of the latest few milliseconds
    notices: tuple[Notice, ...]  # all that hold now


class Monitor:
    """Its looks are due at times of the capture, so that what it finds does not depend on who listens."""

    def __init__(
        self, history: History, first: CaptureCheck, threads: Executor,
        progress: Callable[[str, float | None], None], tell: Callable[[Condition], None],
    ) -> None:  # fmt: skip
        self._history, self._threads, self._progress, self._tell = history, threads, progress, tell
        self._check, self._now_s, self._due_s = first, 0.0, _FIRST_LOOK_S
        self._standing = {notice.code: notice for notice in first.notices if notice.code == "format"}
        self._passing: dict[str, tuple[Notice, float]] = {}  # with when each was last seen
        self._lasted: dict[str, Notice] = {}
        self._baseband: Baseband | None = None
        self._had_satellites_s: float | None = None
        self._fruitless_searches = 0

    @property
    def lasting_notices(self) -> list[Notice]:
        """Faults of a stream's values that were seen twice. A file is checked all over at once."""
        return [] if self._history.source.seekable else list(self._lasted.values())

    def reach(self, time_s: float) -> None:
        """Make the looks that are due by then. For a stream this waits for their samples."""
        rate_hz = self._history.source.info.sample_rate_hz
        every_s = _FILE_EVERY_S if self._history.source.seekable else _STREAM_EVERY_S
        while self._due_s <= time_s:
            start = max(round(self._due_s * rate_hz) - _LOOK_SAMPLES, self._history.earliest)
            values = self._history.read(start, _LOOK_SAMPLES)[1]
            if len(values) < _LOOK_SAMPLES:
                return
            self._now_s, self._due_s = self._due_s, self._due_s + every_s
            self._check = check_values(values, self._history.source.info, doubt_format=False)
            self._judge([] if "format" in self._standing else [*self._check.notices, *self._interference()])

    def searched_in_vain(self, baseband: Baseband, at_s: float) -> None:
        """A file's description is doubted once every search has failed. A stream may never end."""
        self._baseband, info = baseband, self._history.source.info
        self._fruitless_searches += 1
        if self._fruitless_searches == 1:
            self.stand(Notice("no_satellite", f"No satellite has been found yet. {likely_causes(info, 0.0)}"))
        is_in_doubt = self._fruitless_searches == 2 and not self._history.source.seekable
        if is_in_doubt and (cause := misreading(self._history, at_s, self._threads, self._progress)):
            self.stand(Notice("rate", cause))

    def track(self, baseband: Baseband, now_s: float, has_satellites: bool) -> None:
        self._baseband = baseband
        if has_satellites:
            self._had_satellites_s = now_s
            self.withdraw("no_satellite", "rate")
        elif self._had_satellites_s is not None and now_s > self._had_satellites_s + _EMPTY_SKY_S:
            self.stand(_ALL_LOST)
        self.reach(now_s)

    def stand(self, notice: Notice) -> None:
        """It holds until it is withdrawn."""
        if self._standing.get(notice.code) != notice:
            self._standing[notice.code] = notice
            self._announce()

    def withdraw(self, *codes: str) -> None:
        if [self._standing.pop(code) for code in codes if code in self._standing]:
            self._announce()

    def _interference(self) -> list[Notice]:
        if self._baseband is None:
            return []
        tones, jamming = self._baseband.interference_before(self._now_s, _INTERFERENCE_S)
        return tone_notices(tones, self._history.source.info) + ([jamming] if jamming else [])

    def _judge(self, seen: list[Notice]) -> None:
        for notice in seen:
            if notice.code in self._passing and notice.code in _OF_THE_VALUES:
                message = f"At {self._now_s:.0f} s: {notice.message}"
                self._lasted.setdefault(notice.code, Notice(notice.code, message))
            # The first words stay, so that a wavering figure is no news.
            self._passing[notice.code] = self._passing.get(notice.code, (notice, 0))[0], self._now_s
        self._passing = {
            code: one for code, one in self._passing.items() if one[1] > self._now_s - _PASSED_AFTER_S
        }
        self._announce()

    def _announce(self) -> None:
        source = self._history.source
        lag_s = source.pace().lag_s if isinstance(source, StreamSource) else None
        notices = *(notice for notice, _ in self._passing.values()), *self._standing.values()
        self._tell(Condition(self._now_s, lag_s, self._check, notices))
