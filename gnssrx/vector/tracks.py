"""Makes tracks of what a pass of the vector loop detected, and merges them with the scalar loops' tracks."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from gnssrx.arrays import Array, Bools, Complexes
from gnssrx.runtime.spool import Spool, SpooledRows
from gnssrx.signals.response import PILOT
from gnssrx.tracking.monitors import SLIP_LOG_ODDS
from gnssrx.tracking.record import GUIDE, RECORD, Ending, Track
from gnssrx.vector.amplitudes import CERTAIN, LIKELY
from gnssrx.vector.carrier_ekf import STEP_S, STEPS_PER_S
from gnssrx.vector.detection import SPANS, detect, moving_sums
from gnssrx.vector.vector_pass import VectorPass, turned

SHORTEST_S = 2.0  # a stretch shorter than this adds an epoch or two, and is not worth a pass or a track
_SLOW_STEPS = SPANS[-1]  # a channel's own phase is taken as steady over the longest detection test
_SLIP_VARIANCE_RAD2 = math.pi**2 / (2 * CERTAIN)  # the most at which an error of half a cycle is ruled out
# Multipath weaker than the direct signal turns the phase by under π/2, which is all that a square can show.
_NLOS_RAD = 1.5
LONG_TRACK_S = 10.0  # a scalar track has then averaged its noise, and would only gain a shadow's multipath
_EDGE_S = 0.5  # two tracks' ends are the same within this: a scalar loop takes about as long to pull in


def detected_tracks(run: VectorPass, is_at_end: bool) -> Iterator[Track]:
    """A track for each stretch in which a channel shows its satellite, unless a scalar loop had all of it."""
    loop = run.loop
    for index, sums in enumerate(np.transpose(run.sums)):
        response, edges = loop.responses[index], np.concatenate(([0], np.cumsum(sums["rows"]))).tolist()
        order = 1 if response.signal.has_pilot else 2  # squaring the data doubles the phase
        stretches, passed = detect(sums, response.share[PILOT])
        for steps in (part for stretch in stretches for part in _without_nlos(sums, stretch, order)):
            if np.count_nonzero((sums["is_guided"] & passed)[steps]) > 1:
                rows = run.records[index][edges[steps.start] : edges[steps.stop]]
                record, guide = map(run.spool.keep, _locked_rows(rows, sums[steps], order))
                first_symbol = int(run.first_symbols[index]) + edges[steps.start]
                described = loop.channels[index].satellite, response, loop.rate_hz, first_symbol, True
                track = Track(*described, record, Ending.END_OF_CAPTURE, guide=guide)
                yield track if is_at_end and steps.stop == len(sums) else _faded(track)


def extended(running: Sequence[Track], detected: Iterable[Track], spool: Spool) -> list[Track]:
    """A stream's growing tracks, with the rows that have been detected since. One that gains none ends."""
    before, tracks = {track.channel: track for track in running}, []
    for new in detected:
        old = before.get(new.channel)
        if old and 0 < (row := new.row_at(old.stop_s)) < len(new.record):
            track, order = before.pop(new.channel), 1 if new.signal.has_pilot else 2
            # The channel's own phase was unwrapped afresh, so it may be whole (or half) cycles away.
            last, again = old.record[-1:], new.record[row - 1 : row]
            cycles = np.rint(order * (last["replica_phase_cycles"] - again["replica_phase_cycles"])) / order
        elif new.ending is Ending.END_OF_CAPTURE:
            track = replace(
                new, record=SpooledRows(spool, RECORD), guide=SpooledRows(spool, GUIDE), ending=None
            )
            row, cycles = 0, np.zeros(1)
        else:
            continue
        assert isinstance(track.record, SpooledRows) and isinstance(track.guide, SpooledRows)
        assert new.guide is not None
        track.record.append(turned(new.record[row:], cycles))
        track.guide.append(new.guide[row:])
        tracks.append(track)
    return tracks + [_faded(track) for track in before.values()]


