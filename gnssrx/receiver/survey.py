"""The first look at a capture: where its signal starts, what is wrong with it, and what is in the sky."""

import itertools
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

from gnssrx.acquisition import strategy
from gnssrx.acquisition.calibration import Calibration, calibrate
from gnssrx.acquisition.detection import Detection
from gnssrx.acquisition.detector import Detector
from gnssrx.acquisition.strategy import Progress
from gnssrx.capture.baseband import Baseband
from gnssrx.capture.history import History
from gnssrx.receiver.hints import scout_with_hints, search_with_hints
from gnssrx.receiver.options import Options

_SILENCE_STEP_S = 0.02
_SETTLING_S = 1.0  # radios take a few tenths of a second
_LATER_TRIES_S = (5.0, 15.0)
_TRY_EVERY_S = 30.0
_NEEDED_S = 1.0


@dataclass(frozen=True, slots=True)
class Survey:
    detector: Detector
    calibration: Calibration
    detections: Sequence[Detection]  # of the wanted signals; may be empty
    start_s: float  # where they were found
    scouted: Sequence[Detection] = ()  # of any signal

    @property
    def baseband(self) -> Baseband:
        return self.detector.baseband


def _holds(history: History, time_s: float) -> bool:
    return len(history.read(round(time_s * history.source.info.sample_rate_hz), 1)[1]) > 0


def _first_sound_s(history: History, from_s: float) -> float | None:
    """The first time at which the values vary; None if they never do."""
    rate_hz = history.source.info.sample_rate_hz
    for step in itertools.count():
        time_s = from_s + step * _SILENCE_STEP_S
        values = history.read(round(time_s * rate_hz), 1024)[1]
        if len(values) < 2:
            return None
        if (values[1:] > values[:-1]).any():
            return time_s
    return None


def _attempts(history: History) -> Iterator[tuple[float, bool]]:
    """When to search, and whether thoroughly. The long search is made once, after the radio has settled."""
    first_s = _first_sound_s(history, 0.0)
    if first_s is None:
        return
    is_short = not _holds(history, first_s + _SETTLING_S + _NEEDED_S)
    yield first_s, is_short
    for after_s in itertools.chain(
        [_SETTLING_S], _LATER_TRIES_S, itertools.count(_TRY_EVERY_S, _TRY_EVERY_S)
    ):
        if not _holds(history, first_s + after_s + _NEEDED_S):
            return
        yield first_s + after_s, after_s == _SETTLING_S


def survey(history: History, options: Options, threads: Executor, progress: Progress) -> Survey:
    outcome = None
    for start_s, thorough in _attempts(history):
        detector = Detector(Baseband(history, start_s), threads, may_be_mirrored=True)
        scouted = strategy.scout(detector, options.signals, start_s, thorough, progress)
        if thorough and not scouted:
            scouted = scout_with_hints(detector, options, start_s)
        outcome = Survey(detector, Calibration(), (), start_s)
        if not scouted:
            continue
        calibration = Calibration() if detector.baseband.is_folded else calibrate(detector, scouted)
        baseband = Baseband(history, start_s, mirrored=True) if calibration.mirrored else detector.baseband
        if calibration.mirrored:
            scouted = [replace(detection, doppler_hz=-detection.doppler_hz) for detection in scouted]
        detector = Detector(baseband, threads, calibration.tuner_offset_hz)
        known, settled = search_with_hints(detector, options, scouted, start_s)
        detections = strategy.search_sky(detector, options.signals, known, start_s, progress, settled)
        return Survey(detector, calibration, detections, start_s, scouted)
    return outcome or Survey(Detector(Baseband(history), threads), Calibration(), (), 0.0)
