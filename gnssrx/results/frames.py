"""The frames of the navigation messages. They are decoded again from the tracks, so nothing is stored."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gnssrx.arrays import Table
from gnssrx.gps_time import WEEK_S
from gnssrx.navigation import messages
from gnssrx.navigation.frames import Frame
from gnssrx.results.reopening import reopen
from gnssrx.results.tracks import StoredTrack
from gnssrx.smoothing.code_aided import symbol_llr
from gnssrx.smoothing.windows import read_window

_COLUMNS = {
    "capture_s": float,
    "gps_tow_s": float,
    "sat": str,
    "signal": str,
    "kind": str,
    "passed": bool,
    "bits": object,
}


def frames_table(tracks: Sequence[StoredTrack], observables: Table) -> Table:
    rows = sorted(row for track in tracks for row in _rows(track, observables))
    return {
        name: np.array([row[at] for row in rows], kind) for at, (name, kind) in enumerate(_COLUMNS.items())
    }


def _rows(track: StoredTrack, observables: Table) -> Iterator[tuple[Any, ...]]:
    if not len(track.lock) or not (tracked := reopen([track])[0]).synchronised:
        return  # frames need the symbols' numbers
    signal, first, window = (
        tracked.signal,
        tracked.first_symbol,
        read_window(tracked, 0, len(track.record), None),
    )
    cycles = track.carrier["smoothed_phase_cycles"]
    cycles = np.where(np.isnan(cycles), track.carrier["forward_phase_cycles"], cycles)
    llr = symbol_llr(window, math.tau * (cycles - window.line_cycles))
    if not (frames := list(messages.decode(signal, tracked.satellite, llr, first).frames)):
        return
    length = round(messages.MESSAGES[signal.message_name].FRAME_S / signal.symbol_s)
    slots = range(first + (frames[0].first_symbol - first) % length, first + len(llr) - length + 1, length)
    frames += [Frame(slot, length, "", b"") for slot in set(slots) - {one.first_symbol for one in frames}]

    middles_s = window.time_s
    epochs = (observables["sat"] == track.sat) & (observables["signal"] == track.signal)
    epochs &= (observables["capture_s"] >= middles_s[0]) & (observables["capture_s"] <= middles_s[-1])
    leads_s = (observables["gps_tow_s"] - observables["capture_s"])[epochs]
    lead_s = next(iter(leads_s[np.isfinite(leads_s)]), np.nan)
    for frame in frames:
        row = np.clip(frame.first_symbol - first, 0, len(llr) - 1)  # a frame may begin before its track
        capture_s = middles_s[row] + (frame.first_symbol - first - row - 0.5) * signal.symbol_s
        sent_s = (
            np.round(capture_s + lead_s) % WEEK_S
        )  # a frame starts on a second, and flies for under 0.15 s
        bits = (frame.bit_array + ord("0")).tobytes().decode()
        yield capture_s, sent_s, track.sat, track.signal, frame.kind, bool(bits), bits
