import socket
import threading

import pytest

from gnssrx.runtime.outlets import Outlet, Server


def test_a_reader_that_stalls_loses_the_oldest_pieces_whole_and_holds_nobody_up():
    written, may_write = [], threading.Event()
    outlet = Outlet(lambda piece: may_write.wait() and written.append(piece), most_bytes=30)
    for number in range(1000):
        outlet.send(b"%09d\n" % number)
    may_write.set()
    outlet.close()
    assert [int(piece) for piece in written[-3:]] == [997, 998, 999]
    assert len(written) <= 4


def test_a_server_listens_only_on_its_address_and_a_taken_port_is_an_error():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(OSError, match="in use"):
            Server("127.0.0.1", port)
    server = Server("127.0.0.1", port)
    assert server._listener.getsockname() == ("127.0.0.1", port)
    server.close()
