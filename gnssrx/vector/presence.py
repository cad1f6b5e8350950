"""Where a guided channel really holds its satellite. A prediction is never an observable.

The test is on the channel's own correlations: how much of their power adds up in phase. For noise of any
level that share has a known distribution, so the rate of false alarms is exact.
"""

import math
from collections.abc import Sequence

import numpy as np

from gnssrx.arrays import Array, Bools, Complexes, Floats, Ints
from gnssrx.signals import Signal
from gnssrx.vector.gains import by_channel, without_data

FALSE_ALARM_RATE = 1e-9  # of one test; a channel makes twenty a second
BLOCK = np.dtype(
    [
        ("rows", np.int64),
        ("sum", np.complex128),  # of the pilot, or of the data's square
        ("power", np.float64),
        ("early", np.complex128),  # the side taps' sums, scaled as if every row had them
        ("late", np.complex128),
        ("floor_snr", np.float64),  # what other satellites' cross-correlation could give
        ("phase_variance_rad2", np.float64),  # of what the joint smoother gave
        ("rate_variance_rad2_s2", np.float64),
        ("is_guided", np.bool_),
    ]
)
_SPANS = (1, 3, 11, 31)  # in blocks, which are the vector loop's steps
_BRIEF_FADE, _LONGEST_FADE, _EDGE, _SHORTEST_RUN = 8, 20, 15, 5
_FADE_CHANCE = 0.05  # that noise alone passes for a fade
_WORST_LINE = 10.0  # the strongest line of a cross-correlation's spectrum, over the mean line
_LINE_REACH_HZ = 30.0


def block_sums(rows: Array, channel: Ints, has_pilot: Bools) -> Array:
    """A BLOCK row for each channel, from one step's rows."""
    count, prompt = len(has_pilot), np.array([rows["pilot"], rows["data"]])
    blocks = np.zeros(count, BLOCK)
    blocks["rows"] = np.bincount(channel, minlength=count)
    blocks["sum"] = by_channel(channel, without_data(prompt, has_pilot[channel]), count)
    main = np.where(has_pilot[channel], *prompt)
    blocks["power"] = np.bincount(channel, np.abs(main) ** 2, count)
    for side in ("early", "late"):
        taps = rows[f"{side}_side"] * np.where(has_pilot[channel], 1, main)
        taken = np.bincount(channel, np.isfinite(taps), count)
        blocks[side] = by_channel(channel, np.nan_to_num(taps), count) * blocks["rows"] / np.maximum(taken, 1)
    return blocks


def cross_correlation_snr(signals: Sequence[Signal], snr: Floats, doppler_hz: Floats) -> Floats:
    """The most Es/N0 that the other channels could put steadily into each.

    Two codes correlate at about one over their length, and a secondary code spreads that over as many lines
    again. Without one, the lines lie at multiples of the code's rate, and only a Doppler near one counts.
    """
    symbol_s, period_s, lines = np.array(
        [
            (
                s.symbol_s,
                s.code_period_s,
                s.code_chips * len(s.components[0].secondary_chips(s.satellites[0])),
            )
            for s in signals
        ]
    ).T
    apart_hz = np.abs((doppler_hz[:, None] - doppler_hz) * period_s[:, None] % 1 - 0.5)
    is_on_a_line = ((0.5 - apart_hz) / period_s[:, None] < _LINE_REACH_HZ) | np.array(
        [[s.has_pilot] for s in signals]
    )
    others_hz = (is_on_a_line & ~np.eye(len(signals), dtype=bool)) * (snr / symbol_s)
    return _WORST_LINE * others_hz.max(axis=1) / lines * symbol_s


