"""What can be said of a capture without any satellite, and why none was found."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from gnssrx.acquisition import strategy
from gnssrx.acquisition.detector import Detector
from gnssrx.arrays import Array, Floats
from gnssrx.capture.baseband import Baseband
from gnssrx.capture.conditioning import to_complex
from gnssrx.capture.diagnosis import USUAL_RATES_HZ, value_notices
from gnssrx.capture.history import History
from gnssrx.capture.levels import Levels, levels_of, spread_values
from gnssrx.capture.source import CaptureInfo, Source
from gnssrx.capture.spectrum import power_density
from gnssrx.errors import CaptureError, Notice
from gnssrx.receiver.options import Options
from gnssrx.receiver.survey import Survey
from gnssrx.signals import E1, L1CA, SIGNALS

_SPECTRUM_BINS = 512
_STREAM_LOOK_S = (0.3, 0.1)  # skip the radio's settling, then look this long
_RATES_TRIED_ON_BOC = 8


@dataclass(frozen=True, slots=True)
class Findings:
    levels: Levels
    frequency_hz: Floats  # from the centre of the capture
    density_db: Floats  # over the median
    notices: tuple[Notice, ...]


def examine(history: History) -> Findings:
    source, info = history.source, history.source.info
    if source.seekable:
        values = spread_values(source)
    else:
        values = history.read(0, round(sum(_STREAM_LOOK_S) * info.sample_rate_hz))[1]
        values = values[-round(_STREAM_LOOK_S[1] * info.sample_rate_hz) :]
    if not len(values):
        raise CaptureError(f"{info.name} gave no samples. Check that the program that feeds it is running.")
    frequency_hz, density = power_density(to_complex(values), info.sample_rate_hz, _SPECTRUM_BINS)
    density = np.maximum(density, 1e-9 * density.max() + 1e-30)
    shown = frequency_hz >= (-np.inf if info.is_complex else 0)
    density_db = 10 * np.log10(density / np.median(density))
    levels = levels_of(values, info)
    return Findings(
        levels, frequency_hz[shown], density_db[shown], tuple(value_notices(values, levels, info))
    )


@dataclass(frozen=True, slots=True)
class _Redescribed:
    """A file's samples under another description."""

    source: Source
    info: CaptureInfo
    seekable: bool = True
    notices: tuple[Notice, ...] = ()

    def read(self, start: int, count: int) -> Array:
        return self.source.read(start, count)

    def close(self) -> None:
        self.source.close()


def find_rate(
    source: Source, threads: Executor, progress: Callable[[str, float | None], None]
) -> float | None:
    """The first of the usual sample rates at which a satellite shows."""
    start = min(round(0.3 * USUAL_RATES_HZ[0]), (source.info.sample_count or 0) // 4)
    # C/A is in every real sky and cheap to search; a simulated capture may hold Galileo alone.
    plans = (
        (L1CA, USUAL_RATES_HZ, strategy.TCXO_HZ),
        (E1, USUAL_RATES_HZ[:_RATES_TRIED_ON_BOC], 0.0),
        (L1CA, USUAL_RATES_HZ[:_RATES_TRIED_ON_BOC], strategy.CRYSTAL_HZ),
    )
    for signal, rates_hz, clock_hz in plans:
        for rate_hz in (rate_hz for rate_hz in rates_hz if rate_hz > 2 * abs(source.info.if_hz)):
            progress(f"Trying {rate_hz / 1e6:g} MS/s", None)
            history = History(_Redescribed(source, replace(source.info, sample_rate_hz=rate_hz)))
            detector = Detector(Baseband(history, start / rate_hz), threads)
            if strategy.probe(detector, signal, start / rate_hz, clock_hz):
                return rate_hz
    return None


def explain_silence(
    findings: Findings,
    first: Survey,
    options: Options,
    threads: Executor,
    progress: Callable[[str, float | None], None],
) -> Notice:
    """Why nothing was measured: the cause where it can be found, else the likely ones."""
    source = first.baseband.history.source
    info = source.info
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
    if first.scouted:
        others = ",".join(
            name for name, signal in SIGNALS.items() if any(d.signal is signal for d in first.scouted)
        )
        cause = (
            f"No satellite was found on {wanted}, but {others} is there. "
            f"Leave out --signals, or add {others} to it."
        )
    elif duration_s < 0.99 * shortest_s:
        cause = f"The capture lasts {1e3 * duration_s:.2g} ms, less than one code period. Record for longer."
    elif findings.levels.silent_share + findings.levels.missing_share > 0.99:
        cause = "The samples never change. Check that the radio was running, and record again."
    elif any(notice.code == "format" for notice in findings.notices):
        cause = "No satellite was found. " + next(n.message for n in findings.notices if n.code == "format")
    elif source.seekable and (rate_hz := find_rate(source, threads, progress)) not in (
        None,
        info.sample_rate_hz,
    ):
        assert rate_hz
        cause = (
            f"No satellite was found at {info.sample_rate_hz / 1e6:g} MS/s, but there are some at "
            f"{rate_hz / 1e6:g} MS/s. Pass --rate {rate_hz / 1e6:g}e6."
        )
    else:
        cause = (
            "No satellite was found. The likely causes: an active antenna with no power (switch the bias "
            "tee on); no view of the sky; too little gain; a radio that was not tuned to 1575.42 MHz (pass "
            "--center or --if); or a wrong --rate or --format."
        )
    return Notice("no_satellite", cause)
