"""New results from stored ones, without the capture."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gnssrx.errors import ResultsError, UsageError
from gnssrx.positioning.options import PositioningOptions
from gnssrx.positioning.skies import SecondSky, solve_among_skies
from gnssrx.positioning.solver import solve
from gnssrx.receiver.options import Options
from gnssrx.receiver.run import Run
from gnssrx.receiver.solver import FinalSolver, Recording
from gnssrx.receiver.summary import measured, solved
from gnssrx.results.folder import Results
from gnssrx.results.observed_channels import observed_channels
from gnssrx.results.reference import stored_reference
from gnssrx.results.reopening import can_be_timed, reopen
from gnssrx.results.unsolved import without_solution
from gnssrx.runtime.stage import Stopwatch
from gnssrx.smoothing.methods import METHODS
from gnssrx.spellings import parse_time
from gnssrx.timing.snapshot import snapshot_fix
from gnssrx.timing.timeline import TimeDoubt, widened


def solve_again(results: Results, **keywords: Any) -> Results:
    """The keywords are those of `Options.of`. One that is None keeps the value that made the results.

    The stored observables are used as they are, unless other epochs, smoothing or a time are asked for.
    """
    settings, stopwatch = results.summary.get("settings", {}), Stopwatch()
    stored = {"interval": settings.get("interval_s"), "smooth": settings.get("smoothed", True)}
    given = {name: value for name, value in keywords.items() if value is not None}
    earlier = (
        stored
        | PositioningOptions.stored_keywords(settings)
        | _hints(results)
        | {"multipath": settings.get("multipath")}
    )
    options = Options.of(**earlier | given)
    options = replace(
        options,
        navigation=options.navigation.merged(results.navigation),
        reference=options.reference or stored_reference(results),
    )
    changed = [name for name in (*stored, "time") if given.get(name, stored.get(name)) != stored.get(name)]
    results = without_solution(results)
    if results.summary.get("unfinished"):  # its channels are those of its last second
        results.summary["channels"] = observed_channels(results.observables, stored["interval"])
    if changed:
        again = _estimate_again(results, options, f"--{changed[0]}", stopwatch)
    else:
        with stopwatch.stage("positioning"):
            again = solve_observables(replace(results, navigation=options.navigation), options)
    return replace(again, summary=again.summary | {"seconds_by_stage": stopwatch.rounded()})


def solve_observables(results: Results, options: Options) -> Results:
    """The results with their fixes, made from their own observables and orbits as a run makes them."""
    observables, navigation, summary = results.observables, results.navigation, results.summary
    lacks_raw = np.isnan(observables.get("pseudorange_raw_m", np.nan)).all()
    if options.rinex_code == "raw" and lacks_raw and np.isfinite(observables["pseudorange_m"]).any():
        raise UsageError(
            "These observables have no raw pseudoranges. Leave --rinex-code out, or run the capture again."
        )
    is_snapshot = summary.get("detections") and np.isnan(observables["carrier_phase_cycles"]).all()
    if is_snapshot and len(observables["sat"]):
        solution = snapshot_fix(observables, navigation, options, options.knowledge(None).place)
    else:
        gaps_s = [gap["capture_s"] for gap in summary.get("gaps", ())]
        fix = partial(solve, navigation=navigation, options=options, smooth=options.smooth, gaps_s=gaps_s)
        solution = solve_among_skies(fix, observables, _skies(summary), navigation, options)
        solution = widened(solution, [TimeDoubt(**one) for one in summary.get("time_doubts", ())])
    return solved(results, solution, options)


def _skies(summary: dict[str, Any]) -> list[SecondSky]:
    return [SecondSky(**one) for one in summary.get("second_skies", ())]


def _hints(results: Results) -> dict[str, Any]:
    """Hints may have dated a short capture. Its first fix now stands in for them."""
    fixes, time = results.positions, results.summary.get("first_sample_utc")
    return {"time": time, "near": (fixes["latitude_deg"][0], fixes["longitude_deg"][0])} if time else {}


def _estimate_again(results: Results, options: Options, option: str, stopwatch: Stopwatch) -> Results:
    summary, capture = results.summary, results.summary.get("capture", {})
    instead = f"Leave {option} out, or start again from the capture or the RINEX file."
    method = METHODS.get(summary.get("settings", {}).get("tracker"))
    if not results.tracks:
        raise ResultsError(f"{option} needs the tracks of tracking.nc, and this folder has none. {instead}")
    if not can_be_timed(results.tracks):
        raise ResultsError(
            f"{option} needs each track's place in its message, which the release that wrote this folder did "
            f"not store. {instead}"
        )
    if method is None or method.needs_samples:
        raise ResultsError(f"{option} needs the samples, for the tracker that made this folder. {instead}")

    start_utc = parse_time(capture["start_utc"]) if capture["start_utc"] else None
    tracks = reopen(results.tracks)
    shapes = {
        track.origin: one.shape for track, one in zip(tracks, results.tracks, strict=True) if len(one.shape)
    }
    recording = Recording(
        capture["sample_rate_hz"],
        start_utc,
        shapes=shapes,
        jamming=summary.get("jamming", ()),
        skies=_skies(summary),
    )
    options = replace(options, method=method)
    with ThreadPoolExecutor(options.threads, "gnssrx") as threads:
        outcome = FinalSolver(recording, Run(options, threads, stopwatch=stopwatch)).solve(
            tracks, capture["duration_s"]
        )
    again = measured(summary, outcome, options)
    # Stretches on a side peak were never stored, so only the earlier summary knows of them.
    events = {(channel["sat"], channel["signal"]): channel["events"] for channel in summary["channels"]}
    for channel in again.summary["channels"]:
        channel["events"] = events.get((channel["sat"], channel["signal"]), channel["events"])
    return solved(again, outcome.solution, options)
