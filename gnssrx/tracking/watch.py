"""The running test for breaks that the loops ride through: a few lost samples, or a small step in frequency.

Code less carrier is free of the antenna's motion and of the crystal. Lost samples make it jump on every
satellite, and a step of the tuner makes it bend. A step of the crystal shows in the carriers alone.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.tracking.breaks import ALARM_SIGMAS, MAJORITY, MIN_SATELLITES, Break, robust_sigma
from gnssrx.tracking.record import Ending, Track

PIECE_S = 2.0  # between tests; a break is cut within twice this, which a stream of 20 MS/s still remembers
_PIECES = _CHANNELS = 10  # tested together: the codes then show a bend of 2 Hz, and more would cost time
_BIN_S, _BINS_FOR_BEND = 0.02, 10  # the longest symbol; a bend is so gradual that coarser bins will do
_BEST_PEAK_M = 40.0  # a wider correlation peak is noisier, and a jump of a few samples falls off a sharper
_FADED = 0.1  # of the usual power: what is weaker is mostly noise
_HELD_STEP_HZ = 10.0  # the loops follow a smaller step without a cycle slip
_CHANCE_EVIDENCE = 2 * math.log(10)  # the carriers offer ten independent instants for each of the codes'
_MOST_EVIDENCE = ALARM_SIGMAS**2 - 1.5**2  # that the carriers can give: the codes must add 1.5 sigmas
_NEAR_S = _BIN_S * np.arange(-9.5, 10)  # about an instant: so short that a parabola follows a walker's stride
# The least-squares filters for a jump in a line and for a kink in a parabola; and the instants of a piece,
# which end so early that the filters' rows exist.
_JUMP = np.linalg.pinv(np.c_[_NEAR_S > 0, np.vander(_NEAR_S, 2)])[0]
_KINK = np.linalg.pinv(np.c_[np.maximum(_NEAR_S, 0), np.vander(_NEAR_S, 3)])[0]
_INSTANTS_S = np.arange(0, PIECE_S, _BIN_S) - _NEAR_S[-1] - 2 * _BIN_S


def _read_piece(track: Track, piece: int) -> Floats:
    """At each instant: code less carrier in cycles, its weight, its jump in s, the Doppler's step, SNR."""
    instants_s, signal = piece * PIECE_S + _INSTANTS_S, track.signal
    grid_s = instants_s[0] + _NEAR_S[0] + _BIN_S * np.arange(len(instants_s) + len(_NEAR_S) - 1)
    first, stop = track.row_at(grid_s[0] - _BIN_S), track.row_at(grid_s[-1] + _BIN_S)
    rows, count = track.record[first:stop], round(_BIN_S / signal.symbol_s)
    if len(rows) < count * len(_NEAR_S) or (snr := count * track.mean_snr(rows)) <= 0:
        return np.full((5, len(instants_s)), np.nan)
    time_s, cycles, ones = track.times_s(rows), rows["replica_phase_cycles"], np.ones(count)
    squared = np.convolve(rows["pilot"] ** 2 + rows["data"] ** 2, ones, "same")
    power = np.maximum(np.abs(squared) / snr, _FADED)  # off the peak, the prompt scales the error down
    offset = np.convolve(track.delay_errors_m(rows), ones / count, "same") / power / signal.wavelength_m
    offset += cycles + signal.carrier_hz * (time_s - signal.symbol_s * np.arange(first, stop))
    cycles = cycles + np.unwrap(np.angle(squared)) / (2 * math.tau)
    offset, cycles = (np.interp(grid_s, time_s, one, np.nan, np.nan) for one in (offset, cycles))
    now, jump_s = np.interp(instants_s, grid_s, offset), np.correlate(offset, _JUMP) / signal.carrier_hz
    weight = np.isfinite(now) * 2 * snr * track.response.curvature_per_m2.mean() * signal.wavelength_m**2
    return np.array([now, weight, jump_s, np.correlate(cycles, _KINK), np.isfinite(jump_s) * snr])


def _common(values: Floats, snr: Floats, least: float) -> tuple[Floats, Floats, int | None]:
    """The tracks' mean at each instant; its sigma; and its first peak over `least` that most tracks share."""
    counts, shares = np.count_nonzero(snr, axis=0), snr / (total := snr.sum(axis=0) + 1e-12)
    is_known = (counts >= MIN_SATELLITES) & (total > _FADED * total.max())
    mean = np.sum(shares * values, axis=0)
    scatter = np.linalg.norm(shares * (values - mean), axis=0) * np.sqrt(counts / np.maximum(counts - 1, 1))
    noise, size = robust_sigma(mean[is_known]), np.abs(mean) * is_known
    # Fades and an oscillator's own jumps give the noise heavy tails, so it counts twice.
    is_large = size > np.maximum(ALARM_SIGMAS * np.maximum(scatter, 2 * noise), least)
    is_shared = np.sum(shares, axis=0, where=values * mean > mean**2 / 2) > MAJORITY
    firsts = np.flatnonzero((is_large & is_shared)[: -len(_NEAR_S)])  # a side lobe comes before its peak
    peak = firsts[0] + size[firsts[0] :][: len(_NEAR_S)].argmax() if len(firsts) else None
    return mean, np.where(is_known, np.maximum(scatter, noise), np.inf), peak


