"""The functions that `import gnssrx` offers. Their keywords are the command line's options."""

import os
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import datetime
from typing import Any

import numpy as np

from gnssrx.arrays import Array, Table
from gnssrx.capture.history import History
from gnssrx.capture.opening import open_capture
from gnssrx.capture.source import Source
from gnssrx.receiver.inspection import satellite_rows
from gnssrx.receiver.options import check_options
from gnssrx.receiver.pipeline import Observer, receive
from gnssrx.receiver.survey import survey
from gnssrx.results.folder import Results

Capture = str | os.PathLike[str] | Array


def run(
    capture: Capture,
    *,
    signals: str | Iterable[str] | None = None,
    interval: float | None = None,
    nav: str | os.PathLike[str] | None = None,
    iono: str | None = None,
    time: str | datetime | None = None,
    near: str | Sequence[float] | None = None,
    tracker: str = "ekf",
    smooth: bool = True,
    threads: int | None = None,
    **description: Any,
) -> Results:
    """Turn a capture into observables, positions and their bounds.

    A capture with no satellite is no error: its results are empty, and carry the warning `no_satellite`.

    Args:
        capture: A file of samples or of their metadata, "-", "rtl_tcp://HOST:PORT", or an array of samples.
        signals: Which of E1, L1C, B1C and L1CA to use. Default: all.
        interval: Seconds between epochs. Default: 1, or less for a short capture.
        nav: A RINEX navigation file. Default: only what the signals carry.
        iono: "klobuchar", "ntcm" or "none". Default: the best that has coefficients.
        time: The UTC time of the first sample used, to 2 s, for a capture too short to carry it.
        near: Latitude and longitude in degrees, to 50 km.
        tracker: "ekf", the paper's sample-wise "sample", or the classical "pll".
        smooth: False gives forward estimates only.
        threads: Default: one for each core.
        description: What the capture's metadata lacks or has wrong: `rate`, `format`, `if_hz`, `center_hz`
            and `invert`; the part to use, `skip` and `duration`; and for rtl_tcp, `gain_db` and `bias_tee`.

    Raises:
        GnssrxError: For an argument or a file that cannot be used.
    """
    options = check_options(
        signals=signals, interval=interval, nav=nav, iono=iono, time=time, near=near, tracker=tracker,
        smooth=smooth, threads=threads,
    )  # fmt: skip
    with closing(open_described(capture, **description)) as source:
        return receive(source, options, Observer())


def acquire(
    capture: Capture,
    *,
    signals: str | Iterable[str] | None = None,
    threads: int | None = None,
    **description: Any,
) -> Table:
    """The satellites in a capture, strongest first. The arguments are those of `run`.

    The columns are `sat`, `signal`, `doppler_hz`, `code_delay_samples` and `cn0_dbhz`.
    """
    options = check_options(signals=signals, threads=threads)
    with (
        closing(open_described(capture, **description)) as source,
        ThreadPoolExecutor(options.threads) as pool,
    ):
        rows = satellite_rows(survey(History(source), options, pool, lambda _: None))
    types = {
        "sat": np.str_,
        "signal": np.str_,
        "doppler_hz": float,
        "code_delay_samples": float,
        "cn0_dbhz": float,
    }
    return {name: np.array([row[name] for row in rows], dtype) for name, dtype in types.items()}


def open_described(
    capture: Capture, *, skip: float = 0.0, duration: float | None = None, **description: Any
) -> Source:
    """`open_capture`, with the keywords that the command line has."""
    description = {"skip_s": skip, "duration_s": duration} | description
    return open_capture(capture, **description)
