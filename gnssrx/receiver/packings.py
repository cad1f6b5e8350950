"""Lets the satellites choose among readings of packed values, several of which may show something.

The right reading is the strongest. Its mirror image is as strong, but has codes that run against their
Dopplers.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

from gnssrx.acquisition.calibration import mirror_and_offset
from gnssrx.acquisition.cross_correlation import without_cross_correlations
from gnssrx.acquisition.detection import Detection
from gnssrx.acquisition.dwell import FALSE_ALARM_RATE, LEAST_LOOK_S, QUICK_S
from gnssrx.acquisition.refinement import refine
from gnssrx.acquisition.search import Effort, search
from gnssrx.capture.baseband import Baseband
from gnssrx.capture.formats.sample_formats import SampleFormat, parse_format
from gnssrx.capture.history import History
from gnssrx.capture.source import Source
from gnssrx.errors import CaptureError, Notice
from gnssrx.receiver.interpretations import is_clear_of_image, quick_look, settled_s
from gnssrx.receiver.search.channels import channels_of, largest_doppler_hz
from gnssrx.receiver.trials import stored_if_hz
from gnssrx.signals.prior import Prior
from gnssrx.signals.response import response_of

Keywords = dict[str, Any]  # of `open_capture`

_SATELLITES = 4  # the strongest hold most of the evidence, if they lie clear of their images
_SURE_LOG_ODDS = math.log(1e3)
_SAME_STRENGTH = 0.02  # each reading's noise density is measured to about a percent
_SAME_COST_BITS = 0.02  # several times the scatter of a cost


def choose_packing(
    opened: Callable[[Keywords], Source],
    costs: Mapping[SampleFormat, float],
    given: Keywords,
    threads: Executor,
) -> tuple[Keywords, list[Notice]]:
    """What to change in a description that shows satellites. `opened` opens the file with such changes.

    The rate and the mirroring stand where the user or the metadata has `given` them.
    """
    with closing(opened({})) as source:
        info, found = source.info, quick_look(source, threads, any_crystal=True)
        first, start_s = parse_format(info.sample_format), settled_s(info)
    if not found:
        return {}, []
    found = sorted(found, key=is_clear_of_image, reverse=True)[:_SATELLITES]

    def keywords(reading: SampleFormat, if_sign: int) -> Keywords:
        """Bytes pass at the same rate in every reading that shows the satellites."""
        changes: Keywords = {} if reading == first else {"format": reading.name}
        if reading.sample_bits != first.sample_bits:
            changes["rate"] = info.sample_rate_hz * first.sample_bits / reading.sample_bits
        if if_sign < 0:
            changes |= {"if_hz": -stored_if_hz(info), "center_hz": None}
        return changes

    def strength(reading: SampleFormat) -> tuple[float, int]:
        snrs = [(0.0, 1)]
        for sign in (1, -1) if reading.is_complex and info.if_hz else (1,):
            with suppress(CaptureError), closing(opened(keywords(reading, sign))) as rival:
                # A wrong order within a word moves the bytes, and so the codes that were found in that order.
                most = (
                    max(reading.word_bytes, first.word_bytes) - 1
                    if reading.word_bytes != first.word_bytes
                    else 0
                )
                shifts_s = [n * 8 / first.sample_bits / info.sample_rate_hz for n in range(-most, most + 1)]
                snrs.append((_total_snr(rival, found, start_s, shifts_s), sign))
        return max(snrs)

    costs = {first: math.inf} | _with_channels(costs, first)
    best, strengths = first, dict[SampleFormat, tuple[float, int]]()
    # The losses from a wrong order and from a wrong coding multiply, so one change at a time finds the best.
    while near := [
        each
        for each in costs
        if each not in strengths
        and _is_one_change(best, each)
        and (given["rate"] is None or each.sample_bits == first.sample_bits)
    ]:
        strengths.update(zip(near, threads.map(strength, near), strict=True))
        best = max(strengths, key=strengths.__getitem__)

    # A signal's energy over the noise density is also the logarithm of its likelihood.
    least = (1 - _SAME_STRENGTH) * strengths[best][0] - _SURE_LOG_ODDS
    best, *others = sorted((each for each in strengths if strengths[each][0] >= least), key=costs.__getitem__)
    changes = keywords(best, strengths[best][1])
    with closing(opened(changes)) as source:
        is_mirrored, notices = (
            _orientation(source, found, threads) if given["invert"] is None else (False, [])
        )
        if is_mirrored:  # the signal stays where it was found
            changes |= {"invert": not info.inverted}
            changes |= {"if_hz": stored_if_hz(source.info), "center_hz": None} if info.if_hz else {}
    if alike := [
        each.name
        for each in others
        if costs[each] < costs[best] + _SAME_COST_BITS and strengths[each] != strengths[best]
    ]:
        message = (
            f"The satellites are as strong in {', '.join(alike[:3])} as in {best.name}, and the bytes do not "
            "decide either. Take the format from the recorder's manual."
        )
        notices.append(Notice("format", message))
    return changes, notices


def _with_channels(costs: Mapping[SampleFormat, float], first: SampleFormat) -> dict[SampleFormat, float]:
    """The readings in the channel that was found, if any. Two channels also pass for one of wider values."""
    # Where a byte holds both channels, its other order is only the other channel, mirrored.
    pairs = {one: costs[one] for one in costs if one.is_complex and not (one.lowest_first and one.bits == 2)}
    if first.channels > 1:
        return {replace(each, channels=first.channels, channel=first.channel): pairs[each] for each in pairs}
    narrow = [each for each in pairs if 2 * each.sample_bits == first.sample_bits]
    return {**costs, **{replace(each, channels=2): pairs[each] + _SAME_COST_BITS for each in narrow}}


def _is_one_change(one: SampleFormat, other: SampleFormat) -> bool:
    in_same_order = replace(other, lowest_first=one.lowest_first, word_bytes=one.word_bytes)
    return in_same_order in (one, other)


def _total_snr(
    source: Source, found: Sequence[Detection], start_s: float, shifts_s: Sequence[float]
) -> float:
    """At either sign of the Dopplers, and over one span in every reading, so that the noise is the same."""
    baseband = Baseband(History(source), start_s)
    duration_s = min(LEAST_LOOK_S, (baseband.end or 0) / baseband.rate_hz - start_s)

    def cn0_hz(one: Detection, sign: int, shift_s: float) -> float:
        peak = Prior(
            one.channel, start_s, sign * one.doppler_hz, 0.0, code_start_s=one.code_start_s + shift_s
        )
        response = response_of(one.signal, baseband.passband)
        return 10 ** (refine(baseband, response, peak, duration_s, 1, FALSE_ALARM_RATE).cn0_dbhz / 10)

    shift_s = (
        max(shifts_s, key=lambda s: max(cn0_hz(found[0], sign, s) for sign in (1, -1)))
        if shifts_s[1:]
        else 0.0
    )
    # A wrong reading may show a satellite with both signs, so the image counts against it.
    looks = (
        (sorted(cn0_hz(one, sign, shift_s) for sign in (1, -1)), is_clear_of_image(one)) for one in found
    )
    return duration_s * sum(
        own - image * (is_clear and not baseband.is_folded) for (image, own), is_clear in looks
    )


def _orientation(source: Source, found: Sequence[Detection], threads: Executor) -> tuple[bool, list[Notice]]:
    """Whether the spectrum is likelier to be mirrored than not, with a warning unless that is sure."""
    is_long = (source.info.sample_count or 0) > source.info.sample_rate_hz
    start_s = settled_s(source.info) if is_long else 0.0
    baseband, effort = Baseband(History(source), start_s), Effort(threads, may_be_mirrored=True)
    if baseband.is_folded:
        return False, []
    reach_hz = max(abs(one.doppler_hz) for one in found) + largest_doppler_hz(found[0].signal)
    sky = [Prior(channel, start_s, 0.0, reach_hz) for channel in channels_of([found[0].signal])]
    seen = without_cross_correlations(search(baseband, sky, replace(effort, dwell_s=QUICK_S)))
    log_odds = mirror_and_offset(baseband, seen, effort)[0]
    message = (
        "The codes' rates do not settle whether the spectrum is mirrored, as when Q comes before I, so every "
        "Doppler may have the wrong sign. Inspect half a second or more, or pass --invert or --no-invert."
    )
    return log_odds > 0, [Notice("doppler_sign", message)] * (abs(log_odds) < _SURE_LOG_ODDS)
