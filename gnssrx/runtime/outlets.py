"""Places to send bytes to, none of which can hold the sender up."""

import os
import socket
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress

_WAITING_BYTES = 4 << 20  # an hour of NMEA
_CLIENT_WAITING_BYTES, _MOST_CLIENTS = 1 << 18, 32
_CLIENT_PATIENCE_S, _POLL_S = 1.0, 0.2


class Outlet:
    """Writes on a thread of its own. If too much is waiting, the oldest pieces are dropped, each whole."""

    def __init__(self, write: Callable[[bytes], object], most_bytes: int = _WAITING_BYTES) -> None:
        self.failure: OSError | None = None
        self._write, self._most_bytes = write, most_bytes
        self._waiting: deque[bytes] = deque()
        self._waiting_bytes, self._is_closing = 0, False
        self._news = threading.Condition()
        self._thread = threading.Thread(target=self._drain, name="gnssrx output", daemon=True)
        self._thread.start()

    def send(self, piece: bytes) -> None:
        with self._news:
            self._waiting.append(piece)
            self._waiting_bytes += len(piece)
            while self._waiting_bytes > self._most_bytes:
                self._waiting_bytes -= len(self._waiting.popleft())
            self._news.notify()

    def close(self, patience_s: float | None = None) -> None:
        """Wait for the rest to be written, for at most that long."""
        with self._news:
            self._is_closing = True
            self._news.notify()
        self._thread.join(patience_s)

    def _drain(self) -> None:
        while True:
            with self._news:
                self._news.wait_for(lambda: self._waiting or self._is_closing)
                if not self._waiting:
                    return
                piece = self._waiting.popleft()
                self._waiting_bytes -= len(piece)
            try:
                self._write(piece)
            except OSError as error:
                self.failure = error
                return


def write_all(descriptor: int, piece: bytes) -> None:
    """Not through a file object: a thread that is blocked in one holds a lock which Python needs to exit."""
    while piece:
        piece = piece[os.write(descriptor, piece) :]


class Server:
    """Sends the same to every client of one TCP address, from when it connects."""

    failure: OSError | None = None

    def __init__(self, host: str, port: int) -> None:
        """Raises OSError if it cannot listen there."""
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, *_, address = min(found, key=lambda one: one[0] != socket.AF_INET)
        self._listener = socket.create_server(address[:2], family=family)
        self._listener.settimeout(_POLL_S)
        self._clients: dict[socket.socket, Outlet] = {}
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._accept, name="gnssrx server", daemon=True)
        self._thread.start()

    def send(self, piece: bytes) -> None:
        with self._lock:
            for client, outlet in list(self._clients.items()):
                if outlet.failure:
                    del self._clients[client]
                    client.close()
                else:
                    outlet.send(piece)

    def close(self) -> None:
        self._closed.set()
        self._thread.join()
        self._listener.close()
        for client, outlet in self._clients.items():
            outlet.close(_CLIENT_PATIENCE_S / len(self._clients))
            with client, suppress(OSError):
                client.shutdown(socket.SHUT_WR)
                # Closing with a client's words unread would reset the connection, and cost it the last fixes.
                client.setblocking(False)
                client.recv(_CLIENT_WAITING_BYTES)

    def _accept(self) -> None:
        while not self._closed.is_set():
            try:
                client, _ = self._listener.accept()
            except OSError as error:
                self._closed.wait(0 if isinstance(error, TimeoutError) else _POLL_S)
                continue
            with self._lock:
                if len(self._clients) < _MOST_CLIENTS:
                    self._clients[client] = Outlet(client.sendall, _CLIENT_WAITING_BYTES)
                else:
                    client.close()