def window_sums(values: Array, span: int) -> Array:
    """Over `span` blocks about each, and over fewer at the ends."""
    return np.convolve(values, np.ones(span))[span // 2 :][: len(values)]


def _log_chance_of_noise(rows: Array, total: Array, power: Array, has_pilot: bool) -> Floats:
    """That noise alone adds up as well as these sums of blocks."""
    rows, power = np.maximum(rows, 1), np.maximum(power, 1e-9)
    coherence = np.abs(total) ** 2 / (power * (rows if has_pilot else power))
    return (rows - 1) / (1 if has_pilot else 2) * np.log1p(-np.minimum(coherence, 1 - 1e-12))


def coherence_test(blocks: Array, span: int, has_pilot: bool, share: float) -> Bools:
    """Whether the blocks about each hold a signal that neither noise nor another satellite explains."""
    rows, total, power = (window_sums(blocks[name], span) for name in ("rows", "sum", "power"))
    mean = np.abs(total) / np.maximum(rows, 1)
    snr = mean**2 / share if has_pilot else mean
    floor_snr = window_sums(blocks["floor_snr"] * blocks["rows"], span) / np.maximum(rows, 1)
    is_not_noise = _log_chance_of_noise(rows, total, power, has_pilot) < math.log(FALSE_ALARM_RATE)
    return is_not_noise & (snr > floor_snr)


def _is_a_fade(between: Array, has_pilot: bool) -> bool:
    """Whether a trace of the signal is left between two blocks that passed. A blockage leaves none."""
    rows, total, power = (between[1:-1][name].sum() for name in ("rows", "sum", "power"))
    has_trace = _log_chance_of_noise(rows, total, power, has_pilot) < math.log(_FADE_CHANCE)
    return len(between) < _LONGEST_FADE and bool(has_trace)


def present_runs(blocks: Array, has_pilot: bool, share: float) -> tuple[list[range], Bools]:
    """The stretches of blocks that hold the signal, through short fades; and the blocks that passed a test.

    Blocks that pass alone are kept out of the longer tests, so that they cannot vouch for an empty neighbour.
    """
    passed, rest = np.zeros(len(blocks), np.bool_), blocks.copy()
    for span in _SPANS:
        passed |= coherence_test(rest, span, has_pilot, share)
        rest[passed] = np.zeros(1, BLOCK)
    indices = np.flatnonzero(passed)
    ends = [
        at + 1
        for at in np.flatnonzero(np.diff(indices) > _BRIEF_FADE)
        if not _is_a_fade(blocks[indices[at] + 1 : indices[at + 1]], has_pilot)
    ]
    groups = np.split(indices, ends) if len(indices) else []
    runs = []
    for first, last in ((int(group[0]), int(group[-1])) for group in groups):
        start = _edge(blocks, first, last)
        stop = len(blocks) - _edge(blocks[::-1], len(blocks) - 1 - last, len(blocks) - 1 - first)
        if stop - start >= _SHORTEST_RUN and _is_main_peak(blocks[start:stop]):
            runs.append(range(start, stop))
    return runs, passed


def _edge(blocks: Array, first: int, last: int) -> int:
    """The likeliest block for the signal to begin at, near the first that passed: Page's change point.

    Each block is weighed between noise and half the amplitude that the first seconds show.
    """
    inside, outermost = blocks[first : last + 1][:_EDGE], max(first - _LONGEST_FADE // 2, 0)
    near = blocks[outermost : first + len(inside)]
    gain: Complexes = inside["sum"].sum() / max(inside["rows"].sum(), 1) / 2
    log_odds = 2 * (near["sum"] * np.conj(gain)).real - near["rows"] * np.abs(gain) ** 2
    return outermost + int(np.argmin(np.concatenate(([0], np.cumsum(log_odds)))))


def _is_main_peak(blocks: Array) -> bool:
    """On a BOC side peak, one of the taps that should lie on the side peaks is the stronger."""
    reference = np.conj(window_sums(blocks["sum"], _SPANS[-2]) - blocks["sum"])
    prompt, early, late = (abs(np.sum(blocks[name] * reference).real) for name in ("sum", "early", "late"))
    return bool(max(early, late) < prompt)
