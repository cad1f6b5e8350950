"""The whole job and the search, from Python. Their keywords are the command line's options."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from gnssrx.arrays import Table
from gnssrx.capture.history import History
from gnssrx.capture.opening import Capture, open_capture
from gnssrx.receiver.inspection import satellite_rows
from gnssrx.receiver.options import Options
from gnssrx.receiver.pipeline import receive
from gnssrx.receiver.run import Observer
from gnssrx.receiver.search.cold_start import ColdStart, cold_start
from gnssrx.receiver.surface import SearchSurface, surface_of
from gnssrx.results.folder import Results
from gnssrx.runtime.keywords import also_takes, keywords_of


@also_takes(Options.keywords(), keywords_of(open_capture))
def run(capture: Capture, **keywords: Any) -> Results:
    """Turn a capture into observables, positions and their bounds.

    A capture with no satellite is no error: its results are empty, and carry the warning `no_satellite`.

    Args:
        capture: A file of samples or of their metadata, "-", "rtl_tcp://HOST:PORT", or an array of samples.
        keywords: The options that `gnssrx run --help` explains; None takes the default. `tracker` may also be
            a class of your own, whose forward estimates are then the results.

    Raises:
        GnssrxError: For an argument or a file that cannot be used.
    """
    options = Options.of(**Options.take(keywords))
    with closing(open_capture(capture, signals=options.signals, **keywords)) as source:
        return receive(source, options, Observer())


@also_takes(("max_doppler", "interference", "threads"), keywords_of(open_capture))
def acquire(capture: Capture, **keywords: Any) -> Table:
    """The satellites in a capture, strongest first. The arguments are those of `run`.

    The columns are `sat`, `signal`, `doppler_hz`, `code_delay_samples` and `cn0_dbhz`.
    """
    with searched(capture, Options.of(**Options.take(keywords)), keywords) as first:
        rows = satellite_rows(first)
    types = {"sat": str, "signal": str, "doppler_hz": float, "code_delay_samples": float, "cn0_dbhz": float}
    return {name: np.array([row[name] for row in rows], dtype) for name, dtype in types.items()}


@also_takes(("max_doppler", "interference", "threads"), keywords_of(open_capture))
def search_surface(capture: Capture, sat: str | None = None, **keywords: Any) -> SearchSurface:
    """The search's power over Doppler and delay, for a satellite such as "E11" or else for the strongest.

    The other arguments are those of `acquire`. `gnssrx.plots.draw_search` draws the result.
    """
    options = Options.of(**Options.take(keywords))
    with searched(capture, options, keywords) as first:
        return surface_of(first, options, sat)


@contextmanager
def searched(capture: Capture, options: Options, description: dict[str, Any]) -> Iterator[ColdStart]:
    """The first look at a capture, which stays open meanwhile."""
    with (
        closing(open_capture(capture, signals=options.signals, **description)) as source,
        ThreadPoolExecutor(options.threads) as pool,
    ):
        yield cold_start(History(source), options.within(source.info.band), pool, Observer().progress)