def _bends(time_s: Floats, offsets: Floats, weights: Floats) -> list[Floats]:
    """Fit a bend at each instant to a slope that all tracks share: its size in Hz, its sigma and freedom.

    The sigma is at least what the tracks' disagreement implies, which allows for multipath.
    """
    shape = -1, len(time_s) // _BINS_FOR_BEND, _BINS_FOR_BEND
    bins_s, weights = time_s.reshape(shape)[0].mean(axis=1), shape[2] * weights.reshape(shape).min(axis=2)
    ramps = np.maximum(bins_s - bins_s[:, None, None], 0) + np.zeros(weights.shape)  # (instant, track, bin)
    series = np.concatenate(([offsets.reshape(shape).mean(axis=2)], ramps))
    series -= np.einsum("itb,tb->it", series, weights / (weights.sum(axis=1)[:, None] + 1e-12))[..., None]
    series *= np.sqrt(weights)
    line = series[1] / (np.linalg.norm(series[1]) + 1e-12)  # the first ramp is the slope itself
    series -= np.tensordot(series, line)[:, None, None] * line
    scores, shares = (np.einsum("...b,...b", series[1:], one) for one in (series[0], series[1:]))
    bend_hz = scores.sum(axis=1) / (information := shares.sum(axis=1) + 1e-9)
    freedom = np.maximum(information**2 / (np.sum(shares**2, axis=1) + 1e-12) - 1, 1)
    scatter = np.sum((scores - bend_hz[:, None] * shares) ** 2, axis=1) * (freedom + 1) / freedom
    sigma_hz = np.sqrt(np.maximum(scatter, information)) / information
    return [np.interp(time_s, bins_s, one) for one in (bend_hz, sigma_hz, freedom)]


def _tuner_step(bends: Sequence[Floats], step_hz: Floats, noise_hz: Floats) -> tuple[int, float] | None:
    """The codes say whether the tuner stepped, and the carriers add when. Evidence is in sigmas squared."""
    bend_hz, sigma_hz, freedom = bends
    by_codes = (freedom - 0.5) * np.log1p((bend_hz / sigma_hz) ** 2 / freedom)  # Student's t (Wallace 1959)
    is_bent_too = bend_hz * step_hz > step_hz**2 / 2  # the codes follow a step of the crystal or the antenna
    by_carriers = is_bent_too * np.clip((step_hz / noise_hz) ** 2 - _CHANCE_EVIDENCE, 0, _MOST_EVIDENCE)
    both_hz = (bend_hz / sigma_hz**2 + step_hz / noise_hz**2) / (information := sigma_hz**-2 + noise_hz**-2)
    is_tuner = by_codes + by_carriers > ALARM_SIGMAS**2
    is_tuner[: -len(_INSTANTS_S) * (_PIECES // 2 + 1)] = False  # these had their test, with more code before
    is_tuner &= np.abs(bend_hz - step_hz) < np.abs(bend_hz) / 2 + ALARM_SIGMAS * np.hypot(sigma_hz, noise_hz)
    at = int(np.argmax(is_tuner * both_hz**2 * information))
    return (at, float(both_hz[at])) if is_tuner[at] else None


class BreakWatch:
    """Tests the latest pieces of the tracks, in a capture that was recorded at `rate_hz`."""

    def __init__(self, rate_hz: float) -> None:
        self._least_jump_s = 1 / rate_hz / 6  # a discriminator shows as little as a third of a sample's jump
        self._read_piece = lru_cache(4 * _CHANNELS * _PIECES)(_read_piece)

    def find_break(self, tracks: Sequence[Track], now_s: float, is_last: bool) -> Break | None:
        """`tracks` are all since the last step in frequency, ended or not."""
        pieces = range(round(now_s / PIECE_S) + is_last)[-_PIECES:]
        time_s = np.add.outer(PIECE_S * np.array(pieces), _INSTANTS_S).ravel()
        tracks = [track for track in tracks if track.stop_s > max(time_s[0], track.start_s + np.ptp(_NEAR_S))]
        tracks.sort(key=lambda t: abs(math.log(t.response.curvature_per_m2.mean() * _BEST_PEAK_M**2)))
        best = {track.satellite: track.channel for track in reversed(tracks)}
        watched = list(dict.fromkeys(best[track.satellite] for track in tracks))[:_CHANNELS]
        if len(watched) < MIN_SATELLITES:
            return None
        read = [np.hstack([self._read_piece(t, n) for n in pieces]) for t in tracks if t.channel in watched]
        offsets, weights, jumps_s, steps_hz, snr = np.nan_to_num(np.stack(read, axis=1))
        if (at := _common(jumps_s, snr, self._least_jump_s)[2]) is not None:
            return Break(float(time_s[at]), Ending.GAP)
        step_hz, noise_hz, at = _common(steps_hz, snr, _HELD_STEP_HZ)
        if at is not None:
            return Break(float(time_s[at]), Ending.FREQUENCY_STEP, float(step_hz[at]))
        step = _tuner_step(_bends(time_s, offsets, weights), step_hz, noise_hz)
        if step and (is_last or time_s[step[0]] < now_s - PIECE_S):  # a fresh bend is hard to time
            return Break(float(time_s[step[0]]), Ending.FREQUENCY_STEP, step[1])
        return None
