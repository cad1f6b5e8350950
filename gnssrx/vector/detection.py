"""The detection test: where a channel's own correlations show its satellite. A prediction is no observable.

The statistic is the share of the correlations' power that adds up in phase. For noise of any level that share
has a beta distribution, so the false-alarm rate is exact. Lengths here are in steps of the vector loop.
"""

import math
from collections.abc import Sequence

import numpy as np

from gnssrx.arrays import Array, Bools, Complexes, Floats, Ints
from gnssrx.signals import Signal
from gnssrx.vector.amplitudes import FALSE_ALARM_RATE, sum_by_channel, without_data
from gnssrx.vector.carrier_ekf import STEPS_PER_S

STEP_SUMS = np.dtype(
    [
        ("rows", np.int64),
        ("sum", np.complex128),  # of the pilot, or of the data's square
        ("power", np.float64),
        ("early", np.complex128),  # the BOC side taps' sums, scaled as if every row had them
        ("late", np.complex128),
        ("floor_snr", np.float64),  # what other satellites' cross-correlation could give
        ("phase_variance_rad2", np.float64),  # of the shared phase that was removed
        ("rate_variance_rad2_s2", np.float64),
        ("is_guided", np.bool_),  # no scalar loop was tracking the channel
    ]
)
# The lengths tested: odd, to have a middle, and about 5 dB apart. The last detects a signal of 10 dB-Hz.
SPANS = (1, 3, 11, 31)
# A track bridges a brief fade untested, and a longer one only if a trace of the signal is left. Bridging
# keeps the code's average going, at the risk of a range where the direct signal was blocked.
_BRIEF_FADE, _LONGEST_FADE = 8, 20
_TRACE_FALSE_ALARM_RATE = 0.05  # that a blockage passes for a fade
_WORST_LINE = 10.0  # the strongest line of a cross-correlation's spectrum, over the mean line
_LINE_REACH_HZ = 30.0  # 50 bit/s data spreads each line about this far


def step_sums(rows: Array, channel: Ints, has_pilot: Bools) -> Array:
    """A row of STEP_SUMS for each channel, from one step's rows of the record."""
    count, prompt = len(has_pilot), np.array([rows["pilot"], rows["data"]])
    sums, main = np.zeros(count, STEP_SUMS), np.where(has_pilot[channel], *prompt)
    sums["rows"] = np.bincount(channel, minlength=count)
    sums["sum"] = sum_by_channel(channel, without_data(prompt, has_pilot[channel]), count)
    sums["power"] = np.bincount(channel, np.abs(main) ** 2, count)
    for side in ("early", "late"):
        taps = rows[f"{side}_side"] * np.where(has_pilot[channel], 1, main)
        taken = np.maximum(np.bincount(channel, np.isfinite(taps), count), 1)
        sums[side] = sum_by_channel(channel, np.nan_to_num(taps), count) * sums["rows"] / taken
    return sums


def cross_correlation_snr(signals: Sequence[Signal], snr: Floats, doppler_hz: Floats) -> Floats:
    """The most Es/N0 that the other channels could put steadily into each.

    Two codes correlate at about one over their length, and a secondary code spreads that over as many lines
    again. Without one, the lines lie at multiples of the code's rate, and only a Doppler near a line counts.
    """
    lines = [s.code_chips * len(s.components[0].secondary_chips(s.satellites[0])) for s in signals]
    symbol_s, period_s = np.array([(s.symbol_s, s.code_period_s) for s in signals]).T
    cycles = (doppler_hz[:, None] - doppler_hz) * period_s[:, None]
    is_near_line = np.abs(cycles - np.rint(cycles)) < _LINE_REACH_HZ * period_s[:, None]
    may_leak = (is_near_line | [[s.has_pilot] for s in signals]) & ~np.eye(len(signals), dtype=bool)
    return _WORST_LINE * (may_leak * snr / symbol_s).max(axis=1) / lines * symbol_s


