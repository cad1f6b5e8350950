"""The verdict's words on accuracy. They rest on measured errors, never on a sigma's likeness to its bound."""

import math
from collections.abc import Sequence

import numpy as np

from gnssrx.plots.accuracy import (
    Accuracy,
    measured_only,
    phase_accuracy,
    pooled,
    range_accuracy,
    true_range_accuracy,
)
from gnssrx.plots.scales import finite
from gnssrx.plots.true_errors import position_rms_m, truth_name
from gnssrx.results.folder import Results
from gnssrx.results.verdict import ChannelSummary, known, verdict_of
from gnssrx.results.words import length_text, listed

_POOR_PHASE = 3.0
_NOISY = 1.5
_UNSETTLED_SIGMAS, _UNSETTLED_M = 3.0, 1.0


def error_sentences(results: Results) -> list[str]:
    channels, verdict = results.summary["channels"], verdict_of(results)["text"]
    return [verdict, *_ranges(results), *_true_position(results), *_phases(channels), *_noise(channels)]


def _ranges(results: Results) -> list[str]:
    channels = results.summary["channels"]
    if accuracies := measured_only(true_range_accuracy(results, channel) for channel in channels):
        size = length_text(pooled(accuracies).error)
        return [f"Against {truth_name(results)}, the pseudoranges' whole error is {size} (RMS)."]
    if accuracies := measured_only(map(range_accuracy, channels)):
        error, low, high = map(length_text, (whole := pooled(accuracies))[2:])
        size = f"{error} ({low} to {high} at 95%)" if whole.low > 0 else f"at most {high}"
        return [f"Against the fix that the other satellites make, the pseudoranges' whole error is {size}."]
    if len(results.positions["capture_s"]) and "left_out_residual_m" not in results.observables:
        return ["An earlier release stored these results, and gnssrx solve will measure the ranges' errors."]
    return []


def _true_position(results: Results) -> list[str]:
    if not math.isfinite(error_m := position_rms_m(results)):
        return []
    sentence = f"Against {truth_name(results)}, the position's RMS error is {length_text(error_m)}"
    reference = results.summary.get("reference", {})
    across_m, most_m = known(reference, "rms_horizontal_m"), known(reference, "p95_horizontal_m")
    if math.isfinite(across_m + most_m):
        sentence += f"; horizontally it is {length_text(across_m)}, and 95% lie within {length_text(most_m)}"
    return [f"{sentence}."]


def _phases(channels: Sequence[ChannelSummary]) -> list[str]:
    if not (accuracies := measured_only(map(phase_accuracy, channels))):
        return []
    usual = Accuracy(*np.median(accuracies, axis=0))
    bound, sigma, error, low, high = (f"{1e3 * rad:.{int(rad < 0.00995)}f}" for rad in usual)
    size = f"too small to measure, and at most {high} mrad"
    if not usual.is_upper_limit:
        size = f"{error} mrad ({low} to {high} at 95%)"
    return [
        f"On the median channel the carrier's measured tracking error, which sees no echo, is {size}; "
        f"its sigma is {sigma} mrad and its bound {bound} mrad."
    ]


def _noise_ratio(channels: Sequence[ChannelSummary]) -> float:
    ratios = finite(np.array([known(channel, "error_to_bound") for channel in channels]))
    return float(np.median(ratios)) if len(ratios) else math.nan


def _noise(channels: Sequence[ChannelSummary]) -> list[str]:
    if math.isnan(ratio := _noise_ratio(channels)):
        return []
    return [
        f"The code's thermal noise is {ratio:.2f} times what its C/N0 predicts. "
        "That checks the radio, and cannot see an echo or a wrong estimate."
    ]


def error_warnings(results: Results) -> list[tuple[str, str]]:
    """Each warning has a title, and the cause with what to do."""
    channels, warnings = results.summary["channels"], []
    if names := [_name(channel) for channel in channels if _has_poor_phase(phase_accuracy(channel))]:
        message = (
            f"The phase error of {listed(names)} is over {_POOR_PHASE:g} times its bound, so the tracker did "
            "not follow the carrier as well as it could have. Do not rely on the phase's sigma."
        )
        warnings.append(("Poor phase", message))
    if names := [_name(channel) for channel in channels if _is_unsettled(channel)]:
        message = (
            f"The EM was still moving the delay of {listed(names)} when it stopped. Distrust those ranges."
        )
        warnings.append(("Not converged", message))
    if (ratio := _noise_ratio(channels)) > _NOISY:
        message = (
            f"The pseudoranges are {ratio:.1f} times as noisy as their C/N0 explains. "
            "Look for interference in the spectrum, and for clipping in the histogram."
        )
        warnings.append(("Excess noise", message))
    return warnings


def _name(channel: ChannelSummary) -> str:
    return f"{channel['sat']} {channel['signal']}"


def _has_poor_phase(phase: Accuracy) -> bool:
    """The margin is twice the 95% interval's, which one good channel in forty would exceed by chance."""
    return 2 * phase.low**2 - phase.error**2 > (_POOR_PHASE * phase.bound) ** 2


def _is_unsettled(channel: ChannelSummary) -> bool:
    moves_m = np.array(channel.get("em_moves_m", ()), float)
    limit_m = np.fmax(_UNSETTLED_SIGMAS * known(channel, "pseudorange_sigma_m"), _UNSETTLED_M)
    return len(moves_m) > 1 and bool(moves_m[-1] > limit_m)
