"""What a capture is and what is wrong with it, without processing it in full."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from gnssrx.capture.bands import BANDS, L1, band_of_signals
from gnssrx.capture.description import MAX_RATE_HZ
from gnssrx.capture.diagnosis import ASK_INSPECT, other_format
from gnssrx.capture.file_source import FileSource
from gnssrx.capture.formats.format_guess import guess_format, rival_formats, spread_bytes
from gnssrx.capture.formats.sample_formats import USUAL_FORMATS, SampleFormat, find_format, parse_format
from gnssrx.capture.history import History
from gnssrx.capture.levels import spread_values
from gnssrx.capture.opening import open_capture
from gnssrx.capture.source import CaptureInfo, Source
from gnssrx.errors import CaptureError, Notice, UnknownFormatError, UnknownRateError
from gnssrx.receiver.interpretations import described_strength, find_interpretation
from gnssrx.receiver.monitor import Monitor
from gnssrx.receiver.options import Options
from gnssrx.receiver.packings import choose_packing
from gnssrx.receiver.run import Observer, Run
from gnssrx.receiver.search.cold_start import ColdStart, cold_start
from gnssrx.receiver.silence import explain_silence
from gnssrx.receiver.solver import FinalSolver, Recording
from gnssrx.receiver.summary import describe_capture, front_end_notices
from gnssrx.receiver.tracking import Tracking
from gnssrx.receiver.trials import USUAL_RATES_HZ, OpenQuestions, changed_keywords
from gnssrx.runtime.stage import Progress
from gnssrx.signals.replica import period_samples
from gnssrx.timing import notices as time_notices
from gnssrx.timing.breaks import Gap

_FOLLOWED_CHANNELS = 6  # enough to tell a gap from a fade, and to measure it
_STREAM_S = 5.0  # of a stream are inspected: the radio has settled, and the thorough search has been made
_RIVALS_SEARCHED = 24  # white noise leaves open six orders, real or complex, in two codings
_RATE_UNKNOWN = Notice(
    "rate",
    "The sample rate is unknown, and no satellite shows at any of the usual ones. Pass --rate, and --if or "
    "--center if the radio was not tuned to the carrier.",
)
_PACKING_UNKNOWN = Notice("format", "The format is only a guess from the bytes: no satellite confirms it.")
_NO_READING_FITS = (
    "No reading that gnssrx knows fits better. Unpack the file to bytes with the recorder's tools."
)


@dataclass(frozen=True, slots=True)
class Inspection:
    capture: dict[str, Any]
    satellites: list[dict[str, Any]]
    gaps: list[dict[str, Any]]
    followed_s: float  # how much was checked for gaps
    notices: list[Notice]  # if there is no satellite, the first says why
    first: ColdStart


def satellite_rows(first: ColdStart) -> list[dict[str, Any]]:
    rate_hz = first.baseband.history.source.info.sample_rate_hz
    tuner_offset_hz = first.knowledge.tuner.mean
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
    """Fill in what a file's description lacks, and correct its format. The keys are `open_capture`'s."""
    if not Path(description["capture"][0]).is_file():
        return description, []
    given, (description, is_random) = description, _with_stand_ins(description, options)
    has_rate = description["rate"] == given["rate"]
    with ThreadPoolExecutor(options.threads) as threads, ExitStack() as stack:
        packings = _rival_packings(description, options, description["format"] == given["format"])
        notices: list[Notice] = []
        if not packings:
            description, notices = _with_likely_format(description, options, threads)
        sources = [stack.enter_context(closing(_open(description, options)))]
        info = sources[0].info
        for other in [each.name for each in packings if each.name != info.sample_format][:_RIVALS_SEARCHED]:
            with suppress(CaptureError):
                sources.append(stack.enter_context(closing(_open(description | {"format": other}, options))))
        questions = OpenQuestions(
            rate=not has_rate,
            tuning=not info.if_hz and given["if_hz"] is None and given["center_hz"] is None,
            band=given["band"] is given["center_hz"] is None and band_of_signals(options.signals) is None,
            format=description["format"] != given["format"],
            mirror=given["if_hz"] is given.get("invert") is None,
            thorough=not has_rate,
        )
        reading = find_interpretation(sources, questions, threads, progress)
        if reading is None:
            if questions.band and (other_stream := _other_stream(description, options, threads)):
                return other_stream, notices
            if is_random:
                raise UnknownFormatError(
                    f"Nothing says what the sample format of {info.name} is, and no satellite shows in any "
                    f"reading of its bytes. Pass --rate, and --format with {USUAL_FORMATS}."
                )
            notices += [_PACKING_UNKNOWN] * bool(packings and questions.format)
            return description, notices if has_rate else [*notices, _RATE_UNKNOWN]
        description = description | changed_keywords(info, reading)
        if packings:
            progress("Comparing the readings of packed values", None)
            fixed = {"rate": reading.sample_rate_hz if has_rate else None, "invert": given.get("invert")}
            changes, notices = choose_packing(
                lambda more: _open(description | more, options), packings, fixed, threads
            )
            description = description | changes
    if description["format"] != given["format"]:
        notices += _format_notices(info, parse_format(description["format"]), not questions.format)
    return description, notices


def _format_notices(info: CaptureInfo, found: SampleFormat, was_declared: bool) -> list[Notice]:
    if found.channels == 2:
        message = (
            f"{info.name} holds two interleaved channels, and channel {found.channel + 1} was read. For the "
            f"other, pass --format {replace(found, channel=1 - found.channel).name}."
        )
        return [Notice("partly_used", message)]
    return [_reread_notice(info.sample_format, found.name)] * was_declared


def _rival_packings(
    description: dict[str, Any], options: Options, is_declared: bool
) -> dict[SampleFormat, float]:
    """The readings that the bytes leave open, if the values may be packed and no metadata says how."""
    with closing(_open(description, options)) as source:
        stored = find_format(source.info.sample_format)
        if stored is None or not isinstance(source, FileSource):
            return {}
        rivals = rival_formats(spread_bytes(source.read_bytes, source.size))
    # A declared reading wins wherever the satellites cannot tell it from another.
    return rivals | {stored: -math.inf} if rivals and is_declared else rivals


def _open(description: dict[str, Any], options: Options) -> Source:
    return open_capture(**description, signals=options.signals)


def _with_stand_ins(description: dict[str, Any], options: Options) -> tuple[dict[str, Any], bool]:
    """A description that opens the file, and whether its format is unknown and its bytes look random."""
    description, is_random = dict(description), False
    while True:
        try:
            _open(description, options).close()
            return description, is_random
        except UnknownFormatError:
            guess = guess_format(description["capture"][0])
            # Bytes that look random may be the packed signs of white noise.
            description["format"], is_random = guess or "c1", guess is None
        except UnknownRateError:
            fitting = (hz for hz in USUAL_RATES_HZ if hz > 2.5 * abs(description["if_hz"] or 0))
            description["rate"] = next(fitting, MAX_RATE_HZ)


def _with_likely_format(
    description: dict[str, Any], options: Options, threads: Executor
) -> tuple[dict[str, Any], list[Notice]]:
    """The format that the bytes point to, unless satellites show more strongly in the declared one."""
    with closing(_open(description, options)) as declared:
        likely = other_format(spread_values(declared), declared.info)
        if likely is None:
            return description, []
        changed = description | {"format": likely.name}
        with closing(_open(changed, options)) as other:
            if described_strength(declared, threads) > described_strength(other, threads):
                return description, []
    return changed, [_reread_notice(declared.info.sample_format, likely.name)]


def _reread_notice(declared: str, likely: str) -> Notice:
    return Notice(
        "format", f"The samples are declared as {declared}, but look like {likely}. They were read so."
    )


def _other_stream(description: dict[str, Any], options: Options, threads: Executor) -> dict[str, Any] | None:
    """The description of another band's stream in the same recording, if satellites show there."""
    for band in BANDS:
        with suppress(CaptureError), closing(_open(description | {"band": band}, options)) as source:
            if band != L1.name and described_strength(source, threads):
                return description | {"band": band}
    return None


