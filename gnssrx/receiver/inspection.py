"""What a capture is and what is wrong with it, without processing it in full."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from gnssrx.capture.diagnosis import USUAL_RATES_HZ, other_format
from gnssrx.capture.format_guess import guess_format
from gnssrx.capture.history import History
from gnssrx.capture.levels import spread_values
from gnssrx.capture.opening import open_capture
from gnssrx.capture.source import Source
from gnssrx.errors import Notice, UnknownFormatError, UnknownRateError
from gnssrx.receiver.findings import examine, explain_silence, find_rate
from gnssrx.receiver.options import Options
from gnssrx.receiver.pipeline import Observer, Run
from gnssrx.receiver.stopwatch import Stopwatch
from gnssrx.receiver.summary import describe_capture, front_end_notices
from gnssrx.receiver.survey import Survey, survey
from gnssrx.signals.replica import period_samples

Progress = Callable[[str, float | None], None]

_FOLLOWED_CHANNELS = 6  # enough to tell a gap from a fade, and to measure it
_STREAM_S = 5.0
_RATE_UNKNOWN = Notice(
    "rate",
    "The sample rate is unknown, and no satellite shows at any of the usual ones. Pass --rate, and --if or "
    "--center if the radio was not tuned to 1575.42 MHz.",
)


@dataclass(frozen=True, slots=True)
class Inspection:
    capture: dict[str, Any]
    satellites: list[dict[str, Any]]
    gaps: list[dict[str, Any]]
    followed_s: float  # how much was checked for gaps
    notices: list[Notice]  # if there is no satellite, the first says why


def satellite_rows(first: Survey) -> list[dict[str, Any]]:
    rate_hz = first.baseband.history.source.info.sample_rate_hz
    tuner_offset_hz = first.calibration.tuner_offset_hz
    return [
        {
            "sat": str(d.satellite),
            "signal": d.signal.name,
            "doppler_hz": round(d.doppler_hz, 1),
            "code_delay_samples": round(
                d.code_start_s * rate_hz % period_samples(d.signal, rate_hz, d.doppler_hz - tuner_offset_hz),
                3,
            ),
            "cn0_dbhz": round(d.cn0_dbhz, 1),
        }
        for d in first.detections
    ]


def complete_description(
    description: dict[str, Any], options: Options, progress: Progress
) -> tuple[dict[str, Any], list[Notice]]:
    """Fill in or correct a file's format and rate from its samples. The keys are `open_capture`'s."""
    description, notices = dict(description), []
    path = Path(description["capture"])
    if not path.is_file():
        return description, []
    has_rate = True
    for _ in range(3):
        try:
            source = open_capture(**description)
            break
        except UnknownFormatError:
            if description["format"] or not (guess := guess_format(path)):
                raise
            description["format"] = guess
        except UnknownRateError:
            has_rate = False
            description["rate"] = next(r for r in USUAL_RATES_HZ if r > 2.5 * abs(description["if_hz"] or 0))
    with closing(source):
        if likely := other_format(spread_values(source), source.info):
            message = (
                f"The samples are declared as {source.info.sample_format}, but look like {likely.name}. "
                "They were read so."
            )
            notices.append(Notice("format", message))
            description["format"] = likely.name
    if not has_rate:
        with closing(open_capture(**description)) as source, ThreadPoolExecutor(options.threads) as threads:
            rate_hz = find_rate(source, threads, progress)
        description["rate"] = rate_hz or description["rate"]
        notices += [] if rate_hz else [_RATE_UNKNOWN]
    return description, notices


def inspect_source(
    source: Source, options: Options, progress: Progress, *, follow: bool, earlier: Sequence[Notice] = ()
) -> Inspection:
    """With `follow`, a few strong satellites are tracked through the capture to find its gaps."""
    history, info = History(source), source.info
    if not source.seekable:
        history.end = min(info.sample_count or 2**62, round(_STREAM_S * info.sample_rate_hz))
    gaps, followed_s = [], 0.0
    with ThreadPoolExecutor(options.threads) as threads:
        findings = examine(history)
        first = survey(history, options, threads, lambda activity: progress(activity, None))
        notices = [*earlier, *findings.notices]
        is_rate_unknown = _RATE_UNKNOWN in earlier and not first.scouted
        if first.scouted:
            notices = [notice for notice in notices if notice is not _RATE_UNKNOWN]
        if not first.detections and not is_rate_unknown:
            notices.insert(0, explain_silence(findings, first, options, threads, progress))
        if first.detections and follow:
            strongest = list({d.satellite: d for d in first.detections[::-1]}.values())
            strongest = sorted(strongest, key=lambda d: -d.cn0_dbhz)[:_FOLLOWED_CHANNELS]
            quick = replace(options, smooth=False)
            run = Run(replace(first, detections=strongest), quick, Observer(progress), threads, Stopwatch())
            run.track(search=False)
            gaps, followed_s = list(run.conclude(may_track_more=False).gaps), run.reached_s

    duration_s = None if history.end is None else history.end / info.sample_rate_hz
    capture = describe_capture(findings, first.baseband, duration_s) | {"inverted": first.baseband.inverted}
    if is_rate_unknown:
        capture |= {"sample_rate_hz": None, "duration_s": None}
    notices += front_end_notices(first, gaps)
    return Inspection(capture, satellite_rows(first), [asdict(gap) for gap in gaps], followed_s, notices)