def moving_sums(values: Array, span: int) -> Array:
    """Over `span` values about each, and over fewer at the ends."""
    return np.convolve(values, np.ones(span))[span // 2 :][: len(values)]


def _log_chance_of_noise(rows: Array, total: Array, power: Array, has_pilot: bool) -> Floats:
    """The log of the chance that noise alone adds up in phase as well as these sums do."""
    rows, power = np.maximum(rows, 1), np.maximum(power, 1e-9)
    coherence = np.abs(total) ** 2 / (power * (rows if has_pilot else power))
    return (rows - 1) / (1 if has_pilot else 2) * np.log1p(-np.minimum(coherence, 1 - 1e-12))


def coherence_test(sums: Array, span: int, pilot_share: float) -> Bools:
    """Whether the steps about each hold a signal that neither noise nor another satellite explains."""
    rows, total, power = (moving_sums(sums[name], span) for name in ("rows", "sum", "power"))
    mean = np.abs(total) / np.maximum(rows, 1)
    snr = mean**2 / pilot_share if pilot_share else mean
    floor_snr = moving_sums(sums["floor_snr"] * sums["rows"], span) / np.maximum(rows, 1)
    is_not_noise = _log_chance_of_noise(rows, total, power, pilot_share > 0) < math.log(FALSE_ALARM_RATE)
    return is_not_noise & (snr > floor_snr)


def detect(sums: Array, pilot_share: float) -> tuple[list[range], Bools]:
    """The stretches of a second or more that hold the signal, through short fades; and the steps that passed.

    Steps that pass a short test are left out of the longer ones, so that they cannot vouch for empty steps.
    """
    passed, rest = np.zeros(len(sums), np.bool_), sums.copy()
    for span in SPANS:
        passed |= coherence_test(rest, span, pilot_share)
        rest[passed] = np.zeros(1, STEP_SUMS)
    steps = np.flatnonzero(passed)
    fades = np.flatnonzero(np.diff(steps) > _BRIEF_FADE) + 1
    blockages = [at for at in fades if not _has_trace(sums[steps[at - 1] + 1 : steps[at]], pilot_share > 0)]
    stretches = []
    for group in np.split(steps, blockages) if len(steps) else []:
        start = _onset(sums, group[0], group[-1])
        stop = len(sums) - _onset(sums[::-1], len(sums) - 1 - group[-1], len(sums) - 1 - group[0])
        if stop - start >= STEPS_PER_S and _is_main_peak(sums[start:stop]):
            stretches.append(range(start, stop))
    return stretches, passed


def _has_trace(between: Array, has_pilot: bool) -> bool:
    """Whether a trace of the signal is left in a short fade. A blockage leaves none."""
    rows, total, power = (between[1:-1][name].sum() for name in ("rows", "sum", "power"))
    has_trace = _log_chance_of_noise(rows, total, power, has_pilot) < math.log(_TRACE_FALSE_ALARM_RATE)
    return len(between) < _LONGEST_FADE and bool(has_trace)


def _onset(sums: Array, first: int, last: int) -> int:
    """The likeliest step for the signal to begin at, near the first that passed: Page's change point.

    Each step is weighed between noise and half the amplitude that the first seconds show.
    """
    inside, outermost = sums[first : last + 1][: SPANS[-1] // 2], max(first - _LONGEST_FADE // 2, 0)
    near = sums[outermost : first + len(inside)]
    amplitude: Complexes = inside["sum"].sum() / max(inside["rows"].sum(), 1) / 2
    log_odds = 2 * (near["sum"] * np.conj(amplitude)).real - near["rows"] * np.abs(amplitude) ** 2
    return int(outermost + np.argmin(np.concatenate(([0], np.cumsum(log_odds)))))


def _is_main_peak(sums: Array) -> bool:
    """On a BOC side peak, one of the side taps lies on the main peak and is stronger than the prompt."""
    reference = np.conj(moving_sums(sums["sum"], SPANS[-2]) - sums["sum"])
    prompt, early, late = (abs(np.sum(sums[name] * reference).real) for name in ("sum", "early", "late"))
    return bool(max(early, late) < prompt)
