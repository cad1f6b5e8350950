"""Live input from standard input or a named pipe: raw samples, or a WAV file as it is being written."""

import contextlib
import io
import os
import select
import sys
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from gnssrx.capture import wav
from gnssrx.capture.description import Flags, describe
from gnssrx.capture.file_names import read_name
from gnssrx.capture.format_guess import likely_format, unknown_format_error
from gnssrx.capture.sample_formats import SampleFormat
from gnssrx.capture.stream_source import POLL_S, RECEIVE_BYTES, Backlog, StreamSource
from gnssrx.errors import CaptureError

_HEAD_BYTES = 1 << 16


class _PipeFeed:
    drops_when_late = False  # a radio's program does, but `cat` does not, and they look the same

    def __init__(self, file: BinaryIO, is_ours: bool) -> None:
        self._file, self._is_ours = file, is_ours
        try:
            self._descriptor: int | None = file.fileno()
        except OSError:
            self._descriptor = None
        if sys.platform == "linux" and self._descriptor is not None:
            import fcntl

            # The usual 64 KiB is 3 ms of a HackRF, less than Python may take to switch threads.
            with contextlib.suppress(OSError):
                fcntl.fcntl(self._descriptor, fcntl.F_SETPIPE_SZ, RECEIVE_BYTES)

    def receive(self) -> bytes | None:
        if self._descriptor is None:
            return self._file.read(RECEIVE_BYTES)
        if sys.platform != "win32" and not select.select([self._descriptor], [], [], POLL_S)[0]:
            return None
        # Not through the file object: a thread blocked in that holds a lock which Python needs to exit.
        return os.read(self._descriptor, RECEIVE_BYTES)

    def close(self) -> None:
        if self._is_ours:
            self._file.close()


def open_pipe(
    path: Path | None, declared: SampleFormat | None, flags: Flags, save_to: Path | None
) -> StreamSource:
    """Open a named pipe, or standard input for None, and wait for its first bytes."""
    if path is None and (sys.stdin is None or sys.stdin.isatty()):
        raise CaptureError(
            "Nothing is piped into standard input. Pass a file, or pipe a radio in: "
            "rtl_sdr -f 1575420000 -s 2400000 -g 40 - | gnssrx run - --format cu8 --rate 2.4e6 -o out"
        )
    name = "standard input" if path is None else path.name
    feed = (
        _PipeFeed(sys.stdin.buffer, False) if path is None else _PipeFeed(path.open("rb", buffering=0), True)
    )
    with contextlib.ExitStack() as on_failure:
        on_failure.callback(feed.close)
        head = _receive_until(feed, b"", 12)
        if not head:
            raise CaptureError(f"No samples came from {name}. Check that the program which feeds it runs.")
        metadata = replace(read_name(name), packing=declared or read_name(name).packing)
        if wav.is_wav(head):
            head = _receive_until(feed, head, _HEAD_BYTES)
            extent, metadata = wav.read_wav(name, io.BytesIO(head), len(head), declared)
            head = head[extent.offset :]
        if metadata.packing is None:
            guess = likely_format(_receive_until(feed, head, _HEAD_BYTES))
            raise unknown_format_error(name, guess.name if guess else None, None)
        info = describe(name, metadata.packing, metadata, flags, None)
        backlog = Backlog(feed, head)
        on_failure.pop_all()
        on_failure.callback(backlog.close)
        # The header's length was compared with the head alone, so it says nothing about a cut.
        notices = tuple(notice for notice in metadata.notices if notice.code != "truncated")
        source = StreamSource(
            backlog, metadata.packing, info, duration_s=flags.duration_s, save_to=save_to, notices=notices
        )
        on_failure.pop_all()
    return source


def _receive_until(feed: _PipeFeed, head: bytes, size: int) -> bytes:
    while len(head) < size and (block := feed.receive()) != b"":
        head += block or b""
    return head
