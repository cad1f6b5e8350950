"""What the results come to, in a few sentences."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.plots.history import has_samples
from gnssrx.plots.overview_figures import cause_text, losses
from gnssrx.plots.position_panels import bridged_fixes
from gnssrx.plots.report.error_verdict import error_sentences, error_warnings
from gnssrx.plots.report.facts import reported_fix
from gnssrx.plots.scales import finite
from gnssrx.results.folder import Results
from gnssrx.results.passed_over import passed_over_sentences
from gnssrx.results.verdict import ChannelSummary
from gnssrx.results.words import count, horizontal_m, length_text, place_text

_WEAK_DBHZ = 35.0  # under an open sky the best satellite is ten above this
_TITLES = {
    "inverted": "Mirrored spectrum",
    "gap": "Lost samples",
    "tone": "Interference",
    "no_ionosphere": "No ionosphere model",
    "week_era": "Uncertain date",
    "iq_skew": "I and Q out of step",
    "rejected": "Left out of the fix",
    "multipath": "Echoes",
}
_LOSS_REASONS = {
    "faded": "the signal faded",
    "phase_lost": "the phase could not be followed",
    "side_peak": "the code was on a side peak",
    "gap": "samples were missing",
    "frequency_step": "the radio's frequency jumped",
    "dropped": "the machine could not keep up with the radio",
}
_SILENCE = ("no_satellite", "not_tracked")


@dataclass(frozen=True, slots=True)
class Verdict:
    grade: Literal["good", "mixed", "bad"]
    headline: str
    sentences: list[str]
    warnings: list[tuple[str, str]]  # a title, and the cause with what to do


def judge(results: Results) -> Verdict:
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
    warnings += [*error_warnings(results), *_weakness(channels)]
    sentences = [*_tracking(results), *_position(results), *error_sentences(results)]
    if not fixes:
        return Verdict("mixed", "Satellites were tracked, but there is no position", sentences, warnings)
    if warnings:
        return Verdict("mixed", f"It worked, with {count(len(warnings), 'warning')}", sentences, warnings)
    return Verdict("good", "It worked", sentences, warnings)


def _known(channels: Sequence[ChannelSummary], name: str) -> Floats:
    return finite(np.array([channel[name] for channel in channels], float))


def _samples(results: Results) -> list[str]:
    summary, levels = results.summary, results.summary["capture"]["levels"]
    return [
        f"The search was for {', '.join(summary['settings']['signals'])}. The samples have a standard "
        f"deviation of {levels['standard_deviation']:.3g} counts, and {levels['rail_share']:.1%} of them "
        "are at the limits of their range. GNSS signals lie below the noise, so even a good capture looks "
        "like noise in the figures below. What they can show is a dead radio, clipping or interference."
    ]


def _tracking(results: Results) -> list[str]:
    channels, duration_s = results.summary["channels"], results.summary["capture"]["duration_s"]
    if not channels:
        return []
    satellites = count(len({channel["sat"] for channel in channels}), "satellite")
    ends = dict.fromkeys(f"{f(cn0):.0f}" for f in (min, max) if len(cn0 := _known(channels, "cn0_dbhz")))
    strength = f", at {' to '.join(ends)} dB-Hz" if ends else ""
    if not has_samples(results):
        held = f"{count(len(channels), 'signal')} from {satellites} over {duration_s:g} s{strength}"
        return [f"The part of the file that was solved has {held}.", *passed_over_sentences(results.summary)]
    tracked = f"The receiver tracked {count(len(channels), 'signal')} from {satellites} in {duration_s:.4g} s"
    causes = Counter(event["cause"] for channel in channels for event in losses(channel))
    if not causes:
        # Channels that were described from their observables alone do not tell of losses.
        is_known = all(
            event["cause"] or event["event"] == "locked" for c in channels for event in c["events"]
        )
        return [f"{tracked}{strength}{', and never lost lock' * is_known}."]
    reasons = (f"{_times(n)} because {_LOSS_REASONS.get(c, cause_text(c))}" for c, n in causes.most_common())
    return [f"{tracked}{strength}. Lock was lost {', and '.join(reasons)}."]


def _times(number: int) -> str:
    return {1: "once", 2: "twice"}.get(number, f"{number} times")


def _position(results: Results) -> list[str]:
    if (fix := reported_fix(results)) is None:
        return []
    made = count(len(results.positions["capture_s"]), "fix", "fixes")
    if bridged := int(bridged_fixes(results.positions).sum()):
        made += f" ({bridged} bridged, with too few satellites in sight)"
    where = ", and the antenna stood still" if results.summary.get("mean_position") else ", the last"
    sentence = (
        f"It made {made}{where} at {place_text(fix)}, with a sigma of "
        f"{length_text(horizontal_m(fix, 'sigma'))} horizontally "
        f"and {length_text(fix['sigma_up_m'])} vertically."
    )
    if math.isfinite(bound_m := horizontal_m(fix, "bound")):
        sentence += f" Noise alone would allow {length_text(bound_m)} and {length_text(fix['bound_up_m'])}."
    return [sentence]


def _weakness(channels: Sequence[ChannelSummary]) -> list[tuple[str, str]]:
    if not len(cn0_dbhz := _known(channels, "cn0_dbhz")) or cn0_dbhz.max() >= _WEAK_DBHZ:
        return []
    message = (
        f"The strongest signal has only {cn0_dbhz.max():.0f} dB-Hz, where an open sky gives about 45. "
        "Give the antenna a clear view and a ground plane, and check its power and the gain."
    )
    return [("Weak signals", message)]
