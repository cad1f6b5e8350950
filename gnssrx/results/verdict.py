"""The verdict on a run: how near its tracker came to the bound, and what limits its ranges.

These are separate questions. Under a real sky the best tracker leaves ranges that are ten times their bound.
"""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.results.words import length_text, listed
from gnssrx.runtime.text import three_digits
from gnssrx.smoothing.confidence import TRACKING_FREEDOM, rms_limits

if TYPE_CHECKING:
    from gnssrx.results.folder import Results

ChannelSummary = Mapping[str, Any]
"""An entry of the summary's `channels`."""

_NEAR = 2.0  # times the bound. It is 6 dB, which is about what a well-tuned loop loses to a smoother.
_FAR_BUDGETS = 3.0  # Gaussian errors pass this once in 370
_PARTS = {"noise": "tracking_error_m", "multipath": "multipath_error_m", "models": "model_error_m"}
_STANDINGS = {
    "near_bound": "The tracker is near the bound",
    "above_bound": "The tracker is above the bound",
    "unknown": "Whether the tracker is near the bound cannot be told",
}
_NO_TRACKS = "The tracker's error was not measured. That takes a run of this release that tracks a satellite."
_LIMITS = {
    "noise": "Noise limits the ranges",
    "multipath": "Multipath limits the ranges",
    "models": "The models of orbits, clocks and atmosphere limit the ranges, as is usual under an open sky",
}


class Ratio(NamedTuple):
    """A measured error over its bound, with its limits at 95%. NaN where it is unknown."""

    value: float = math.nan
    low: float = math.nan
    high: float = math.nan

    def __str__(self) -> str:
        if self.low == 0:
            return f"at most {self.high:.1f} times"
        return f"{self.value:.1f} times ({self.low:.1f} to {self.high:.1f})"


def known(entry: Mapping[str, Any], key: str) -> float:
    """NaN for a value that is unknown, or that the release which stored these results did not have."""
    return math.nan if (value := entry.get(key)) is None else float(value)


def verdict_of(results: "Results") -> dict[str, Any]:
    """The `verdict` of summary.json."""
    channels = results.summary.get("channels", [])
    code, phase = _code_ratio(channels), _phase_ratio(channels)
    tracking = "near_bound" if code.high <= _NEAR and phase.high <= _NEAR else "unknown"
    tracking = "above_bound" if code.low > _NEAR or phase.low > _NEAR else tracking
    parts_m, far = pooled_parts_m(results), far_off(results)
    limited_by = max(parts_m, key=parts_m.__getitem__, default="unknown")
    sentences = [_NO_TRACKS]
    if math.isfinite(code.value):
        sentences = [_tracking_text(tracking, code, phase), _limit_text(limited_by, parts_m, channels)]
    if far:
        named = listed([f"{sat} by {length_text(error_m)}" for sat, error_m in far.items()])
        sentences.append(f"Far beyond their error budget: {named}.")
    ratios = {
        f"{name}_ratio{end}": three_digits(value)
        for name, ratio in (("code", code), ("phase", phase))
        for end, value in zip(("", "_low", "_high"), ratio, strict=True)
    }
    text = " ".join(sentences)
    return {"tracking": tracking, **ratios, "limited_by": limited_by, "far_off": list(far), "text": text}


def far_off(results: "Results") -> dict[str, float]:
    """The satellites whose ranges are surely beyond their whole budget, with the error, the worst first."""
    found: dict[str, float] = {}
    for channel in results.summary.get("channels", []):
        keys = "true_error_m", "range_error_m", "range_error_low_m", "range_budget_m", "model_budget_m"
        true_m, measured_m, least_m, budget_m, models_m = (known(channel, key) for key in keys)
        is_far = min(measured_m, least_m + budget_m) > _FAR_BUDGETS * budget_m
        # A true error also holds the atmosphere's, which the other satellites' fix shares.
        if is_far or true_m > _FAR_BUDGETS * math.hypot(budget_m, models_m):
            error_m = measured_m if math.isnan(true_m) else true_m
            found[channel["sat"]] = max(error_m, found.get(channel["sat"], 0.0))
    return dict(sorted(found.items(), key=lambda entry: -entry[1]))


