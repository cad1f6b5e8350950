"""Explains why no satellite was found."""

from dataclasses import replace

from gnssrx.acquisition.dwell import DEEP_S
from gnssrx.capture.array_source import ArraySource
from gnssrx.capture.bands import L1
from gnssrx.capture.diagnosis import CaptureCheck
from gnssrx.capture.history import History
from gnssrx.capture.source import CaptureInfo
from gnssrx.errors import Notice
from gnssrx.receiver.interpretations import find_interpretation
from gnssrx.receiver.run import Run
from gnssrx.receiver.search.cold_start import ColdStart
from gnssrx.receiver.trials import OpenQuestions, changed_flags
from gnssrx.signals import SIGNALS

_EXCERPT_SAMPLES = 1 << 20  # room for a search at any of the usual rates


def explain_silence(check: CaptureCheck, first: ColdStart, run: Run, joint_failure: str = "") -> Notice:
    """Why nothing was measured: the cause where it can be found, else the likely ones."""
    info = first.baseband.history.source.info
    duration_s = (first.baseband.end or 0) / first.baseband.rate_hz
    wanted = ", ".join(signal.name for signal in run.options.signals)
    shortest_s = min(signal.code_period_s for signal in run.options.signals)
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
    elif check.levels.silent_share + check.levels.missing_share > 0.99:
        cause = "The samples never change. Check that the radio was running, and record again."
    elif wrong_format := [notice.message for notice in check.notices if notice.code == "format"]:
        cause = f"No satellite was found. {wrong_format[0]}"
    elif misread := misreading(first.baseband.history, first.start_s, run):
        cause = misread
    else:
        causes = likely_causes(info, duration_s, "Other causes" if joint_failure else "The likely causes")
        cause = " ".join(filter(None, ("No satellite was found.", first.depth, joint_failure, causes)))
    return Notice("no_satellite", cause)


def misreading(history: History, at_s: float, run: Run) -> str | None:
    """What to pass instead, if satellites show in the samples under another description."""
    source, info = history.source, history.source.info
    if history.forgets:
        start = max(round(at_s * info.sample_rate_hz), history.earliest)
        values = history.read(start, _EXCERPT_SAMPLES)[1]
        source = ArraySource(replace(info, sample_count=len(values)), values)
    questions = OpenQuestions(rate=True, tuning=True, band=True)
    reading = find_interpretation([source], questions, run.threads, run.observer.progress)
    if reading is None or reading == source.info:
        return None
    return (
        f"No satellite was found as the capture is described, but there are some in "
        f"{'complex' if reading.is_complex else 'real'} samples at {reading.sample_rate_hz / 1e6:g} MS/s "
        f"with {reading.band.in_mhz} at an IF of {reading.if_hz / 1e6:g} MHz. "
        f"Pass {changed_flags(info, reading)}."
    )


def likely_causes(info: CaptureInfo, duration_s: float, heading: str = "The likely causes") -> str:
    causes = (
        "an active antenna with no power (switch the bias tee on); no view of the sky; too little gain; "
        + ("" if info.band == L1 else "an antenna for L1 alone; ")
        + f"a radio that was not tuned to {info.band.in_mhz} (pass --center, --if or --band); or a wrong "
        "--rate or --format."
    )
    if 0 < duration_s < DEEP_S:
        return (
            f"The capture is too short for a deep search: it lasts {1e3 * duration_s:.3g} ms. Record for a "
            f"second or more. Other causes: {causes}"
        )
    return f"{heading}: {causes}"
