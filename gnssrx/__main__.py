"""The start of the `gnssrx` process, with the settings that a library must not make for its host."""

import gc
import importlib
import os
import sys
from itertools import pairwise

_RECEIVING = ("run", "acquire", "inspect")
_TAKE_A_DASH = ("--nmea", "--marker", "--antenna", "-o", "--output")  # as their value


def _import_without_extras() -> None:
    """pyfftw and numba would take half a second to set up links to scipy and Dask that nothing here uses."""
    hidden = ("scipy", "dask")
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    try:
        for name in ("pyfftw", "numba.np.arraymath"):
            importlib.import_module(name)
    finally:
        for name in hidden:
            del sys.modules[name]


def _reads_standard_input(arguments: list[str]) -> bool:
    return any(word == "-" and before not in _TAKE_A_DASH for before, word in pairwise(arguments))


def start() -> None:
    is_receiving = len(sys.argv) > 2 and sys.argv[1] in _RECEIVING and not {"-h", "--help"} & set(sys.argv)
    if is_receiving and _reads_standard_input(sys.argv):
        from gnssrx.capture.live.backlog import drain_standard_input

        drain_standard_input()
    # The receiver fills the cores with its own threads, and BLAS's would spin beside them.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    # Importing makes half a million objects that never become garbage.
    gc.set_threshold(200_000)
    if is_receiving:
        _import_without_extras()
    from gnssrx.cli import main

    try:
        main(prog_name="gnssrx")
    finally:
        gc.freeze()


if __name__ == "__main__":
    start()
