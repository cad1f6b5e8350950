"""What can be said of a capture without any satellite, and why none was found."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from gnssrx.arrays import Array, Floats
from gnssrx.capture.array_source import ArraySource
from gnssrx.capture.bands import L1
from gnssrx.capture.conditioning.balance import to_complex
from gnssrx.capture.conditioning.interference import Tone
from gnssrx.capture.conditioning.spectrum import power_density
from gnssrx.capture.diagnosis import value_notices
from gnssrx.capture.history import History
from gnssrx.capture.levels import Levels, levels_of, spread_values
from gnssrx.capture.source import CaptureInfo
from gnssrx.errors import CaptureError, Notice
from gnssrx.receiver.interpretations import OpenQuestions, changed_flags, find_interpretation
from gnssrx.receiver.options import Options
from gnssrx.receiver.search.cold_start import ColdStart
from gnssrx.signals import SIGNALS

_SPECTRUM_BINS = 512
_TONE_WARNING_DB = -15.0
_EXCERPT_SAMPLES = 1 << 20
_STREAM_LOOK_S = (0.3, 0.1)  # skip the radio's settling, then look this long
_FULL_SEARCH_S = 0.13  # the longest dwell of the search


@dataclass(frozen=True, slots=True)
class CaptureCheck:
    levels: Levels
    frequency_hz: Floats  # from the centre of the capture
    density_db: Floats  # over the median
    notices: tuple[Notice, ...]


def examine(history: History) -> CaptureCheck:
    source, info = history.source, history.source.info
    if source.seekable:
        values = spread_values(source)
    else:
        values = history.read(0, round(sum(_STREAM_LOOK_S) * info.sample_rate_hz))[1]
        values = values[-round(_STREAM_LOOK_S[1] * info.sample_rate_hz) :]
    if not len(values):
        raise CaptureError(f"{info.name} gave no samples. Check that the program that feeds it is running.")
    return check_values(values, info)


def check_values(values: Array, info: CaptureInfo, doubt_format: bool = True) -> CaptureCheck:
    frequency_hz, density = power_density(to_complex(values), info.sample_rate_hz, _SPECTRUM_BINS)
    density = np.maximum(density, 1e-9 * density.max() + 1e-30)
    shown = frequency_hz >= (-np.inf if info.is_complex else 0)
    density_db = 10 * np.log10(density / np.median(density))
    levels = levels_of(values, info)
    notices = value_notices(values, levels, info, doubt_format)
    return CaptureCheck(levels, frequency_hz[shown], density_db[shown], tuple(notices))


def tone_notices(tones: Sequence[Tone], info: CaptureInfo) -> list[Notice]:
    tone = max(tones, key=lambda tone: tone.power_db, default=None)
    if tone is None or tone.power_db <= _TONE_WARNING_DB:
        return []
    message = (
        f"A tone {tone.offset_hz / 1e3:+.0f} kHz from {info.band.name}, at {tone.power_db:+.0f} dB against "
        "all the noise, was filtered out. Move the antenna away from computers, USB 3 cables and power "
        "supplies."
    )
    return [Notice("tone", message)]


def explain_silence(
    capture_check: CaptureCheck,
    first: ColdStart,
    options: Options,
    threads: Executor,
    progress: Callable[[str, float | None], None],
) -> Notice:
    """Why nothing was measured: the cause where it can be found, else the likely ones."""
    info = first.baseband.history.source.info
    duration_s = (first.baseband.end or 0) / first.baseband.rate_hz
    wanted = ", ".join(signal.name for signal in options.signals)
    shortest_s = min(signal.code_period_s for signal in options.signals)
    if first.detections:
        message = (
            f"{len(first.detections)} signals were detected, but none could be tracked in these "
            f"{duration_s:.3g} s. Record for longer. A fix from a short capture needs --nav, --time "
            "and --near."
        )
        return Notice("not_tracked", message)
    if first.coarse:
        others = ",".join(
            name for name, signal in SIGNALS.items() if any(d.signal is signal for d in first.coarse)
        )
        cause = (
            f"No satellite was found on {wanted}, but {others} is there. "
            f"Leave out --signals, or add {others} to it."
        )
    elif duration_s < 0.99 * shortest_s:
        cause = (
            f"The capture is too short: it lasts {1e3 * duration_s:.2g} ms, less than one code period. "
            "Record for longer."
        )
    elif capture_check.levels.silent_share + capture_check.levels.missing_share > 0.99:
        cause = "The samples never change. Check that the radio was running, and record again."
    elif wrong_format := [notice.message for notice in capture_check.notices if notice.code == "format"]:
        cause = f"No satellite was found. {wrong_format[0]}"
    elif misread := misreading(first.baseband.history, first.start_s, threads, progress):
        cause = misread
    else:
        cause = " ".join(
            filter(None, ("No satellite was found.", first.depth, likely_causes(info, duration_s)))
        )
    return Notice("no_satellite", cause)


def misreading(
    history: History, at_s: float, threads: Executor, progress: Callable[[str, float | None], None]
) -> str | None:
    """What to pass instead, if satellites show in the samples under another description."""
    source, info = history.source, history.source.info
    if not source.seekable:
        start = max(round(at_s * info.sample_rate_hz), history.earliest)
        values = history.read(start, _EXCERPT_SAMPLES)[1]
        source = ArraySource(replace(info, sample_count=len(values)), values)
    reading = find_interpretation(source, OpenQuestions(rate=True, tuning=True, band=True), threads, progress)
    if reading is None or reading == source.info:
        return None
    return (
        f"No satellite was found as the capture is described, but there are some in "
        f"{'complex' if reading.is_complex else 'real'} samples at {reading.sample_rate_hz / 1e6:g} MS/s "
        f"with {reading.band.in_mhz} at an IF of {reading.if_hz / 1e6:g} MHz. "
        f"Pass {changed_flags(info, reading)}."
    )


def likely_causes(info: CaptureInfo, duration_s: float) -> str:
    causes = (
        "an active antenna with no power (switch the bias tee on); no view of the sky; too little gain; "
        + ("" if info.band == L1 else "an antenna for L1 alone; ")
        + f"a radio that was not tuned to {info.band.in_mhz} (pass --center, --if or --band); or a wrong "
        "--rate or --format."
    )
    if 0 < duration_s < _FULL_SEARCH_S:
        return (
            f"The capture is too short for a deep search: it lasts {1e3 * duration_s:.3g} ms. Record for a "
            f"second or more. Other causes: {causes}"
        )
    return f"The likely causes: {causes}"