def inspect_source(
    source: Source, options: Options, progress: Progress, *, follow: bool, earlier: Sequence[Notice] = ()
) -> Inspection:
    """With `follow`, a few strong satellites are tracked through the capture to find its gaps."""
    history, info = History(source), source.info
    options = replace(options.within(info.band), smooth=False)
    if history.forgets:
        history.end = min(info.sample_count or 2**62, round(_STREAM_S * info.sample_rate_hz))
    with ThreadPoolExecutor(options.threads) as threads:
        run = Run(options, threads, Observer(progress))
        monitor = Monitor(history, run)
        first = cold_start(history, options, threads, progress)
        notices = [*earlier, *monitor.notices]
        if follow and source.seekable:  # `inspect` has tried the other readings
            notices = [replace(n, message=n.message.replace(ASK_INSPECT, _NO_READING_FITS)) for n in notices]
        is_rate_unknown = _RATE_UNKNOWN in earlier and not first.coarse
        if first.coarse:
            notices = [notice for notice in notices if notice is not _RATE_UNKNOWN]
        if not first.detections and not is_rate_unknown:
            notices.insert(0, explain_silence(monitor.check, first, run))
        gaps, followed_s = _find_gaps(first, run, monitor) if first.detections and follow else ([], 0.0)

    duration_s = None if history.end is None else history.end / info.sample_rate_hz
    capture = describe_capture(monitor.check, first.baseband, duration_s)
    capture["inverted"] = first.baseband.inverted
    if is_rate_unknown:
        capture |= {"sample_rate_hz": None, "duration_s": None}
    notices += [*front_end_notices(first), *time_notices.of_gaps(gaps)]
    gap_rows = [asdict(gap) for gap in gaps]
    return Inspection(capture, satellite_rows(first), gap_rows, followed_s, notices, first)


def _find_gaps(first: ColdStart, run: Run, monitor: Monitor) -> tuple[Sequence[Gap], float]:
    """The gaps that the strongest satellites show, and for how long they were followed."""
    best = {detection.satellite: detection for detection in reversed(first.detections)}
    strongest = sorted(best.values(), key=lambda d: -d.cn0_dbhz)[:_FOLLOWED_CHANNELS]
    tracking = Tracking(replace(first, detections=strongest), run, monitor)
    tracking.searches.seeks_new = False
    end_s = tracking.go_through([])
    outcome = FinalSolver(Recording.of(first, tracking.bank), run).solve(tracking.bank.tracks, end_s)
    return outcome.timeline.gaps, end_s
