"""The scintillation indices S4 and sigma-phi, from the correlation record, a minute at a time.

Neighbouring bins have the same scintillation and independent noise. So each variance is taken as the mean
product of neighbours, which leaves the noise out without knowing its level.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations, pairwise

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.signals import Channel, Satellite
from gnssrx.signals.response import PILOT
from gnssrx.tracking.record import Ending, Track, main_role, prompts

# As in scintillation monitors (Van Dierendonck and others, 1993): 50 Hz, a minute, a Butterworth high-pass.
_BIN_S, _STRETCH_S, _CUTOFF_HZ, _ORDER = 0.02, 60.0, 0.1, 6
_LEAST_BINS = 1 / _CUTOFF_HZ / _BIN_S  # a shorter track cannot tell scintillation from a trend
_LEAST_CN0_HZ = 1000.0  # at 30 dB-Hz, noise alone moves the S4 of the shortest track by 0.07
_LONGEST_FADE_S = 2.0  # scintillation decorrelates within this; a longer absence is a blockage
_RESTING_M_S = 0.3  # RMS: a quarter of a walker's speed, and thrice what strong scintillation feigns
_BATCHES = 6  # of 10 s in a minute: several times as long as the slowest fades
_REFERENCES = 6  # satellites among which two quiet ones are sought; each costs a transform a channel


def scintillation_indices(
    tracks: Sequence[Track], speeds_m_s: Floats
) -> dict[tuple[Satellite, str], list[float]]:
    """Each channel's S4 and sigma-phi in radians, as the RMS over its minutes; NaN where none can tell.

    The antenna's motion is in the phase too, so sigma-phi needs the `speeds_m_s` of the fixes to be near 0.
    """
    by_channel: dict[Channel, list[Track]] = defaultdict(list)
    for track in tracks:
        by_channel[track.channel].append(track)
    start_s = min((track.start_s for track in tracks), default=0.0)
    span_s = max((track.stop_s for track in tracks), default=0.0) - start_s
    edges_s = np.linspace(start_s, start_s + span_s, math.ceil(span_s / _STRETCH_S) + 1)
    sums, weights = np.zeros((2, 2, len(by_channel)))
    for first_s, last_s in pairwise(edges_s) if span_s >= _LEAST_BINS * _BIN_S else ():
        power, steps_rad = np.stack([binned(own, first_s, last_s) for own in by_channel.values()], axis=1)
        bins = np.isfinite(power).sum(axis=1)
        is_good = (bins >= _LEAST_BINS) & (np.nansum(power, axis=1) >= _LEAST_CN0_HZ * bins)
        steps_rad[~is_good] = np.nan
        s4_squared = [
            _s4_squared(one) if good else math.nan for one, good in zip(power, is_good, strict=True)
        ]
        variances = np.array([s4_squared, _phase_variances(list(by_channel), steps_rad)])
        sums += bins * np.nan_to_num(variances)
        weights += bins * np.isfinite(variances)
    indices = np.sqrt(np.maximum(sums, 0) / np.where(weights > 0, weights, np.nan))
    if np.nansum(speeds_m_s**2) > _RESTING_M_S**2 * len(speeds_m_s):
        indices[1] = np.nan
    return dict(
        zip(((one.satellite, one.signal.name) for one in by_channel), indices.T.tolist(), strict=True)
    )


def binned(tracks: Sequence[Track], first_s: float, last_s: float) -> Floats:
    """Rows of one channel's C/N0 in hertz, and of its phase's step from the bin before. NaN if unknown."""
    count = int((last_s - first_s) / _BIN_S)
    out = np.full((2, count), np.nan)
    for track in tracks:
        if track.stop_s <= first_s or track.start_s >= last_s:
            continue
        rows = track.record[track.row_at(first_s) : track.row_at(first_s + count * _BIN_S)]
        position = (track.times_s(rows) - first_s) / _BIN_S
        bins, starts, sizes = np.unique(position.astype(int), return_index=True, return_counts=True)
        if len(bins) < 2:
            continue
        prompt, role = prompts(rows), main_role(track.response)
        power = (prompt.real**2 + prompt.imag**2 - 1)[track.response.share > 0].sum(axis=0)
        cn0_hz = np.add.reduceat(power, starts) / sizes / track.signal.symbol_s
        # The gain control holds signal and noise together steady, which flattens a strong signal's peaks.
        out[0, bins] = cn0_hz / np.maximum(1 - cn0_hz / track.rate_hz, 0.5)
        if not track.is_guided:  # whose phase may be noise alone
            to_middle_s = (position.astype(int) + 0.5 - position) * _BIN_S
            cycles = rows["replica_phase_cycles"] + to_middle_s * rows["replica_doppler_hz"]
            order = 1 if role == PILOT else 2  # squaring takes the data off
            left = np.add.reduceat(prompt[role] ** order, starts)
            steps_rad = math.tau * np.diff(np.add.reduceat(cycles, starts) / sizes)
            steps_rad += np.angle(left[1:] * left[:-1].conj()) / order
            out[1, bins[1:]] = np.where(np.diff(bins) == 1, steps_rad, np.nan)
    # A deep fade ends a track. Leaving the time until the next one out would make S4 too low.
    times_s, known = first_s + _BIN_S * np.arange(count), np.flatnonzero(np.isfinite(out[0]))
    for lost, found in pairwise(sorted(tracks, key=lambda track: track.start_s) if len(known) else ()):
        if lost.ending in (Ending.FADED, Ending.PHASE_LOST) and found.start_s - lost.stop_s < _LONGEST_FADE_S:
            gap = slice(*np.searchsorted(times_s, (lost.stop_s, found.start_s)))
            out[0, gap] = np.interp(times_s[gap], times_s[known], out[0, known], np.nan, np.nan)
    # A loop that lets go of a steady signal, as under a poor crystal, leaves steps that are the loop's own.
    losses_s = [t.stop_s for t in tracks if t.ending is Ending.PHASE_LOST and first_s < t.stop_s < last_s]
    begin_s, end_s = max(pairwise([first_s, *sorted(losses_s), last_s]), key=lambda ends: ends[1] - ends[0])
    out[1, (times_s < begin_s) | (times_s > end_s)] = np.nan
    return out


def power_moments(power: Floats) -> Floats:
    """The sums of 1, of the power and of its square without the noise, over neighbouring bins in lock."""
    squares = power[1:] * power[:-1]
    known = np.isfinite(squares)
    return np.array([known.sum(), (power[1:] + power[:-1])[known].sum() / 2, squares[known].sum()])


def s4_squared_of(moments: Floats) -> float:
    count, power, square = moments.tolist()
    return count * square / power**2 - 1 if power > 0 else math.nan


def _s4_squared(power: Floats) -> float:
    """The trend is a steady change in decibels. A low-pass at the cut-off would follow the slower fades."""
    known = np.flatnonzero(np.isfinite(power))
    (early_at, early), (late_at, late) = (
        (half.mean(), power[half].mean()) for half in np.array_split(known, 2)
    )
    if min(early, late) <= 0:
        return math.nan
    trend = (late / early) ** (np.arange(len(power)) / (late_at - early_at))
    level = power / trend / np.nanmean(power / trend)
    # The trend's level and slope have each taken up the variance of a mean, which batches show.
    batches = [level[batch].mean() for batch in np.array_split(known, _BATCHES)]
    return s4_squared_of(power_moments(level)) + 2 * float(np.var(batches, ddof=2)) / _BATCHES


def _phase_variances(channels: Sequence[Channel], steps_rad: Floats) -> Floats:
    """By the three-cornered hat, with the quietest pair of other satellites: the oscillator then cancels."""
    carriers_hz = np.array([channel.signal.carrier_hz for channel in channels])
    steps_s, bins = steps_rad / carriers_hz[:, None], np.isfinite(steps_rad).sum(axis=1)
    longest = {channels[n].satellite: n for n in np.argsort(bins, kind="stable") if bins[n]}
    references = sorted(longest.values(), key=lambda n: -bins[n])[:_REFERENCES]
    against = {n: _detrended_variances(steps_s - steps_s[n]) for n in references}
    pairs = sorted((v, a, b) for a, b in combinations(references, 2) if np.isfinite(v := against[a][b]))
    variances = np.full(len(channels), np.nan)
    if pairs and math.sqrt(max(pairs[len(pairs) // 2][0], 0)) * carriers_hz.max() > math.tau:
        return variances  # most pairs are a cycle apart: the antenna moves, though no fix may say so
    for between, a, b in reversed(pairs):
        hat = (against[a] + against[b] - between) / 2
        is_other = [one.satellite not in (channels[a].satellite, channels[b].satellite) for one in channels]
        variances = np.where(np.isfinite(hat) & is_other, hat, variances)
    return variances * carriers_hz**2


def _detrended_variances(steps: Floats) -> Floats:
    """Of each row's running sum, above the cut-off. A parabola in the steps stands for the orbits."""
    is_known, count = np.isfinite(steps), steps.shape[1]
    steps, powers = np.where(is_known, steps, 0), np.vander(np.linspace(-1, 1, count), 3)
    normal = (is_known @ (powers[:, :, None] * powers[:, None]).reshape(count, -1)).reshape(-1, 3, 3)
    fitted = (np.linalg.pinv(normal, hermitian=True) @ (steps @ powers)[..., None])[..., 0] @ powers.T
    phases = np.cumsum((steps - fitted) * is_known, axis=1)
    # Mirrored, so that the ends meet. This is a cosine transform, and scipy's is slow to import.
    spectra = np.abs(np.fft.rfft(np.hstack((phases, phases[:, ::-1])))[:, 1:-1]) ** 2 / (2 * count)
    turn_rad = math.pi * np.arange(1, count) / count
    high_pass = 1 / (1 + (math.tau * _CUTOFF_HZ * _BIN_S / turn_rad) ** (2 * _ORDER))
    weights = high_pass * np.cos(turn_rad)  # the cosine makes it the product of neighbours
    known = is_known.sum(axis=1)
    return spectra @ weights / np.where(known >= _LEAST_BINS, known, np.nan)
