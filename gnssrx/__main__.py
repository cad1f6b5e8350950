"""The start of the `gnssrx` process, with the settings that a library must not make for its host."""

import gc
import os


def start() -> None:
    # The receiver fills the cores with its own threads, and BLAS's would spin beside them.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    # Importing makes half a million objects that never become garbage.
    gc.set_threshold(200_000)
    from gnssrx.cli import main

    try:
        main(prog_name="gnssrx")
    finally:
        gc.freeze()


if __name__ == "__main__":
    start()
