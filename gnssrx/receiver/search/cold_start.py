"""The first look at a capture: where its signal starts, what is wrong with it, and what is in the sky."""

import itertools
import math
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Protocol

from gnssrx.acquisition import strategy
from gnssrx.acquisition.calibration import Calibration, calibrate
from gnssrx.acquisition.detection import Detection
from gnssrx.acquisition.detector import Detector
from gnssrx.acquisition.strategy import Effort, Progress
from gnssrx.capture.baseband import Baseband
from gnssrx.capture.history import History
from gnssrx.receiver.hints import coarse_search_with_hints, search_with_hints
from gnssrx.receiver.options import Options

_SILENCE_STEP_S = 0.02
_SETTLING_S = 1.0  # radios take a few tenths of a second
_LATER_TRIES_S = (5.0, 15.0)
_TRY_EVERY_S, _STREAM_TRY_EVERY_S = 30.0, 10.0
_NEEDED_S = 1.0
_SHARES_OF_A_SHORT_CAPTURE, _SHORTEST_WORTH_PARTS_S = (0.4, 0.8), 0.2


@dataclass(frozen=True, slots=True)
class ColdStart:
    detector: Detector
    calibration: Calibration
    detections: Sequence[Detection]  # of the wanted signals; may be empty
    start_s: float  # where they were found
    coarse: Sequence[Detection] = ()  # of any signal, wanted or not
    depth: str = ""  # where nothing was found: a sentence on how deep the search went

    @property
    def baseband(self) -> Baseband:
        return self.detector.baseband


class Watcher(Protocol):
    """Follows a search that may go on for long."""

    def reach(self, time_s: float) -> None:
        """The samples up to there are about to be read."""

    def searched_in_vain(self, baseband: Baseband, at_s: float) -> None: ...


def _holds(history: History, time_s: float, watcher: Watcher | None) -> bool:
    if watcher:
        watcher.reach(time_s)
    return len(history.read(round(time_s * history.source.info.sample_rate_hz), 1)[1]) > 0


def _first_sound_s(history: History, watcher: Watcher | None) -> float | None:
    """The first time at which the values vary; None if they never do."""
    rate_hz = history.source.info.sample_rate_hz
    for step in itertools.count():
        time_s = step * _SILENCE_STEP_S
        if watcher:
            watcher.reach(time_s)
        values = history.read(round(time_s * rate_hz), 1024)[1]
        if len(values) < 2:
            return None
        if (values[1:] > values[:-1]).any():
            return time_s
    return None


def _attempts(history: History, watcher: Watcher | None) -> Iterator[tuple[float, Effort]]:
    """When to search, and how hard. The long search is made once, after the radio has settled."""
    first_s = _first_sound_s(history, watcher)
    if first_s is None:
        return
    # In a file the wide search can wait until the radio has settled, since satellites are followed back.
    goes_on = history.source.seekable and _holds(history, first_s + _SETTLING_S + _NEEDED_S, None)
    yield first_s, Effort.NEAR if goes_on else Effort.WIDE
    if not _holds(history, first_s + _SETTLING_S + _NEEDED_S, watcher):
        # It may begin with junk. The thorough search needs all the rest, and so starts at the first sound.
        length_s = (history.end or 0) / history.source.info.sample_rate_hz - first_s
        if length_s > _SHORTEST_WORTH_PARTS_S:
            yield from ((first_s + share * length_s, Effort.WIDE) for share in _SHARES_OF_A_SHORT_CAPTURE)
        yield first_s, Effort.THOROUGH
        return
    yield from ((first_s + _SETTLING_S, effort) for effort in (Effort.WIDE, Effort.THOROUGH))
    every_s = _TRY_EVERY_S if history.source.seekable else _STREAM_TRY_EVERY_S
    for after_s in itertools.chain(_LATER_TRIES_S, itertools.count(_TRY_EVERY_S, every_s)):
        if not _holds(history, first_s + after_s + _NEEDED_S, watcher):
            return
        yield first_s + after_s, Effort.WIDE


def cold_start(
    history: History, options: Options, threads: Executor, progress: Progress, watcher: Watcher | None = None
) -> ColdStart:
    nothing, sweeps = None, list[strategy.Sweep]()
    for start_s, effort in _attempts(history, watcher):
        baseband = Baseband(history, start_s)
        detector = Detector(baseband, threads, may_be_mirrored=True, max_doppler_hz=options.max_doppler_hz)
        coarse = strategy.coarse_search(detector, options.signals, start_s, effort, progress)
        if effort is Effort.THOROUGH and not coarse:
            coarse = coarse_search_with_hints(detector, options, start_s)
        if baseband.align(coarse, start_s):
            return cold_start(history, options, threads, progress, watcher)  # I and Q were out of step
        if coarse:
            return _complete(detector, coarse, start_s, options, progress)
        if watcher and effort is not Effort.NEAR:
            watcher.searched_in_vain(baseband, start_s)
        sweeps = list(dict.fromkeys(sweeps + strategy.coarse_plan(detector, options.signals, effort)))
        duration_s = math.inf if baseband.end is None else baseband.end / baseband.rate_hz
        nothing = ColdStart(
            detector, Calibration(), (), start_s, depth=strategy.describe_depth(sweeps, duration_s)
        )
    return nothing or ColdStart(Detector(Baseband(history), threads), Calibration(), (), 0.0)


def _complete(
    detector: Detector, coarse: Sequence[Detection], start_s: float, options: Options, progress: Progress
) -> ColdStart:
    """From the first few satellites: the front end's faults, and then the rest of the sky."""
    baseband = detector.baseband
    calibration = Calibration() if baseband.is_folded else calibrate(detector, coarse)
    if calibration.mirrored:
        baseband = Baseband(baseband.history, start_s, mirrored=True)
        coarse = [replace(detection, doppler_hz=-detection.doppler_hz) for detection in coarse]
    detector = replace(
        detector, baseband=baseband, tuner_offset_hz=calibration.tuner_offset_hz, may_be_mirrored=False
    )
    known, settled = search_with_hints(detector, options, coarse, start_s)
    found = strategy.search_sky(detector, options.signals, known, start_s, progress, settled)
    wanted = [detection for detection in found if detection.signal in options.signals]
    return ColdStart(detector, calibration, wanted, start_s, found or coarse)
