"""What the results come to, in a few sentences."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.plots.history import rms
from gnssrx.plots.overview_figures import Channel, losses
from gnssrx.plots.scales import finite
from gnssrx.plots.true_errors import RANGE_ERROR, position_rms_m
from gnssrx.plots.words import count, length_text, place_text

if TYPE_CHECKING:
    from gnssrx.results.folder import Results

_WEAK_DBHZ = 35.0  # under an open sky the best satellite is ten above this
_FAR_FROM_BOUND = 1.5
_TITLES = {
    "inverted": "Mirrored spectrum",
    "gap": "Lost samples",
    "tone": "Interference",
    "no_ionosphere": "No ionosphere model",
    "week_era": "Uncertain date",
}
_LOSS_REASONS = {
    "faded": "the signal faded",
    "phase_lost": "the phase could not be followed",
    "side_peak": "the code was on a side peak",
    "gap": "samples were missing",
}
_SILENCE = ("no_satellite", "not_tracked")


@dataclass(frozen=True, slots=True)
class Verdict:
    grade: Literal["good", "mixed", "bad"]
    headline: str
    sentences: list[str]
    warnings: list[tuple[str, str]]  # a title, and the cause with what to do


def judge(results: "Results") -> Verdict:
    summary = results.summary
    channels, fixes = summary["channels"], len(results.positions["capture_s"])
    silence = [warning["message"] for warning in summary["warnings"] if warning["code"] in _SILENCE]
    warnings = [
        (_TITLES.get(warning["code"], warning["code"].replace("_", " ").capitalize()), warning["message"])
        for warning in summary["warnings"]
        if warning["code"] not in _SILENCE
    ]
    if not channels and not fixes:
        return Verdict("bad", "There was nothing to track", [*silence, *_samples(results)], warnings)
    warnings += _advice(channels)
    sentences = [*_tracking(results), *_position(results), *_accuracy(channels), *_truth(results)]
    if not fixes:
        return Verdict("mixed", "Satellites were tracked, but there is no position", sentences, warnings)
    if warnings:
        return Verdict("mixed", f"It worked, with {count(len(warnings), 'warning')}", sentences, warnings)
    return Verdict("good", "It worked", sentences, warnings)


def _known(channels: Sequence[Channel], name: str) -> Floats:
    return finite(np.array([channel[name] for channel in channels], float))


def _samples(results: "Results") -> list[str]:
    summary, levels = results.summary, results.summary["capture"]["levels"]
    return [
        f"The search was for {', '.join(summary['settings']['signals'])}. The samples have a standard "
        f"deviation of {levels['standard_deviation']:.3g} counts, and {levels['rail_share']:.1%} of them "
        "are at the limits of their range. GNSS signals lie below the noise, so even a good capture looks "
        "like noise in the figures below. What they can show is a dead radio, clipping or interference."
    ]


def _tracking(results: "Results") -> list[str]:
    channels, duration_s = results.summary["channels"], results.summary["capture"]["duration_s"]
    if not channels:
        return []
    satellites = count(len({channel["sat"] for channel in channels}), "satellite")
    ends = dict.fromkeys(f"{f(cn0):.0f}" for f in (min, max) if len(cn0 := _known(channels, "cn0_dbhz")))
    strength = f", at {' to '.join(ends)} dB-Hz" if ends else ""
    tracked = f"The receiver tracked {count(len(channels), 'signal')} from {satellites} in {duration_s:.4g} s"
    causes = Counter(event["cause"] for channel in channels for event in losses(channel))
    if not causes:
        return [f"{tracked}{strength}, and never lost lock."]
    reasons = (f"{_times(n)} because {_LOSS_REASONS.get(c, c)}" for c, n in causes.most_common())
    return [f"{tracked}{strength}. Lock was lost {', and '.join(reasons)}."]


def _times(number: int) -> str:
    return {1: "once", 2: "twice"}.get(number, f"{number} times")


def _position(results: "Results") -> list[str]:
    positions = results.positions
    if not len(positions["capture_s"]):
        return []
    last = {name: column[-1] for name, column in positions.items()}
    across_m = math.hypot(last["sigma_east_m"], last["sigma_north_m"])
    return [
        f"It made {count(len(positions['capture_s']), 'fix', 'fixes')}, the last at {place_text(positions)}, "
        f"with a sigma of {length_text(across_m)} horizontally "
        f"and {length_text(last['sigma_up_m'])} vertically."
    ]


def _accuracy(channels: Sequence[Channel]) -> list[str]:
    errors_m, bounds_m = _known(channels, "pilot_data_error_m"), _known(channels, "pseudorange_bound_m")
    if len(errors_m):
        ratio = np.median(_known(channels, "error_to_bound"))
        return [
            f"On the median channel the pseudorange's noise is {length_text(float(np.median(errors_m)))}, "
            f"which is {ratio:.2f} times the Cramér-Rao bound: the least that any receiver could expect."
        ]
    if len(bounds_m):
        return [
            f"On the median channel the pseudorange's bound is {length_text(float(np.median(bounds_m)))}."
        ]
    return []


def _truth(results: "Results") -> list[str]:
    errors_m = {
        "the pseudoranges": rms(results.observables.get(RANGE_ERROR, np.empty(0))),
        "the position": position_rms_m(results),
    }
    parts = [f"{length_text(size_m)} in {name}" for name, size_m in errors_m.items() if math.isfinite(size_m)]
    return [f"Against the simulator's truth, the RMS error is {' and '.join(parts)}."] if parts else []


def _advice(channels: Sequence[Channel]) -> list[tuple[str, str]]:
    """What only shows when the channels are looked at together."""
    advice = []
    if len(cn0_dbhz := _known(channels, "cn0_dbhz")) and cn0_dbhz.max() < _WEAK_DBHZ:
        message = (
            f"The strongest signal has only {cn0_dbhz.max():.0f} dB-Hz, where an open sky gives about 45. "
            "Give the antenna a clear view and a ground plane, and check its power and the gain."
        )
        advice.append(("Weak signals", message))
    if len(ratios := _known(channels, "error_to_bound")) and np.median(ratios) > _FAR_FROM_BOUND:
        message = (
            f"The pseudoranges are {np.median(ratios):.1f} times as noisy as their C/N0 explains. "
            "Look for interference in the spectrum, and for clipping in the histogram."
        )
        advice.append(("Far from the bound", message))
    return advice
