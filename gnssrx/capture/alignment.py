"""Keeps I and Q in step: from the start of a capture, and after a value that is lost in its middle."""

import threading
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Array
from gnssrx.capture.conditioning.skew import Beacon, Pairing, best_pairing, slip_sample, slip_score
from gnssrx.capture.source import CaptureInfo
from gnssrx.errors import Notice

Reader = Callable[[int, int], tuple[int, Array]]
"""As much of a span as there is, and the index of its first sample."""

_FILE_CHECK_S, _STREAM_CHECK_S = 1.0, 0.25  # a stream has to wait for the samples of the next check
_CHECK_AFTER_A_SLIP_S = 0.1
_MOST_DOUBLINGS = 3
_QUICK_SNR, _SURE_SNR = 100.0, 400.0
_LONGEST_LOOK_S = 0.05


class _Stretch(NamedTuple):
    """From this sample on, I and Q lie that many values later in the file than they seem to."""

    first_sample: int
    i_shift: int
    q_shift: int


class Alignment:
    """Reads the stored values in their right pairs. Until `follow` is called, that is as they are.

    Checks are made at fixed places, in order, and ahead of any read. So what a read gives does not depend
    on which thread came first.
    """

    def __init__(self, stored: Reader, info: CaptureInfo, is_file: bool) -> None:
        self._stored, self._rate_hz = stored, info.sample_rate_hz
        self._stretches = [_Stretch(0, 0, 0)]
        self._beacons: list[Beacon] = []
        self._is_following = False
        self._step = round((_FILE_CHECK_S if is_file else _STREAM_CHECK_S) * self._rate_hz)
        self._checked_to = self._failures = 0
        self._lock = threading.Lock()

    def follow(self, beacons: Sequence[Beacon], earliest: int, at: int) -> bool:
        """Judge by satellites that were found at that sample. True if samples already read have changed."""
        if self._is_following or not beacons:
            return False
        self._is_following = True
        points = max(self._points(beacon, _SURE_SNR) for beacon in beacons)
        values = self._stored(at, points)[1]
        beacons = [beacon for beacon in beacons if len(values) > 2.01 * beacon.period_samples]
        if not beacons:
            return False
        pairing, signs = best_pairing(beacons, values, points)
        self._stretches = [_Stretch(0, *pairing.value)]
        if pairing is not Pairing.LATE_Q:
            self._beacons = [replace(beacon, sign=sign) for beacon, sign in zip(beacons, signs, strict=True)]
            if at > earliest and self._has_slipped(earliest):
                later = self._stretches[0]
                change = self._locate(earliest, at, to_slipped=False)
                shift = later.i_shift + 1
                self._stretches = [_Stretch(0, shift, shift), later._replace(first_sample=change)]
            self._checked_to = at
            self._check_up_to(at + 1)
        return self._stretches != [_Stretch(0, 0, 0)]

    def read(self, start: int, count: int) -> tuple[int, Array]:
        if self._beacons and start + count > self._checked_to:
            self._check_up_to(start + count)
        return self._paired(start, count)

    @property
    def notices(self) -> list[Notice]:
        first, *later = self._stretches
        findings = []
        if (first.i_shift, first.q_shift) != (0, 0):
            findings.append("I and Q are a sample out of step from the start, as after a stray byte")
        if later:
            more = f", and at {len(later) - 1} later times" if later[1:] else ""
            at_s = later[0].first_sample / self._rate_hz
            findings.append(f"I and Q changed places at {at_s:.3f} s{more}, as after a lost byte")
        advice = "That was put right. Check the programs that wrote and copied the samples."
        return [Notice("iq_skew", ". ".join([*findings, advice]))] if findings else []

    def _paired(self, start: int, count: int) -> tuple[int, Array]:
        stretches = self._stretches
        first, values = self._stored(start, count)
        if stretches == [_Stretch(0, 0, 0)] or not len(values):
            return first, values
        paired, stop = np.empty_like(values), first + len(values)
        index = bisect_right(stretches, first, key=lambda stretch: stretch.first_sample) - 1
        ends = [stretch.first_sample for stretch in stretches[index + 1 :]] + [stop]
        for stretch, end in zip(stretches[index:], ends, strict=True):
            low, high = max(stretch.first_sample, first), min(end, stop)
            for column, shift in enumerate((stretch.i_shift, stretch.q_shift)) if low < high else ():
                samples_later, stored_column = divmod(column + shift, 2)
                got_from, got = self._stored(low + samples_later, high - low)
                part = paired[low - first : high - first, column]
                part[:] = values[0, column]  # stands in for a value beyond either end of the capture
                part[got_from - low - samples_later :][: len(got)] = got[:, stored_column]
        return first, paired

    def _points(self, beacon: Beacon, snr: float) -> int:
        return beacon.samples_for(snr, int(_LONGEST_LOOK_S * self._rate_hz / beacon.period_samples))

    def _check_up_to(self, stop: int) -> None:
        with self._lock:
            while self._beacons and self._checked_to < stop:
                # With no satellite in sight each check is dear and tells nothing, so they grow rarer.
                at = self._checked_to + (self._step << self._failures)
                points = self._points(self._beacons[0], _SURE_SNR)
                is_last = not len(self._stored(at + points, 1)[1])
                if is_last:
                    first, rest = self._stored(self._checked_to, at + points - self._checked_to)
                    at = first + len(rest) - points
                has_slipped = at > self._checked_to and self._has_slipped(at)
                self._failures = min(self._failures + 1, _MOST_DOUBLINGS) if has_slipped is None else 0
                if has_slipped:
                    change, shift = self._locate(self._checked_to, at), self._stretches[-1].i_shift - 1
                    # The value is taken as lost, not as added, so that no time goes missing.
                    self._stretches = [*self._stretches, _Stretch(change, shift, shift)]
                    self._step = round(_CHECK_AFTER_A_SLIP_S * self._rate_hz)
                self._checked_to = at
                if is_last:
                    self._beacons = []

    def _score(self, beacon: Beacon, at: int, snr: float) -> float:
        points = self._points(beacon, snr)
        values = self._paired(at, points)[1]
        return slip_score(beacon, values, points) if len(values) > 2.01 * beacon.period_samples else 0.0

    def _has_slipped(self, at: int) -> bool | None:
        """None if no satellite can tell. The one that does is tried first next time, at its new Doppler."""
        if self._score(self._beacons[0], at, _QUICK_SNR) < -1:
            return False
        witnesses = 0
        for index, beacon in enumerate(self._beacons):
            step = 0.4 / beacon.period_samples
            nearby = [
                replace(beacon, cycles_per_sample=beacon.cycles_per_sample + k * step) for k in (0, -1, 1)
            ]
            scores = [self._score(each, at, _SURE_SNR) for each in nearby]
            best = int(np.abs(scores).argmax())
            if abs(scores[best]) > 1:
                witnesses += 1
                # A step in frequency can mirror one satellite's Doppler, so a slip takes two that agree.
                if scores[best] < 0 or witnesses == min(2, len(self._beacons)):
                    self._beacons = [nearby[best], *self._beacons[:index], *self._beacons[index + 1 :]]
                    return scores[best] > 0
        return None

    def _locate(self, low: int, high: int, to_slipped: bool = True) -> int:
        """The sample at which the pairing changes, given that looks from `low` and from `high` differ."""
        beacon, earliest = self._beacons[0], low
        look = self._points(beacon, _SURE_SNR)
        while high - low > 2 * look:
            middle = (low + high) // 2
            score = self._score(beacon, middle, _SURE_SNR)
            low, high = (low, middle) if (score > 0) == to_slipped else (middle, high)
        # A look that straddles the change may have said either, so the last one reaches beyond both.
        low = max(low - look // 2, earliest)
        first, values = self._paired(low, 4 * look)
        return first + slip_sample(beacon, values, 4 * look, to_slipped)
