"""Watches the input for faults. Each is told within seconds, and withdrawn when it has passed."""

from dataclasses import dataclass

from gnssrx.capture.baseband import Baseband
from gnssrx.capture.diagnosis import CaptureCheck, check_capture, check_values, tone_notices
from gnssrx.capture.history import History
from gnssrx.capture.live.stream_source import pace_of
from gnssrx.errors import Notice
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.receiver.run import Run
from gnssrx.receiver.silence import likely_causes, misreading

_FIRST_CHECK_S = 0.4  # a radio takes a few tenths of a second to settle
_CHECK_EVERY_S = 1.0  # soon enough for someone who is turning the gain; a file needs half as many
_CHECK_SAMPLES = 1 << 12  # enough to measure the share of clipped values to a percent
_INTERFERENCE_S = _CHECK_EVERY_S / 4
_PASSED_AFTER_S = 2.5 * _CHECK_EVERY_S  # a later check, of a file too, must have missed the fault
_FAULTS_OF_VALUES = ("clipping", "low_gain", "dead_channel", "missing_samples")
_ALL_LOST = Notice("no_satellite", "Every satellite has been lost. Check the antenna's view and its cable.")


@dataclass(frozen=True, slots=True)
class Condition:
    capture_s: float
    lag_s: float | None  # behind a radio
    check: CaptureCheck  # of the latest few milliseconds
    notices: tuple[Notice, ...]  # all that hold now


class Monitor:
    """Checks are due at times of the capture, so that what is found does not depend on who listens."""

    def __init__(self, history: History, run: Run) -> None:
        self.check = self._latest = check_capture(history)
        self._history, self._run = history, run
        self._now_s, self._due_s = 0.0, _FIRST_CHECK_S
        self._kept = {notice.code: notice for notice in self.check.notices}
        self._standing = {code: notice for code, notice in self._kept.items() if code == "format"}
        self._passing: dict[str, tuple[Notice, float]] = {}  # with the time at which each was last seen
        self._baseband: Baseband | None = None
        self._had_satellites_s: float | None = None
        self._fruitless_searches = 0

    @property
    def notices(self) -> list[Notice]:
        """The warnings for the results."""
        return list(self._kept.values())

    def keep(self, notice: Notice) -> None:
        """Put a warning about the whole run first among those for the results."""
        self._kept = {notice.code: notice} | self._kept | {notice.code: notice}

    def stand(self, notice: Notice) -> None:
        """Show a warning until it is withdrawn."""
        if self._standing.get(notice.code) != notice:
            self._standing[notice.code] = notice
            self._announce()

    def withdraw(self, *codes: str) -> None:
        if [self._standing.pop(code) for code in codes if code in self._standing]:
            self._announce()

    def reach(self, time_s: float) -> None:
        """Make the checks that are due by that time. On a stream this waits for their samples."""
        info, every_s = self._history.source.info, _CHECK_EVERY_S * (1 if self._history.forgets else 2)
        while self._due_s <= time_s:
            start = max(round(self._due_s * info.sample_rate_hz) - _CHECK_SAMPLES, self._history.earliest)
            values = self._history.read(start, _CHECK_SAMPLES)[1]
            if len(values) < _CHECK_SAMPLES:
                return
            self._now_s, self._due_s = self._due_s, self._due_s + every_s
            self._latest = check_values(values, info, doubt_format=False)
            self._note([] if "format" in self._standing else [*self._latest.notices, *self._interference()])

    def searched_in_vain(self, baseband: Baseband, at_s: float) -> None:
        """A stream may never end, so its description is questioned after the second failed search."""
        self._baseband, info = baseband, self._history.source.info
        self._fruitless_searches += 1
        if self._fruitless_searches == 1:
            self.stand(Notice("no_satellite", f"No satellite has been found yet. {likely_causes(info, 0.0)}"))
        is_in_doubt = self._fruitless_searches == 2 and self._history.forgets
        if is_in_doubt and (cause := misreading(self._history, at_s, self._run)):
            self.stand(Notice("rate", cause))

    def note_tracking(self, baseband: Baseband, now_s: float, has_satellites: bool) -> None:
        self._baseband = baseband
        if has_satellites:
            self._had_satellites_s = now_s
            self.withdraw("no_satellite", "rate")
        elif self._had_satellites_s is not None and now_s > self._had_satellites_s + SURROUNDINGS.bridge_s:
            self.stand(_ALL_LOST)
        self.reach(now_s)

    def _interference(self) -> list[Notice]:
        if self._baseband is None:
            return []
        tones, jamming = self._baseband.interference_before(self._now_s, _INTERFERENCE_S)
        return tone_notices(tones, self._history.source.info) + ([jamming] if jamming else [])

    def _note(self, seen: list[Notice]) -> None:
        for notice in seen:
            # A stream's first check saw only its start, so a fault that shows twice goes into the results.
            if self._history.forgets and notice.code in self._passing and notice.code in _FAULTS_OF_VALUES:
                message = f"At {self._now_s:.0f} s: {notice.message}"
                self._kept.setdefault(notice.code, Notice(notice.code, message))
            # The first wording stays, so that a wavering figure is no news.
            self._passing[notice.code] = self._passing.get(notice.code, (notice, 0))[0], self._now_s
        since_s = self._now_s - _PASSED_AFTER_S
        self._passing = {code: one for code, one in self._passing.items() if one[1] > since_s}
        self._announce()

    def _announce(self) -> None:
        notices = *(notice for notice, _ in self._passing.values()), *self._standing.values()
        lag_s = pace_of(self._history.source).lag_s
        self._run.observer.warn(Condition(self._now_s, lag_s, self._latest, notices))
