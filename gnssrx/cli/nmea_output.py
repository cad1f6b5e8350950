"""`--nmea`: the fixes as they are made, for another program."""

import math
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from gnssrx.arrays import Table
from gnssrx.cli.printing import tell
from gnssrx.errors import UsageError
from gnssrx.results.fixes import civil_fixes
from gnssrx.results.folder import Results
from gnssrx.results.nmea import epochs_as_nmea, no_fix_as_nmea
from gnssrx.runtime.outlets import Outlet, Server, write_all

if TYPE_CHECKING:
    from gnssrx.receiver.live import Status


class NmeaOutput:
    """Call it with each status."""

    def __init__(self, outlet: Outlet | Server, name: str) -> None:
        self._outlet, self._name = outlet, name
        self._sent_s, self._has_told = -math.inf, False

    def __call__(self, status: "Status") -> None:
        if len(status.positions["capture_s"]):
            self._send(status.positions, status.observables, status.leap_seconds)
        elif status.results and (len(status.observables["capture_s"]) or not status.channels):
            self._outlet.send(no_fix_as_nmea((channel.sat, channel.cn0_dbhz) for channel in status.channels))
        if (failure := self._outlet.failure) and not self._has_told:
            self._has_told = True
            tell(f"Warning: no more NMEA goes to {self._name}: {failure.strerror}. The run goes on.")

    def conclude(self, results: Results) -> None:
        """The last seconds have no running fix, and a short file has none at all."""
        is_new = results.positions["capture_s"] > self._sent_s + results.summary["settings"]["interval_s"] / 2
        positions = {name: column[is_new] for name, column in results.positions.items()}
        self._send(positions, results.observables, results.navigation.leap_seconds)

    def _send(self, positions: Table, observables: Table, leap_seconds: int | None) -> None:
        for epoch in epochs_as_nmea(civil_fixes(positions, leap_seconds), observables):
            self._outlet.send(epoch)
        self._sent_s = positions["capture_s"].max(initial=self._sent_s)


@contextmanager
def open_nmea(target: str) -> Iterator[NmeaOutput]:
    """`target` is - for standard output, tcp://HOST:PORT to listen there, or a file to append to."""
    with ExitStack() as stack:
        outlet: Outlet | Server
        if "://" in target:
            outlet = _listen(target)
        elif target == "-":
            outlet = Outlet(_standard_output())
        else:
            descriptor = _open_for_appending(Path(target))
            stack.callback(os.close, descriptor)
            outlet = Outlet(partial(write_all, descriptor))
        stack.enter_context(closing(outlet))
        yield NmeaOutput(outlet, "standard output" if target == "-" else target)


def _standard_output() -> Callable[[bytes], object]:
    with suppress(OSError, ValueError):
        return partial(write_all, sys.stdout.fileno())
    return sys.stdout.buffer.write


def _address(target: str) -> tuple[str, int]:
    with suppress(ValueError):
        parts = urlsplit(target)
        if parts.scheme == "tcp" and parts.hostname and parts.port and not parts.path.strip("/"):
            return parts.hostname, parts.port
    raise UsageError(f"--nmea cannot serve {target}. Give a host and a port, as in tcp://127.0.0.1:10110.")


def _listen(target: str) -> Server:
    try:
        return Server(*_address(target))
    except (OSError, UnicodeError) as error:
        cause = str(getattr(error, "strerror", None) or error).split(" (while")[0]
        raise UsageError(
            f"--nmea cannot listen on {target}: {cause}. Give an address of this machine, and a free port."
        ) from None


def _open_for_appending(path: Path) -> int:
    if path.is_file():
        with path.open("rb") as file:
            if (head := file.read(1 << 12)).strip() and (b"$G" not in head or not head.isascii()):
                raise UsageError(f"{path} holds something other than NMEA. Give --nmea another file.")
    path.parent.mkdir(parents=True, exist_ok=True)
    return os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND | getattr(os, "O_BINARY", 0), 0o666)
