"""The functions that `import gnssrx` offers. Their keywords are the command line's options."""

from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import datetime
from typing import Any

import numpy as np

from gnssrx.arrays import Table
from gnssrx.capture.history import History
from gnssrx.capture.opening import Capture, open_capture
from gnssrx.positioning.options import POSITIONING_KEYWORDS, check_positioning
from gnssrx.receiver.inspection import satellite_rows
from gnssrx.receiver.keywords import checks_keywords
from gnssrx.receiver.options import NavigationFiles, check_options
from gnssrx.receiver.pipeline import Observer, receive
from gnssrx.receiver.search.cold_start import cold_start
from gnssrx.results.folder import Results
from gnssrx.tracking.custom import Tracker


@checks_keywords(check_positioning, open_capture)
def run(
    capture: Capture,
    *,
    signals: str | Iterable[str] | None = None,
    interval: float | None = None,
    nav: NavigationFiles | None = None,
    time: str | datetime | None = None,
    near: str | Sequence[float] | None = None,
    max_doppler: float | None = None,
    tracker: str | type[Tracker] = "ekf",
    smooth: bool = True,
    multipath: str | None = None,
    taps: int | None = None,
    threads: int | None = None,
    **keywords: Any,
) -> Results:
    """Turn a capture into observables, positions and their bounds.

    A capture with no satellite is no error: its results are empty, and carry the warning `no_satellite`.

    Args:
        capture: A file of samples or of their metadata, "-", "rtl_tcp://HOST:PORT", or an array of samples.
        signals: Some of E1, L1C, B1C, L1CA, L1CB, E5a, L5, B2a, E5b and E5. Default: all in the band.
        interval: Seconds between epochs. Default: 1, or less for a short capture.
        nav: A RINEX navigation file, or several. Default: only what the signals carry.
        time: The UTC time of the first sample used, to 2 s, for a capture too short to carry it.
        near: Latitude and longitude in degrees, to 50 km.
        max_doppler: How far satellites may lie from the crystal's offset, in Hz. Default: as on the ground.
        tracker: "ekf", the paper's sample-wise "sample", the classical "pll", or a class of your own, whose
            forward estimates are then the results.
        smooth: False gives forward estimates only.
        multipath: Where to fit several rays: "auto" where a test finds echoes (default), "on" or "off".
        taps: How many taps of the correlation to keep, for all of every track.
        threads: Default: one for each core.
        keywords: What the capture's metadata lacks or has wrong: `rate`, `format`, `band`, `if_hz`,
            `center_hz` and `invert`. The part to use: `skip` and `duration`. For rtl_tcp: `gain_db` and
            `bias_tee`. For the positions: `iono`, `tropo`, `motion`, `mask`, `exclude`, `use_unhealthy` and
            `reference`. For the RINEX header: `marker`, `antenna` and `antenna_height`.

    Raises:
        GnssrxError: For an argument or a file that cannot be used.
    """
    positioning = {name: keywords.pop(name, None) for name in POSITIONING_KEYWORDS}
    options = check_options(
        signals=signals, interval=interval, nav=nav, time=time, near=near, tracker=tracker, smooth=smooth,
        max_doppler=max_doppler, multipath=multipath, taps=taps, threads=threads, **positioning,
    )  # fmt: skip
    with closing(open_capture(capture, signals=options.signals, **keywords)) as source:
        return receive(source, options, Observer())


@checks_keywords(open_capture)
def acquire(
    capture: Capture,
    *,
    signals: str | Iterable[str] | None = None,
    max_doppler: float | None = None,
    threads: int | None = None,
    **description: Any,
) -> Table:
    """The satellites in a capture, strongest first. The arguments are those of `run`.

    The columns are `sat`, `signal`, `doppler_hz`, `code_delay_samples` and `cn0_dbhz`.
    """
    options = check_options(signals=signals, max_doppler=max_doppler, threads=threads)
    with (
        closing(open_capture(capture, signals=options.signals, **description)) as source,
        ThreadPoolExecutor(options.threads) as pool,
    ):
        rows = satellite_rows(
            cold_start(History(source), options.within(source.info.band), pool, lambda _: None)
        )
    types = {
        "sat": np.str_,
        "signal": np.str_,
        "doppler_hz": float,
        "code_delay_samples": float,
        "cn0_dbhz": float,
    }
    return {name: np.array([row[name] for row in rows], dtype) for name, dtype in types.items()}
