"""The one pass through the capture, in which the loops and the searches take turns."""

import math
from collections.abc import Sequence

from gnssrx.errors import Notice
from gnssrx.receiver.monitor import Monitor
from gnssrx.receiver.run import Run
from gnssrx.receiver.search.cold_start import ColdStart
from gnssrx.receiver.search.queue import SearchQueue
from gnssrx.runtime.memory import release_free_memory
from gnssrx.runtime.stage import Stage
from gnssrx.tracking.bank import STEP_S, ChannelBank

_INTERRUPTED = Notice("interrupted", "The run was interrupted. The results are for the part before that.")


class Tracking:
    """The channels' loops, and the queue of searches that starts them."""

    def __init__(self, first: ColdStart, run: Run, monitor: Monitor) -> None:
        options, baseband = run.options, first.baseband
        self.bank = ChannelBank(
            baseband, first.knowledge.tuner, run.threads, options.threads, options.method.loop
        )
        self.searches = SearchQueue(first, self.bank, options.signals, run.threads)
        self.was_interrupted = False
        self._first, self._run, self._monitor = first, run, monitor
        self._steps = int(first.start_s / STEP_S)

    def go_through(self, stages: Sequence[Stage]) -> float:
        """Track to the end, and advance the stages after each step. Returns the time that was reached."""
        bank, baseband = self.bank, self.bank.baseband
        if not self._first.coarse:
            return (baseband.end or 0) / baseband.rate_hz
        release_free_memory()
        try:
            while baseband.available(self._steps * bank.step_samples, 1):
                self._step(is_last=False)
                self._monitor.note_tracking(baseband, self._reached_s, bool(bank.channels))
                share = baseband.end and self._reached_s * baseband.rate_hz / baseband.end
                self._run.observer.progress(f"Tracking {len(bank.channels)} channels", share)
                for stage in stages:
                    stage.advance(self._reached_s, is_last=False)
            self._step(is_last=True)
        except KeyboardInterrupt:
            if not self._run.observer.survive_interrupt:
                raise
            self.was_interrupted = True
            self._monitor.keep(_INTERRUPTED)
        finally:
            bank.finish()
        for stage in stages:
            stage.advance(self._reached_s, is_last=True)
        self.free_samples()
        return self._reached_s

    def free_samples(self) -> None:
        self.bank.baseband.forget()
        release_free_memory()

    @property
    def _reached_s(self) -> float:
        baseband = self.bank.baseband
        return min(self._steps * STEP_S, (baseband.end or math.inf) / baseband.rate_hz)

    def _step(self, is_last: bool) -> None:
        """Route 2: a signal that is lost on the way goes back to the searches, and may be tracked again."""
        self._steps += 1
        has_work, stopwatch = True, self._run.stopwatch
        while has_work:
            with stopwatch.stage("tracking"):
                ended = self.bank.advance(self._steps)
            with stopwatch.stage("acquisition"):
                self.searches.add_lost(ended)
                has_work = self.searches.advance(self._reached_s, is_last) or bool(ended)
