"""The receiver's end of the pipes to the window's process.

Pickled pairs of a scene and its new details go in. Lines of JSON come back: `["open"]`, `["chosen", sat,
signal]` or `["failed", reason]`.
"""

import json
import pickle
import threading
from collections.abc import Callable
from contextlib import suppress

from gnssrx.plots.live.launch import Process
from gnssrx.plots.live.scene import ChannelName, Detail, Scene

_PATIENCE_S = 10.0


class WindowLink:
    """`show` never waits: a scene that the window has not yet taken is replaced by the next."""

    def __init__(self, process: Process, on_failure: Callable[[str], None]) -> None:
        """`on_failure` is called from another thread, with the reason, if the window cannot open or dies."""
        self.chosen: ChannelName | None = None
        self.is_closed = False
        self._on_failure = on_failure
        self._scene: Scene | None = None
        self._details: dict[ChannelName, Detail] = {}
        self._is_ending = False
        self._news = threading.Condition()
        self._answered = threading.Event()
        self._process = process
        self._sender = threading.Thread(target=self._send, daemon=True)
        self._sender.start()
        threading.Thread(target=self._listen, daemon=True).start()

    def show(self, scene: Scene, details: dict[ChannelName, Detail]) -> None:
        with self._news:
            self._scene = scene
            self._details |= details
            self._news.notify()

    def leave_open(self) -> None:
        """Hand over the last scene. If that says that the run is over, the window outlives this process."""
        self._stop_sending()
        self._sender.join(_PATIENCE_S)

    def close(self) -> None:
        self._stop_sending()
        self.is_closed = True
        self._process.kill()
        self._process.wait()

    def wait_for_answer(self) -> None:
        """Even the shortest run should learn why it had no window."""
        self._answered.wait(_PATIENCE_S)

    def _stop_sending(self) -> None:
        with self._news:
            self._is_ending = True
            self._news.notify()

    def _send(self) -> None:
        assert self._process.stdin
        with suppress(OSError), self._process.stdin as pipe:
            while True:
                with self._news:
                    self._news.wait_for(lambda: self._scene or self._is_ending)
                    scene, details, self._scene, self._details = self._scene, self._details, None, {}
                if scene is None:
                    return
                pipe.write(pickle.dumps((scene, details)))
                pipe.flush()

    def _listen(self) -> None:
        assert self._process.stdout
        reason = ""
        with self._process.stdout as pipe:
            for line in pipe:
                with suppress(ValueError):  # a toolkit may print things of its own
                    match json.loads(line):
                        case ["open"]:
                            self._answered.set()
                        case ["chosen", sat, signal]:
                            self.chosen = sat, signal
                        case ["failed", text]:
                            reason = text
        status = self._process.wait()
        was_closed, self.is_closed = self.is_closed, True
        if not was_closed and (reason or status):
            self._on_failure(
                reason or f"its process ended with status {status}; GNSSRX_TRACEBACK=1 shows why"
            )
        self._answered.set()
