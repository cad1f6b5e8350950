"""The content of summary.json."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from gnssrx.acquisition.detection import Detection
from gnssrx.capture.baseband import Baseband
from gnssrx.capture.interference import Tone
from gnssrx.constants import SPEED_OF_LIGHT_M_S, WAVELENGTH_M
from gnssrx.errors import Notice
from gnssrx.positioning.gaps import Gap
from gnssrx.receiver.findings import Findings
from gnssrx.receiver.options import Options
from gnssrx.receiver.solving import Outcome
from gnssrx.receiver.survey import Survey
from gnssrx.results.summary import FORMAT_VERSION
from gnssrx.smoothing.track_estimate import TrackEstimate
from gnssrx.tracking.record import Ending, Track
from gnssrx.tracking.tracker import Tracker

_MULTIPATH_M = 0.5
_TONE_WARNING_DB = -15.0
_SAME_TONE_HZ = 10e3
_MOST_TONES = 10


def describe_capture(findings: Findings, baseband: Baseband, duration_s: float | None) -> dict[str, Any]:
    info = baseband.history.source.info
    return {
        "name": info.name,
        "description": info.description,
        "path": info.path and str(Path(info.path).absolute()),
        "format": info.sample_format,
        "sample_rate_hz": info.sample_rate_hz,
        "if_hz": info.if_hz,
        "start_utc": info.start_utc and info.start_utc.isoformat(),
        "skipped_s": info.skipped_samples / info.sample_rate_hz,
        "duration_s": duration_s,
        "bandwidth_hz": baseband.passband.bandwidth_hz,
        "baseband_rate_hz": baseband.rate_hz,
        "tones": [asdict(tone) for tone in strongest_tones(baseband)],
        "levels": {
            name: list(v) if isinstance(v, tuple) else v for name, v in asdict(findings.levels).items()
        },
        "spectrum": {
            "frequency_hz": findings.frequency_hz.round().tolist(),
            "density_db": findings.density_db.round(2).tolist(),
        },
    }


def strongest_tones(baseband: Baseband) -> list[Tone]:
    tones: list[Tone] = []
    for tone in sorted(
        (t for found in baseband.tones.values() for t in found), key=lambda t: (-t.power_db, t.offset_hz)
    ):
        if len(tones) < _MOST_TONES and all(abs(tone.offset_hz - t.offset_hz) > _SAME_TONE_HZ for t in tones):
            tones.append(Tone(round(tone.offset_hz), round(tone.power_db, 1)))
    return tones


def front_end_notices(first: Survey, gaps: Sequence[Gap]) -> list[Notice]:
    baseband = first.baseband
    info, notices = baseband.history.source.info, list(baseband.history.source.notices)
    if first.calibration.mirrored:
        remedy = "Pass --no-invert, or leave out --invert" if info.inverted else "Pass --invert"
        message = f"The spectrum is mirrored from what was declared, and was put right. {remedy} to say so."
        notices.append(Notice("inverted", message))
    tones = strongest_tones(baseband)
    if tones and tones[0].power_db > _TONE_WARNING_DB:
        message = (
            f"A tone {tones[0].offset_hz / 1e3:+.0f} kHz from L1, at {tones[0].power_db:+.0f} dB against all "
            "the noise, was filtered out. Move the antenna away from computers, USB 3 cables and power "
            "supplies."
        )
        notices.append(Notice("tone", message))
    if gaps:
        size = "Samples" if gaps[0].samples is None else f"{gaps[0].samples} samples"
        more = f", and more at {len(gaps) - 1} later times" if len(gaps) > 1 else ""
        message = (
            f"{size} were lost at {gaps[0].capture_s:.2f} s{more}. No measurement is carried across a gap. "
            "Use a lower sample rate, another USB port or a faster disk."
        )
        notices.append(Notice("gap", message))
    return notices


def summarise(
    findings: Findings,
    first: Survey,
    options: Options,
    tracker: Tracker,
    detections: Sequence[Detection],
    outcome: Outcome,
    notices: Sequence[Notice],
    duration_s: float,
) -> dict[str, Any]:
    keys = sorted({(track.satellite, track.signal.name) for track in outcome.estimates})
    channels = [
        _describe_channel([t for t in tracker.tracks if (t.satellite, t.signal.name) == key], outcome)
        for key in keys
    ]
    notices = [*notices, *front_end_notices(first, outcome.gaps), *outcome.notices]
    if channels or len(outcome.observables["sat"]) or first.detections:
        notices += outcome.solution.notices
    if echoed := sorted({channel["sat"] for channel in channels if channel["multipath"]}):
        message = (
            f"Echoes move the code of {', '.join(echoed)} against its carrier; the sigmas allow for that. "
            "Put the antenna on a ground plane, away from walls."
        )
        notices.append(Notice("multipath", message))
    drift_m_s = outcome.solution.positions["clock_drift_m_s"]
    drift = drift_m_s[np.isfinite(drift_m_s)] / SPEED_OF_LIGHT_M_S
    return {
        "format_version": FORMAT_VERSION,
        "gnssrx_version": version("gnssrx"),
        "capture": describe_capture(findings, first.baseband, duration_s),
        "settings": {
            "signals": [signal.name for signal in options.signals],
            "tracker": options.tracker,
            "smoothed": options.smooth,
            "interval_s": outcome.interval_s,
            "ionosphere": outcome.solution.ionosphere,
        },
        "clock_ppm": _rounded(1e6 * drift.mean(), 4) if len(drift) else None,
        "tuner_offset_hz": _rounded(outcome.tuner.hz, 4) if channels else None,
        "tuner_offset_sigma_hz": _rounded(outcome.tuner.sigma_hz, 4) if channels else None,
        "inverted": first.baseband.inverted,
        "gaps": [{"capture_s": round(gap.capture_s, 4), "samples": gap.samples} for gap in outcome.gaps],
        "warnings": [asdict(notice) for notice in notices],
        "detections": [
            {
                "sat": str(d.satellite),
                "signal": d.signal.name,
                "capture_s": round(d.code_start_s, 4),
                "doppler_hz": round(d.doppler_hz, 1),
                "cn0_dbhz": round(d.cn0_dbhz, 1),
            }
            for d in detections
        ],
        "channels": channels,
    }


def _rounded(value: float, decimals: int) -> float | None:
    return round(float(value), decimals) if math.isfinite(value) else None


def _digits(value: float) -> float | None:
    return float(f"{value:.3g}") if math.isfinite(value) else None


def _events(track: Track, is_used: bool) -> list[dict[str, Any]]:
    events = [{"capture_s": round(track.start_s, 3), "event": "locked", "cause": None}] if is_used else []
    if is_used or track.ending is Ending.SIDE_PEAK:
        time_s = track.stop_s if track.ended_s is None else track.ended_s
        event = "ended" if track.ending is Ending.END_OF_CAPTURE else "lost"
        events.append({"capture_s": round(time_s, 3), "event": event, "cause": str(track.ending)})
    return events


def _describe_channel(tracks: Sequence[Track], outcome: Outcome) -> dict[str, Any]:
    estimates = [outcome.estimates[track] for track in tracks if track in outcome.estimates]
    longest: TrackEstimate = max(estimates, key=lambda estimate: len(estimate.carrier))
    sat, signal = str(longest.track.satellite), longest.track.signal.name
    observables = outcome.observables
    own = (observables["sat"] == sat) & (observables["signal"] == signal)

    def mean(values: Any) -> float:
        known = np.asarray(values, np.float64)[np.isfinite(values)]
        return float(known.mean()) if len(known) else math.nan

    sigma_m, bound_m = (
        math.sqrt(mean(observables[f"pseudorange_{n}_m"][own] ** 2)) for n in ("sigma", "bound")
    )
    echo_m = max(math.sqrt(estimate.delay_noise.echo_m2) for estimate in estimates)
    events = [event for track in tracks for event in _events(track, track in outcome.estimates)]
    cn0_dbhz = observables["cn0_dbhz"][own] if own.any() else longest.carrier["cn0_dbhz"]
    return {
        "sat": sat,
        "signal": signal,
        "locked_s": round(sum(e.track.stop_s - e.track.start_s for e in estimates), 3),
        "cn0_dbhz": _rounded(10 * math.log10(mean(10 ** (cn0_dbhz / 10))), 2),
        "doppler_hz": _rounded(mean(observables["doppler_hz"][own]), 2),
        "frames": sum(outcome.frame_counts[estimate.track] for estimate in estimates),
        "pseudorange_sigma_m": _digits(sigma_m),
        "pseudorange_bound_m": _digits(bound_m),
        "pilot_data_error_m": _digits(longest.error_to_bound * bound_m),
        "error_to_bound": _digits(longest.error_to_bound),
        "phase_noise_rad2_s": _digits(longest.carrier_noise.phase_rad2_s),
        "jerk_m2_s5": _digits(longest.carrier_noise.jerk_rad2_s5 * (WAVELENGTH_M / math.tau) ** 2),
        "code_carrier_drift_m_s": _digits(longest.drift_m_s),
        "drift_walk_m2_s3": _digits(longest.delay_noise.drift_walk_m2_s3),
        "echo_m": _digits(echo_m),
        "multipath": echo_m > _MULTIPATH_M,
        "events": sorted(events, key=lambda event: event["capture_s"]),
    }
