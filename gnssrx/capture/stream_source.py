"""Samples from a pipe or a connection, which can be read only once and will not wait."""

import threading
from collections import deque
from pathlib import Path
from typing import Protocol

import numpy as np

from gnssrx.arrays import Array
from gnssrx.capture.description import duration_samples, truncation_notice
from gnssrx.capture.sample_formats import Packing
from gnssrx.capture.saving import SampleSaver
from gnssrx.capture.source import CaptureInfo
from gnssrx.errors import Notice

BUFFER_BYTES = 128 << 20
"""How far the receiver may fall behind: 28 s of an RTL-SDR, or 8 s of a HackRF at 8 MS/s."""

RECEIVE_BYTES = 1 << 20
POLL_S = 0.2

_JOINED_BYTES = 1 << 16


class Feed(Protocol):
    """Where the bytes of a stream come from."""

    @property
    def drops_when_late(self) -> bool:
        """Whether the sender is known to lose samples while nobody reads."""

    def receive(self) -> bytes | None:
        """Some bytes; None if none came within about `POLL_S`; empty at the end. May raise OSError."""

    def close(self) -> None: ...


class Backlog:
    """Takes in a feed on a thread of its own, up to a bound, so that the radio need not wait."""

    def __init__(self, feed: Feed, head: bytes = b"") -> None:
        self.failure: OSError | None = None
        self.overflowed = False
        self._feed = feed
        self._blocks = deque([head] if head else [])
        self._held = len(head)
        self._has_ended = self._is_closed = False
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._take_in, name="gnssrx input", daemon=True)
        self._thread.start()

    def take(self, size: int) -> Array:
        """The next bytes as uint8, once they have come; fewer only at the end."""
        parts = []
        with self._changed:
            while size and (self._blocks or not (self._has_ended or self._is_closed)):
                # Nothing is taken until all is there, so that Ctrl-C during the wait loses nothing.
                if self._held < min(size, BUFFER_BYTES) and not self._has_ended:
                    self._changed.wait(POLL_S)  # on Windows, Ctrl-C cannot break a wait without a limit
                    continue
                block = self._blocks.popleft()
                if len(block) > size:
                    self._blocks.appendleft(block[size:])
                parts.append(np.frombuffer(block, np.uint8)[:size])
                size -= len(parts[-1])
                self._held -= len(parts[-1])
                self._changed.notify_all()
        return np.concatenate(parts) if parts else np.empty(0, np.uint8)

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._blocks.clear()
            self._changed.notify_all()
        # Where a pipe cannot be polled, the thread stays in its read and closes the feed when that returns.
        self._thread.join(5 * POLL_S)

    def _take_in(self) -> None:
        try:
            while self._wait_for_room() and (block := self._feed.receive()) != b"":
                if block:
                    self._add(block)
        except OSError as error:
            self.failure = error
        finally:
            with self._changed:
                self._has_ended = True
                self._changed.notify_all()
            self._feed.close()

    def _wait_for_room(self) -> bool:
        with self._changed:
            while self._held >= BUFFER_BYTES and not self._is_closed:
                self.overflowed = self._feed.drops_when_late
                self._changed.wait()
            return not self._is_closed

    def _add(self, block: bytes) -> None:
        with self._changed:
            self._held += len(block)
            # A trickle of tiny blocks would take many times its own size to hold.
            if self._blocks and len(self._blocks[-1]) + len(block) <= _JOINED_BYTES:
                block = self._blocks.pop() + block
            self._blocks.append(block)
            self._changed.notify_all()


class StreamSource:
    """A `Source` that ends with a notice, never an exception, whatever happens to its feed."""

    seekable = False

    def __init__(
        self,
        backlog: Backlog,
        packing: Packing,
        info: CaptureInfo,
        *,
        duration_s: float | None,
        discard_bytes: int = 0,
        save_to: Path | None = None,
        notices: tuple[Notice, ...] = (),
    ) -> None:
        self.info = info
        self._backlog = backlog
        self._packing = packing
        self._notices = notices
        self._to_discard = discard_bytes + info.skipped_samples * packing.frame_bytes
        self._limit = None if duration_s is None else duration_samples(duration_s, info.sample_rate_hz)
        self._position = 0
        self._no_values = packing.decode(np.empty(0, np.uint8))
        self._saver = None if save_to is None else SampleSaver(save_to, info, self._no_values)

    @property
    def notices(self) -> tuple[Notice, ...]:
        if not self._backlog.overflowed:
            return self._notices
        message = (
            f"The receiver fell {BUFFER_BYTES >> 20} MiB behind {self.info.name}, so samples may have been "
            "lost. Track fewer --signals, or record first and process the file."
        )
        return (*self._notices, Notice("overflow", message))

    def read(self, start: int, count: int) -> Array:
        if self._limit is not None:
            count = min(count, self._limit - start)
        if count <= 0:
            return self._no_values
        if start != self._position:
            raise ValueError(f"A stream is read in order: the next sample is {self._position}, not {start}.")
        while self._to_discard and (dropped := len(self._backlog.take(min(self._to_discard, RECEIVE_BYTES)))):
            self._to_discard -= dropped
        stored = self._backlog.take(count * self._packing.frame_bytes)
        spare_bytes = len(stored) % self._packing.frame_bytes
        values = self._packing.decode(stored[: len(stored) - spare_bytes])
        self._position += len(values)
        if len(values) < count:
            self._end(spare_bytes)
        if self._saver:
            self._saver.write(values)
        return values

    def close(self) -> None:
        try:
            if self._saver:
                self._saver.close()
        finally:
            self._backlog.close()

    def _end(self, spare_bytes: int) -> None:
        self._limit = self._position
        failure = self._backlog.failure
        how = "was closed" if failure is None else f"broke off ({failure.strerror or failure})"
        seconds = self._position / self.info.sample_rate_hz
        self._notices += (
            Notice("stream_ended", f"Input from {self.info.name} {how} after {seconds:.2f} s."),
        )
        if spare_bytes:
            self._notices += (truncation_notice(self.info.name, spare_bytes),)
