"""The content of summary.json."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from importlib.metadata import version
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from gnssrx.acquisition.detection import Detection
from gnssrx.arrays import rms
from gnssrx.capture.baseband import Baseband
from gnssrx.capture.conditioning.interference import Tone
from gnssrx.capture.diagnosis import CaptureCheck, tone_notices
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.errors import Notice
from gnssrx.gps_time import GpsTime
from gnssrx.models.staleness import with_products_for
from gnssrx.models.times import GpsTimes
from gnssrx.multipath.summary import describe_channels
from gnssrx.positioning.error_parts import PART_KEYS
from gnssrx.positioning.measurements import stated
from gnssrx.positioning.options import PositioningOptions
from gnssrx.positioning.solution import Solution, empty_tables
from gnssrx.receiver.monitor import Monitor
from gnssrx.receiver.offset_notice import offset_notices
from gnssrx.receiver.options import Options
from gnssrx.receiver.run import Run
from gnssrx.receiver.search.cold_start import ColdStart
from gnssrx.receiver.solver import Outcome
from gnssrx.results.earlier import LIVE_START
from gnssrx.results.folder import Results
from gnssrx.results.reference import with_reference
from gnssrx.results.summary import FORMAT_VERSION
from gnssrx.results.tracks import StoredTrack
from gnssrx.results.verdict import verdict_of
from gnssrx.runtime.text import three_digits
from gnssrx.signals import Channel
from gnssrx.smoothing.confidence import rms_limits
from gnssrx.smoothing.errors import measured_error
from gnssrx.smoothing.track_estimate import TrackEstimate
from gnssrx.timing.breaks import Gap
from gnssrx.tracking.record import Ending, Track
from gnssrx.tracking.scintillation import scintillation_indices

_SAME_TONE_HZ = 10e3  # a drifting tone is measured anew in each block, and is listed once
_MOST_TONES = 10  # a comb of harmonics would otherwise fill the summary


def describe_capture(
    capture_check: CaptureCheck, baseband: Baseband, duration_s: float | None
) -> dict[str, Any]:
    info = baseband.history.source.info
    return {
        "name": info.name,
        "description": info.description,
        "path": info.path and str(Path(info.path).absolute()),
        "format": info.sample_format,
        "sample_rate_hz": info.sample_rate_hz,
        "band": info.band.name,
        "carrier_hz": info.carrier_hz,
        "if_hz": info.if_hz,
        "start_utc": info.start_utc and info.start_utc.isoformat(),
        "skipped_s": info.skipped_samples / info.sample_rate_hz,
        "duration_s": duration_s,
        "bandwidth_hz": baseband.passband.bandwidth_hz,
        "baseband_rate_hz": baseband.rate_hz,
        "tones": [asdict(tone) for tone in strongest_tones(baseband)],
        "levels": {
            name: list(v) if isinstance(v, tuple) else v for name, v in asdict(capture_check.levels).items()
        },
        "spectrum": {
            "frequency_hz": capture_check.frequency_hz.round().tolist(),
            "density_db": capture_check.density_db.round(2).tolist(),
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


def front_end_notices(first: ColdStart) -> list[Notice]:
    baseband = first.baseband
    info, notices = baseband.history.source.info, list(baseband.notices)
    if baseband.inverted != baseband.history.source.info.inverted:
        remedy = "Pass --no-invert, or leave out --invert" if info.inverted else "Pass --invert"
        message = f"The spectrum is mirrored from what was declared, and was put right. {remedy} to say so."
        notices.append(Notice("inverted", message))
    notices += offset_notices(baseband, first.knowledge.tuner)
    return notices + tone_notices(strongest_tones(baseband), info)


def results_of(
    outcome: Outcome, run: Run, monitor: Monitor, first: ColdStart, detections: Sequence[Detection]
) -> Results:
    """The results of a run on samples. A channel may have several `detections`, of which the first counts."""
    firsts: dict[Channel, Detection] = {}
    for detection in detections:
        firsts.setdefault(detection.channel, detection)
    summary = {
        "format_version": FORMAT_VERSION,
        "capture": describe_capture(monitor.check, first.baseband, outcome.end_s),
        "settings": Options.settings(run.options),
        "inverted": first.baseband.inverted,
        "warnings": [asdict(notice) for notice in (*monitor.notices, *front_end_notices(first))],
        "detections": [
            {
                "sat": str(d.satellite),
                "signal": d.signal.name,
                "capture_s": round(d.code_start_s, 4),
                "doppler_hz": round(d.doppler_hz, 1),
                "cn0_dbhz": round(d.cn0_dbhz, 1),
            }
            for d in firsts.values()
        ],
        "seconds_by_stage": run.stopwatch.rounded(),
    } | first.baseband.interference.summary()
    if first.baseband.history.forgets:
        summary[LIVE_START] = run.started.isoformat()
    return solved(measured(summary, outcome, run.options), outcome.solution, run.options)


def describe_gaps(gaps: Sequence[Gap]) -> list[dict[str, Any]]:
    return [{"capture_s": round(gap.capture_s, 4), "samples": gap.samples} for gap in gaps]


def measured(summary: dict[str, Any], outcome: Outcome, options: Options) -> Results:
    """Results with the channels and their observables, and no positions yet."""
    keys = sorted({(track.satellite, track.signal.name) for track in outcome.estimates})
    echoes = outcome.multipath.channels if outcome.multipath else describe_channels(*[outcome.estimates] * 2)
    channels = [
        _describe_channel([t for t in outcome.tracks if (t.satellite, t.signal.name) == key], outcome, echoes)
        for key in keys
    ]
    speeds_m_s = np.linalg.norm([outcome.solution.positions[f"v{axis}_m_s"] for axis in "xyz"], axis=0)
    indices = scintillation_indices(list(outcome.estimates), speeds_m_s)
    for key, channel in zip(keys, channels, strict=True):
        channel["s4"], channel["sigma_phi_rad"] = (_rounded(index, 3) for index in indices[key])
    notices = list(outcome.notices)
    renewed = {notice.code for notice in notices}
    settings = {"smoothed": options.smooth, "interval_s": outcome.interval_s}
    summary = summary | (outcome.multipath.summary if outcome.multipath else {})
    summary |= {
        "settings": summary["settings"] | settings,
        "tuner_offset_hz": _rounded(outcome.timeline.tuning.at(0).mean, 4) if channels else None,
        "tuner_offset_sigma_hz": _rounded(outcome.timeline.tuning.at(0).sigma, 4) if channels else None,
        "gaps": describe_gaps(outcome.timeline.gaps),
        "frequency_steps": [
            {
                "capture_s": round(step.capture_s, 3),
                "step_hz": step.step_hz and round(step.step_hz, 1),
                "tuner_offset_hz": _rounded(step.tuner.mean, 4),
            }
            for step in outcome.timeline.tuning.steps
        ],
        "warnings": [*(w for w in summary["warnings"] if w["code"] not in renewed), *map(asdict, notices)],
        "channels": channels,
    }
    in_order = sorted(
        outcome.estimates, key=lambda track: (track.satellite, track.signal.name, track.start_s)
    )
    tracks = tuple(StoredTrack.of(outcome.estimates[track]) for track in in_order)
    return Results(summary, outcome.observables, empty_tables(0)[0], outcome.navigation, tracks)


def solved(results: Results, solution: Solution, options: Options) -> Results:
    """The same results with their positions, and with their true errors if there is a reference."""
    summary, positions = results.summary, solution.positions
    week, tow_s = (results.observables[name] for name in ("gps_week", "gps_tow_s"))
    navigation, unused = with_products_for(results.navigation, GpsTimes(week, tow_s))
    has_satellites = summary.get("detections") or len(results.observables["sat"])
    warnings = [
        asdict(notice)
        for notice in (*navigation.notices, *unused, *(solution.notices if has_satellites else ()))
    ]
    drift = positions["clock_drift_m_s"][np.isfinite(positions["clock_drift_m_s"])] / SPEED_OF_LIGHT_M_S
    settings = {"ionosphere": solution.ionosphere} | PositioningOptions.settings(options)
    summary, observables = summary | solution.summary, results.observables | solution.geometry
    multipath_m = stated(observables, "multipath_sigma_m")

    def solved_channel(channel: dict[str, Any]) -> dict[str, Any]:
        own = (observables["sat"] == channel["sat"]) & (observables["signal"] == channel["signal"])
        before_any_fix = dict.fromkeys(PART_KEYS) | {
            "pseudorange_sigma_m": three_digits(rms(observables["pseudorange_sigma_m"][own])),
            "multipath_error_m": three_digits(rms(multipath_m[own])),
        }
        return channel | before_any_fix | solution.channels.get((channel["sat"], channel["signal"]), {})

    summary |= {
        "signal_delays_m": _whole_signal_delays_m(summary),
        "gnssrx_version": version("gnssrx"),
        "settings": summary.get("settings", {}) | settings,
        "products": [{"name": one.name, "kind": one.kind} for one in navigation.products],
        "clock_ppm": _rounded(1e6 * drift.mean(), 4) if len(drift) else None,
        "warnings": summary["warnings"] + [w for w in warnings if w not in summary["warnings"]],
        "channels": [solved_channel(one) for one in summary["channels"]],
    }
    for row in np.flatnonzero(np.isfinite(week))[:1]:
        navigation = navigation.at(GpsTime(int(week[row]), float(tow_s[row])))
    results = Results(summary, observables, positions, navigation, results.tracks)
    results = with_reference(results, options.reference)
    return replace(results, summary=results.summary | {"verdict": verdict_of(results)})


def _whole_signal_delays_m(summary: dict[str, Any]) -> dict[str, float | None]:
    """What the learnt filter took out of the ranges, and what the fix found to be left: against the first."""
    left_m = summary.get("signal_delays_m", {})
    learnt_m = {
        name: m for one in summary.get("front_ends", ()) for name, m in one["signal_delays_m"].items()
    }
    first_m = learnt_m.get(next(iter(left_m), None), 0.0)
    return {
        name: None if m is None else round(m + learnt_m.get(name, first_m) - first_m, 3)
        for name, m in left_m.items()
    }


def _mean(values: Any) -> float:
    known = np.asarray(values, np.float64)[np.isfinite(values)]
    return float(known.mean()) if len(known) else math.nan


def _rounded(value: float, decimals: int) -> float | None:
    return round(float(value), decimals) if math.isfinite(value) else None


def _events(track: Track, is_used: bool) -> list[dict[str, Any]]:
    events = [{"capture_s": round(track.start_s, 3), "event": "locked", "cause": None}] if is_used else []
    if is_used or track.ending is Ending.SIDE_PEAK:
        time_s = track.stop_s if track.ended_s is None else track.ended_s
        event = "ended" if track.ending is Ending.END_OF_CAPTURE else "lost"
        events.append({"capture_s": round(time_s, 3), "event": event, "cause": str(track.ending)})
    return events


def _describe_channel(
    tracks: Sequence[Track], outcome: Outcome, echoes: Mapping[tuple[str, str], dict[str, Any]]
) -> dict[str, Any]:
    estimates = [outcome.estimates[track] for track in tracks if track in outcome.estimates]
    longest: TrackEstimate = max(estimates, key=lambda estimate: len(estimate.carrier))
    sat, signal = str(longest.track.satellite), longest.track.signal.name
    observables = outcome.observables
    own = (observables["sat"] == sat) & (observables["signal"] == signal)
    bound_m, tracking_m = (
        rms(observables[name][own]) for name in ("pseudorange_bound_m", "tracking_error_m")
    )
    phase_error = measured_error(np.concatenate([e.delay[f"{e.stage}_phase_error_rad2"] for e in estimates]))
    em_moves_m = [max(moves) for moves in zip_longest(*(e.em_moves_m for e in estimates), fillvalue=0.0)]
    events = [event for track in tracks for event in _events(track, track in outcome.estimates)]
    cn0_dbhz = observables["cn0_dbhz"][own] if own.any() else longest.carrier["cn0_dbhz"]
    return {
        "sat": sat,
        "signal": signal,
        "locked_s": round(sum(e.track.stop_s - e.track.start_s for e in estimates), 3),
        "cn0_dbhz": _rounded(10 * math.log10(_mean(10 ** (cn0_dbhz / 10))), 2),
        "doppler_hz": _rounded(_mean(observables["doppler_hz"][own]), 2),
        "frames": sum(outcome.frame_counts[estimate.track] for estimate in estimates),
        "pseudorange_bound_m": three_digits(bound_m),
        "tracking_error_m": three_digits(tracking_m),
        "tracking_error_low_m": three_digits(rms_limits()[0] * tracking_m),
        "tracking_error_high_m": three_digits(rms_limits()[1] * tracking_m),
        "multipath_bound_m": three_digits(rms(observables["pseudorange_bound_rays_m"][own])),
        "pilot_data_error_m": three_digits(longest.error_to_bound * bound_m),
        "error_to_bound": three_digits(longest.error_to_bound),
        "phase_sigma_rad": three_digits(rms(observables["phase_sigma_rad"][own])),
        "phase_bound_rad": three_digits(rms(observables["phase_bound_rad"][own])),
        "phase_error_rad": three_digits(phase_error.rms),
        "phase_error_low_rad": three_digits(phase_error.low),
        "phase_error_high_rad": three_digits(phase_error.high),
        "phase_error_rad2": three_digits(phase_error.variance),
        "em_iterations": max(len(em_moves_m), 1),
        "em_moves_m": [three_digits(move_m) for move_m in em_moves_m],
        "phase_noise_rad2_s": three_digits(longest.carrier_noise.phase_rad2_s),
        "jerk_m2_s5": three_digits(
            longest.carrier_noise.jerk_rad2_s5 * (longest.track.signal.wavelength_m / math.tau) ** 2
        ),
        "code_carrier_drift_m_s": three_digits(longest.drift_m_s),
        "drift_walk_m2_s3": three_digits(longest.delay_noise.drift_walk_m2_s3),
        "events": sorted(events, key=lambda event: event["capture_s"]),
    } | echoes[sat, signal]
