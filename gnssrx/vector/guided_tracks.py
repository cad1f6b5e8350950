"""Makes tracks of what the vector loop has seen, and fits them in among those of the channels' own loops."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gnssrx.arrays import Array, Bools, Complexes, Floats
from gnssrx.runtime.spool import RowSpan, Spool, SpooledRows
from gnssrx.signals.response import PILOT
from gnssrx.tracking.guided_track import GUIDE, GuidedTrack
from gnssrx.tracking.monitors import SLIP_LOG_ODDS
from gnssrx.tracking.record import RECORD, Ending, Track
from gnssrx.vector.loop import STEP_S
from gnssrx.vector.presence import present_runs, window_sums
from gnssrx.vector.recorder import Recorder, turned

_OWN_PHASE_BLOCKS, _LOCAL_BLOCKS = 31, 5
_SLIP_VARIANCE_RAD2, _ECHO_RAD = 0.3, 1.5
_CLEAR_SNR = 10.0
_BLOCKS_AT_ONCE = 250
_SHORTEST_S, _LONG_S, _EDGE_S = 2.0, 10.0, 0.5


def guided_tracks(recorder: Recorder, is_at_end: bool, spool: Spool) -> Iterator[GuidedTrack]:
    """A track for each stretch in which a channel shows its satellite, unless a loop held all of it."""
    loop = recorder.loop
    for (satellite, signal), response, log in zip(loop.channels, loop.responses, recorder.logs, strict=True):
        if log.first_symbol is None:
            continue
        blocks = np.concatenate(log.blocks)
        edges = np.concatenate(([0], np.cumsum(blocks["rows"])))
        runs, passed = present_runs(blocks, signal.has_pilot, response.share[PILOT])
        order = 1 if signal.has_pilot else 2
        parts = (part for run in runs for part in _direct_parts(blocks, run, order))
        for run in (part for part in parts if (blocks["is_guided"] & passed)[part].sum() > 1):
            own_rad, may_slip = _own_phase(blocks[run], order)
            middles = (edges[run.start : run.stop] + edges[run.start + 1 : run.stop + 1] - 1) / 2
            record, guide = SpooledRows(spool, RECORD), SpooledRows(spool, GUIDE)
            for first in run[::_BLOCKS_AT_ONCE]:
                part = range(first, min(first + _BLOCKS_AT_ONCE, run.stop))
                rows, counts = np.arange(edges[part.start], edges[part.stop]), blocks["rows"][part]
                locked = turned(
                    log.record[rows[0] : rows[-1] + 1], np.interp(rows, middles, own_rad) / math.tau
                )
                locked["doubt"] = (
                    2 * SLIP_LOG_ODDS * np.repeat(may_slip[first - run.start :][: len(part)], counts)
                )
                guiding = np.empty(len(rows), GUIDE)
                for name in GUIDE.names or ():
                    guiding[name] = np.repeat(blocks[name][part], counts)
                record.append(locked)
                guide.append(guiding)
            record.flush()
            first_symbol = log.first_symbol + int(edges[run.start])
            track = GuidedTrack(
                satellite, response, loop.rate_hz, first_symbol, True, RowSpan(record, range(len(record))),
                Ending.END_OF_CAPTURE, guide=guide,
            )  # fmt: skip
            reaches_end = is_at_end and run.stop == len(blocks)
            yield track if reaches_end else replace(track, ending=Ending.FADED, ended_s=track.stop_s)


def _local_and_slow(blocks: Array, order: int) -> tuple[Complexes, Complexes, Bools]:
    """The sums over a second and over several, and whether the first stands clear of the noise.

    In the slow one every block has the same say, so that a strong moment does not set the seconds around it.
    """
    local = window_sums(blocks["sum"], _LOCAL_BLOCKS)
    least = _CLEAR_SNR * order * window_sums(blocks["rows"], _LOCAL_BLOCKS)
    level = np.sqrt(np.maximum(np.abs(local) ** 2, least) + 1e-9)
    return local, window_sums(blocks["sum"] / level, _OWN_PHASE_BLOCKS), np.abs(local) ** 2 > least


def _direct_parts(blocks: Array, run: range, order: int) -> list[range]:
    """Without the stretches whose phase leaves the trajectory's: those came round a corner or off a wall."""
    local, slow, is_clear = _local_and_slow(blocks[run], order)
    has_turned = is_clear & (np.abs(np.angle(local * slow.conj())) > _ECHO_RAD * order)
    if not has_turned.any():
        return [run]
    is_direct = window_sums(has_turned, _LOCAL_BLOCKS) == 0
    edges = np.flatnonzero(np.diff(is_direct, prepend=False, append=False)).reshape(-1, 2)
    return [run[start:stop] for start, stop in edges if stop - start >= _OWN_PHASE_BLOCKS]


def _own_phase(blocks: Array, order: int) -> tuple[Floats, Bools]:
    """A channel's slow phase at each block, and where a cycle may have slipped unseen."""
    local, slow, is_clear = _local_and_slow(blocks, order)
    may_slip = order**2 * blocks["phase_variance_rad2"] > _SLIP_VARIANCE_RAD2
    if order > 1:  # a squared signal that fades or turns may come back half a cycle off
        may_slip |= ~is_clear | (np.abs(np.angle(local * slow.conj())) > _ECHO_RAD)
    return np.unwrap(np.angle(slow)) / order, may_slip


def fitted_in(held: Sequence[Track], guided: Sequence[GuidedTrack]) -> list[Track]:
    """A guided track joins up the loops' short tracks, and yields to long ones and to those that outlast it.

    A long track has averaged its noise already, and would only gain the echoes that come with a shadow.
    """
    tracks = list(held)
    for track in guided:
        rivals = {
            other: (other.start_s, other.stop_s)
            for other in tracks
            if (other.satellite, other.signal) == (track.satellite, track.signal) and len(other.record)
        }
        kept = sorted(
            (start_s, stop_s)
            for start_s, stop_s in rivals.values()
            if stop_s - start_s > _LONG_S
            or start_s < track.start_s - _EDGE_S
            or stop_s > track.stop_s + _EDGE_S
        )
        edges_s = np.clip(
            [-math.inf, *(s for span_s in kept for s in span_s), math.inf], track.start_s, track.stop_s
        )
        for first_s, last_s in edges_s.reshape(-1, 2):
            inside = [
                o for o, span_s in rivals.items() if span_s not in kept and first_s < sum(span_s) / 2 < last_s
            ]
            longest_s = max((other.stop_s - other.start_s for other in inside), default=0.0)
            if last_s - first_s > longest_s + (_SHORTEST_S if rivals else 0):
                part = track.part(track.row_at(first_s), track.row_at(last_s))
                if last_s < track.stop_s - STEP_S:
                    part = replace(part, ending=Ending.FADED, ended_s=part.stop_s)
                tracks = [other for other in tracks if other not in inside] + [part]
    return tracks
