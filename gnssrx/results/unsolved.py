"""Results without anything that positioning or a reference put in, ready to be solved again."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from gnssrx.positioning.error_parts import PART_KEYS
from gnssrx.positioning.range_sigmas import with_tracked_sigmas
from gnssrx.positioning.solution import empty_tables
from gnssrx.positioning.trajectory.slips import as_tracked
from gnssrx.results.folder import Results

_SUMMARY_KEYS = (
    "rejected", "signal_delays_m", "first_sample_utc", "first_sample_sigma_s", "mean_position", "reference",
    "precise_share", "error_budget", "allan_deviation", "verdict",
)  # fmt: skip
_CHANNEL_KEYS = (
    "range_error_m",
    "range_error_low_m",
    "range_error_high_m",
    "true_error_m",
    "pseudorange_sigma_m",
    *PART_KEYS,
)
_WARNINGS = (
    "no_fix", "unchecked_fix", "coarse_orbits", "no_ionosphere", "stale_navigation", "unhealthy", "rejected",
    "moved", "reference", "no_precise_orbits", "spoofing",
)  # fmt: skip


def without_solution(results: Results) -> Results:
    positions, geometry = empty_tables(0)
    summary = _without(results.summary, _SUMMARY_KEYS)
    summary["channels"] = [_without(channel, _CHANNEL_KEYS) for channel in summary.get("channels", [])]
    summary["warnings"] = [one for one in summary.get("warnings", []) if one["code"] not in _WARNINGS]
    solved = [name for name in results.observables if name in geometry or name.startswith("true_")]
    observables = with_tracked_sigmas(as_tracked(_without(results.observables, solved)))
    return replace(results, summary=summary, observables=observables, positions=positions)


def _without(mapping: Mapping[str, Any], keys: Collection[str]) -> dict[str, Any]:
    return {key: value for key, value in mapping.items() if key not in keys}
