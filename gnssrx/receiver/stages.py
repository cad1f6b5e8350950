"""The stages after acquisition, each to be called alone."""

import math
import os
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gnssrx.acquisition.calibration import Calibration
from gnssrx.acquisition.detection import Detection
from gnssrx.arrays import Table
from gnssrx.capture.baseband import Baseband
from gnssrx.capture.history import History
from gnssrx.errors import UsageError
from gnssrx.navigation import messages
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.navigation.frames import Message
from gnssrx.navigation.rinex_reader import read_navigation
from gnssrx.positioning import solver
from gnssrx.receiver.api import Capture, open_described
from gnssrx.receiver.options import check_options
from gnssrx.results.tables import OBSERVABLE_COLUMNS
from gnssrx.results.tracks import StoredTrack
from gnssrx.signals import Satellite, Signal, parse_signals
from gnssrx.smoothing.delay import TunerOffset, estimate_tuner_offset, offset_slope
from gnssrx.smoothing.estimator import Method, TrackEstimator
from gnssrx.smoothing.track_estimate import delay_steps, finish_track
from gnssrx.spool import Spool
from gnssrx.tracking.record import Track
from gnssrx.tracking.tracker import Tracker

_DETECTION_COLUMNS = ("sat", "signal", "doppler_hz", "code_delay_samples", "cn0_dbhz")


def track(
    capture: Capture, satellites: Mapping[str, Any], *, threads: int | None = None, **description: Any
) -> list[Track]:
    """Follow satellites from the start of a file or an array until each is lost. Nothing is searched for.

    `satellites` has the columns that `acquire` gives; those that fail to lock are left out. The other
    arguments are those of `run`.
    """
    table, count = _columns(satellites, _DETECTION_COLUMNS), check_options(threads=threads).threads
    with closing(open_described(capture, **description)) as source, ThreadPoolExecutor(count) as pool:
        if not source.seekable:
            raise UsageError("Live input cannot be tracked alone. Use gnssrx.run, or record it first.")
        rate_hz, baseband = source.info.sample_rate_hz, Baseband(History(source))
        tracker = Tracker(baseband, Calibration(), pool, count)
        tracker.start(
            [
                Detection(*_channel(sat, signal), float(doppler_hz), float(delay) / rate_hz, float(cn0_dbhz))
                for sat, signal, doppler_hz, delay, cn0_dbhz in zip(*table.values(), strict=True)
            ]
        )
        tracker.advance(math.ceil((baseband.end or 0) / tracker.step_samples))
        tracker.finish()
    return [one for one in tracker.tracks if len(one.record) > 1]


def estimate(tracks: Iterable[Track], *, smooth: bool = True) -> list[StoredTrack]:
    """Phase, Doppler and delay with their bounds, for tracks of one capture. The samples are not needed."""
    spool, rough = Spool(), Calibration()
    estimators = [TrackEstimator(one, Method(smooth=smooth), spool) for one in tracks]
    for estimator in estimators:
        estimator.update()
    slopes = [offset_slope(delay_steps(estimator)) for estimator in estimators]
    tuner = estimate_tuner_offset(slopes, TunerOffset(rough.tuner_offset_hz, rough.tuner_sigma_hz))
    return [StoredTrack.of(finish_track(estimator, tuner)) for estimator in estimators]


def decode(llr: ArrayLike, sat: str, signal: str, first_symbol: int = 0) -> Message:
    """The times and navigation data in a row of data symbols, given as log-odds that are positive for 0.

    `first_symbol` is the chip of the secondary code that the first of them goes with.
    """
    satellite, sent = _channel(sat, signal)
    decoded = messages.decode(sent, satellite, np.asarray(llr, np.float64).reshape(-1), first_symbol)
    return messages.read_message(sent, satellite, decoded.frames)


def solve(
    observables: Mapping[str, Any], nav: NavigationData | str | os.PathLike[str], *, iono: str | None = None
) -> Table:
    """The columns of position.csv from those of observables.csv, with a row for each epoch that has a fix.

    `nav` is a RINEX navigation file, or the `navigation` of some results.
    """
    navigation = nav if isinstance(nav, NavigationData) else read_navigation(nav)
    table = _columns(observables, [*OBSERVABLE_COLUMNS, *observables.keys()])
    return solver.solve(table, navigation, iono).positions


def _columns(table: Mapping[str, Any], names: Iterable[str]) -> Table:
    """As plain arrays, whether from a dict or a DataFrame."""
    try:
        return {
            name: np.asarray(table[name], np.str_ if name in ("sat", "signal") else None) for name in names
        }
    except KeyError as error:
        raise UsageError(f"The table has no column {error}. Select rows, and keep every column.") from None


def _channel(sat: str, signal: str) -> tuple[Satellite, Signal]:
    satellite, sent = Satellite.parse(sat), parse_signals([signal])[0]
    if satellite not in sent.satellites:
        raise UsageError(f"{satellite} does not send {sent.name}. Name one such as {sent.satellites[0]}.")
    return satellite, sent