def pooled_parts_m(results: "Results") -> dict[str, float]:
    """The RMS of each of the three parts, over the ranges that the fix used. Empty unless all are known."""
    channels, table = results.summary.get("channels", []), results.observables
    if "used" not in table:
        return {}
    sats, signals = (table[name][table["used"] == 1] for name in ("sat", "signal"))
    counts = np.array([np.sum((sats == c["sat"]) & (signals == c["signal"])) for c in channels])
    parts_m = _columns(channels, *_PARTS.values())
    if not (counts := counts * np.isfinite(parts_m).all(axis=0)).any():
        return {}
    return dict(
        zip(_PARTS, np.sqrt(np.nan_to_num(parts_m) ** 2 @ counts / counts.sum()).tolist(), strict=True)
    )


def _columns(channels: Sequence[ChannelSummary], *keys: str) -> Floats:
    return np.array([[known(channel, key) for channel in channels] for key in keys])


def _measured(channels: Sequence[ChannelSummary], bound: str, *keys: str) -> Floats:
    """The time in lock, the bound and those keys, of the channels that have them all."""
    values = _columns(channels, "locked_s", bound, *keys)
    return values[:, np.isfinite(values).all(axis=0) & (values[:2] > 0).all(axis=0)]


def _code_ratio(channels: Sequence[ChannelSummary]) -> Ratio:
    """The RMS of the channels' ratios, with Satterthwaite's degrees of freedom."""
    locked_s, bound_m, error_m = _measured(channels, "pseudorange_bound_m", "tracking_error_m")
    if not (shares := locked_s / locked_s.sum() * (error_m / bound_m) ** 2).any():
        return Ratio()
    low, high = rms_limits(TRACKING_FREEDOM * shares.sum() ** 2 / (shares @ shares))
    return Ratio(ratio := math.sqrt(shares.sum()), low * ratio, high * ratio)


def _phase_ratio(channels: Sequence[ChannelSummary]) -> Ratio:
    """The RMS of the channels' ratios, whose squares are read with independent Gaussian errors."""
    keys = "phase_bound_rad", "phase_error_rad2", "phase_error_rad", "phase_error_high_rad"
    locked_s, bound_rad, variance_rad2, error_rad, high_rad = _measured(channels, *keys)
    if not len(locked_s):
        return Ratio()
    squares, reaches = variance_rad2 / bound_rad**2, (high_rad**2 - error_rad**2) / bound_rad**2
    # Deep fades make a reading mostly noise, which counts for little. No few channels may speak for the sky.
    trust = 1 / (1 + (reaches / np.maximum(squares - 2 * reaches, 1)) ** 2)
    weights = locked_s * np.minimum(trust, np.median(trust))
    mean, reach = np.average(squares, weights=weights), np.linalg.norm(weights * reaches) / weights.sum()
    return Ratio(*np.sqrt(np.maximum([mean, mean - reach, max(mean, 0) + reach], 0)).tolist())


def _tracking_text(tracking: str, code: Ratio, phase: Ratio) -> str:
    of_phase = "in phase it could not be measured" if math.isnan(phase.value) else f"in phase {phase}"
    return f"{_STANDINGS[tracking]}: its measured error in code is {code} the HCRB, and {of_phase}."


def _limit_text(limited_by: str, parts_m: Mapping[str, float], channels: Sequence[ChannelSummary]) -> str:
    if not parts_m:
        return "To tell what limits the ranges takes a fix with a satellite to spare."
    tracking, multipath, models = (length_text(m) if m >= 0.01 else "under 1 cm" for m in parts_m.values())
    echoed = sorted({channel["sat"] for channel in channels if channel["multipath"]})
    return (
        f"{_LIMITS[limited_by]}. A range's error is {tracking} from tracking, {multipath} from multipath and "
        f"{models} from the models (RMS).{f' Echoes were found on {listed(echoed)}.' * bool(echoed)}"
    )
