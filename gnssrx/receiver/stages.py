"""The stages after acquisition, each to be called alone."""

import math
import os
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gnssrx.acquisition.calibration import calibrate
from gnssrx.acquisition.detection import Detection
from gnssrx.acquisition.search import Effort
from gnssrx.arrays import Table
from gnssrx.capture.baseband import Baseband
from gnssrx.capture.history import History
from gnssrx.capture.opening import Capture, open_capture
from gnssrx.errors import UsageError
from gnssrx.models.knowledge import ANY_TUNER
from gnssrx.navigation import messages
from gnssrx.navigation.frames import Message
from gnssrx.positioning import solver
from gnssrx.positioning.options import PositioningOptions
from gnssrx.receiver.options import Options
from gnssrx.receiver.solve_observations import solve_observations
from gnssrx.results.reopening import reopen
from gnssrx.results.tables import OBSERVABLE_COLUMNS
from gnssrx.results.tracks import StoredTrack
from gnssrx.runtime.keywords import also_takes, keywords_of
from gnssrx.runtime.spool import Spool
from gnssrx.signals import Satellite, Signal, parse_signals
from gnssrx.smoothing.delay import estimate_tuner_offset
from gnssrx.smoothing.estimator import TrackEstimator
from gnssrx.smoothing.methods import METHODS
from gnssrx.smoothing.sky_bounds import with_sky_bounds
from gnssrx.tracking.bank import ChannelBank
from gnssrx.tracking.record import Track

_DETECTION_COLUMNS = ("sat", "signal", "doppler_hz", "code_delay_samples", "cn0_dbhz")


@also_takes(("tracker", "interference", "threads"), keywords_of(open_capture))
def track(capture: Capture, satellites: Mapping[str, Any], **keywords: Any) -> list[Track]:
    """Follow satellites from the start of a file or an array until each is lost. Nothing is searched for.

    `satellites` has the columns that `acquire` gives; those that fail to lock are left out. The other
    arguments are those of `run`.
    """
    table, options = _columns(satellites, _DETECTION_COLUMNS), Options.of(**Options.take(keywords))
    count = options.threads
    with closing(open_capture(capture, **keywords)) as source, ThreadPoolExecutor(count) as pool:
        if History(source).forgets:
            raise UsageError("Live input cannot be tracked alone. Use gnssrx.run, or record it first.")
        rate_hz = source.info.sample_rate_hz
        baseband = Baseband(History(source), filters_interference=options.interference == "auto")
        found = [
            Detection(*_channel(sat, signal), float(doppler_hz), float(delay) / rate_hz, float(cn0_dbhz))
            for sat, signal, doppler_hz, delay, cn0_dbhz in zip(*table.values(), strict=True)
        ]
        tuner = calibrate(baseband, [] if baseband.is_folded else found, Effort(pool))[0]
        bank = ChannelBank(baseband, tuner, pool, count, options.method.loop)
        bank.start(found)
        bank.advance(math.ceil((baseband.end or 0) / bank.step_samples))
        bank.finish()
    return [one for one in bank.tracks if len(one.record) > 1]


@also_takes()
def estimate(tracks: Iterable[Track | StoredTrack], *, smooth: bool = True) -> list[StoredTrack]:
    """Phase, Doppler and delay with their bounds, for tracks of one capture. The samples are not needed.

    The tracks are those of `track`, or the `tracks` of some results, which may have been loaded.
    """
    given = list(tracks) if isinstance(tracks, Iterable) else [tracks]
    if not all(isinstance(one, Track | StoredTrack) for one in given):
        raise UsageError(
            "These are not tracks. Pass what gnssrx.track gives, or the `tracks` of some results."
        )
    spool, reopened = Spool(), iter(reopen([one for one in given if isinstance(one, StoredTrack)]))
    ready = [one if isinstance(one, Track) else next(reopened) for one in given]
    estimators = [TrackEstimator(one, METHODS["ekf"], spool, smooth) for one in ready]
    for estimator in estimators:
        estimator.advance(estimator.track)
    slopes = [(e.track.signal, *e.offset_slope()) for e in estimators]
    tuner = estimate_tuner_offset(slopes, ANY_TUNER)
    estimates = [estimator.estimate(tuner, with_errors=True) for estimator in estimators]
    return [StoredTrack.of(one) for one in with_sky_bounds(estimates, spool)]


@also_takes()
def decode(llr: ArrayLike, sat: str, signal: str, first_symbol: int = 0) -> Message:
    """The times and navigation data in a row of data symbols, given as log-odds that are positive for 0.

    `first_symbol` is the chip of the secondary code that the first of them goes with.
    """
    satellite, sent = _channel(sat, signal)
    decoded = messages.decode(sent, satellite, np.asarray(llr, np.float64).reshape(-1), first_symbol)
    return messages.read_message(sent, satellite, decoded.frames)


@also_takes(PositioningOptions.keywords(), keywords_of(solve_observations))
def solve(observables: Mapping[str, Any] | str | os.PathLike[str], nav: Any = None, **keywords: Any) -> Table:
    """The columns of position.csv, with a row for each epoch that has a fix.

    `observables` has the columns of observables.csv, or is the path of a RINEX observation file, of which
    `signals`, `skip`, `duration` and `interval` choose a part. `nav` is one or more RINEX navigation files,
    or the `navigation` of some results. The other keywords are those that `run` has for the positions.
    """
    if isinstance(observables, str | os.PathLike):
        return solve_observations(observables, nav, **keywords).positions
    if for_files := sorted(keywords.keys() - {"smooth", *PositioningOptions.keywords()}):
        raise UsageError(f"{for_files[0]!r} chooses a part of a RINEX file. Of a table, select the rows.")
    options = Options.of(nav=nav, **keywords)
    table = _columns(observables, [*OBSERVABLE_COLUMNS, *observables.keys()])
    return solver.solve(table, options.navigation, options, smooth=options.smooth).positions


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