def _faded(track: Track) -> Track:
    return replace(track, ending=Ending.FADED, ended_s=track.stop_s)


def _own_phase(sums: Array, order: int) -> tuple[Complexes, Bools, Array]:
    """Each step's slow mean; whether the second about it is significant; and its angle from that mean.

    In the slow mean every step has the same say, so that a strong moment does not set the seconds around it.
    """
    second = moving_sums(sums["sum"], STEPS_PER_S)
    least = LIKELY * order * moving_sums(sums["rows"], STEPS_PER_S)
    slow = moving_sums(sums["sum"] / np.sqrt(np.maximum(np.abs(second) ** 2, least) + 1e-9), _SLOW_STEPS)
    return slow, np.abs(second) ** 2 > least, np.abs(np.angle(second * slow.conj()))


def _without_nlos(sums: Array, steps: range, order: int) -> list[range]:
    """Leave out where the phase departs from the trajectory's: that signal was reflected or diffracted."""
    _, is_significant, angle_rad = _own_phase(sums[steps], order)
    is_direct = moving_sums(is_significant & (angle_rad > _NLOS_RAD * order), STEPS_PER_S) == 0
    edges = np.flatnonzero(np.diff(is_direct, prepend=False, append=False)).reshape(-1, 2)
    return [steps[start:stop] for start, stop in edges if stop - start >= min(_SLOW_STEPS, len(steps))]


def _locked_rows(rows: Array, sums: Array, order: int) -> tuple[Array, Array]:
    """The record with the channel's own phase removed and possible cycle slips marked, and its guide."""
    slow, is_significant, angle_rad = _own_phase(sums, order)
    middles = np.cumsum(sums["rows"]) - (sums["rows"] + 1) / 2
    own_rad = np.interp(np.arange(len(rows)), middles, np.unwrap(np.angle(slow)) / order)
    record, guide = turned(rows, own_rad / math.tau), np.empty(len(rows), GUIDE)
    may_slip = order**2 * sums["phase_variance_rad2"] > _SLIP_VARIANCE_RAD2
    if order > 1:  # a squared signal that fades or turns may come back half a cycle off
        may_slip |= ~is_significant | (angle_rad > _NLOS_RAD)
    record["doubt"] = np.repeat(2 * SLIP_LOG_ODDS * may_slip, sums["rows"])
    for name in GUIDE.names or ():
        guide[name] = np.repeat(sums[name], sums["rows"])
    return record, guide


def merge_tracks(scalar: Sequence[Track], guided: Sequence[Track]) -> list[Track]:
    """A guided track replaces the short tracks within it, and yields to all others."""
    tracks = list(scalar)
    for track in guided:
        rivals = [other for other in tracks if other.channel == track.channel and len(other.record)]
        first_s, last_s = track.start_s - _EDGE_S, track.stop_s + _EDGE_S
        within = [other for other in rivals if first_s <= other.start_s and other.stop_s <= last_s]
        short = [other for other in within if other.stop_s - other.start_s <= LONG_TRACK_S]
        kept_s = sorted((other.start_s, other.stop_s) for other in rivals if other not in short)
        free_s = np.clip([-math.inf, *np.ravel(kept_s), math.inf], track.start_s, track.stop_s)
        for start_s, stop_s in free_s.reshape(-1, 2):
            replaced = [other for other in short if start_s < (other.start_s + other.stop_s) / 2 < stop_s]
            longest_s = max((other.stop_s - other.start_s for other in replaced), default=0.0)
            if stop_s - start_s > longest_s + (SHORTEST_S if rivals else 0):
                part = track.part(track.row_at(start_s), track.row_at(stop_s))
                tracks = [other for other in tracks if other not in replaced]
                tracks.append(_faded(part) if stop_s < track.stop_s - STEP_S else part)
    return tracks
