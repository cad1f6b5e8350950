"""What a stored track must carry for it to be estimated again, and how it becomes a `Track` once more."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np

from gnssrx.arrays import Array
from gnssrx.errors import UsageError
from gnssrx.signals import Satellite, signal_named
from gnssrx.signals.passband import Passband
from gnssrx.signals.response import DATA, PILOT, response_of
from gnssrx.tracking.record import Ending, Track

if TYPE_CHECKING:
    from gnssrx.results.tracks import StoredTrack

LOCK = np.dtype(
    [("first_symbol", np.int64), ("synchronised", np.bool_), ("ended_s", np.float64), ("rate_hz", np.float64)]
)
_PASSBAND = np.dtype([(field.name, np.float64) for field in fields(Passband)])
_NOISE_ROWS = 20_000  # of each track: they give the slopes' noise to 1%


def lock_row(track: Track) -> Array:
    ended_s = math.nan if track.ended_s is None else track.ended_s
    return np.array([(track.first_symbol, track.synchronised, ended_s, track.rate_hz)], LOCK)


def passband_rows(passband: Passband) -> Array:
    """A row for each frequency. A value that all share is repeated."""
    rows = np.empty(len(passband.offset_hz), _PASSBAND)
    for field in fields(Passband):
        rows[field.name] = getattr(passband, field.name)
    return rows


def can_be_timed(stored: Iterable["StoredTrack"]) -> bool:
    """The first release did not store where a track lies in its secondary code, and so in its message."""
    return all(len(one.lock) for one in stored)


def reopen(stored: Sequence["StoredTrack"]) -> list[Track]:
    """Tracks of the first release come back unsynchronised, so their data symbols count as unknown."""
    passbands: dict[bytes, Passband] = {}
    guessed = _passband_by_noise(old) if (old := [one for one in stored if not len(one.lock)]) else None
    tracks = []
    for one in stored:
        satellite, signal = Satellite.parse(one.sat), signal_named(one.signal)
        if guessed and not len(one.lock):
            response = response_of(signal, guessed)
            tracks.append(
                Track(satellite, response, _rate_hz(one), 0, False, one.record, Ending.END_OF_CAPTURE)
            )
            continue
        rows = one.passband[:]
        values: list[Any] = [rows[f.name][0] if f.type is float else rows[f.name] for f in fields(Passband)]
        response = response_of(signal, passbands.setdefault(rows.tobytes(), Passband(*values)))
        ((first_symbol, synchronised, ended_s, rate_hz),) = one.lock[:].tolist()
        ending = Ending(one.ending), None if math.isnan(ended_s) else ended_s
        described = satellite, response, rate_hz, first_symbol, synchronised, one.record, *ending
        tracks.append(Track(*described, guide=one.guide if len(one.guide) else None))
    return tracks


def _rate_hz(stored: "StoredTrack") -> float:
    last = stored.record[-1:]
    return float((last["middle_sample"] + last["middle_fraction"])[0] / stored.carrier[-1:]["capture_s"][0])


def _passband_by_noise(stored: Sequence["StoredTrack"]) -> Passband:
    """The flat passband that would put as much noise on the slopes as the longest records show."""
    longest = max(stored, key=lambda one: len(one.record))
    if not {"data_slope", "middle_sample"} <= set(longest.record.dtype.names or ()):
        raise UsageError("These tracks hold no correlation record. Pass those of gnssrx.run or gnssrx.track.")
    signal = signal_named(longest.signal)
    role, name = (PILOT, "pilot_slope") if longest.record[:1]["pilot"][0] else (DATA, "data_slope")
    slopes = np.concatenate(
        [one.record[:_NOISE_ROWS][name] for one in stored if one.signal == longest.signal]
    )
    noise_per_m2 = 2 * float(np.var(slopes.imag))

    def flat(edge_hz: float) -> Passband:
        return Passband(np.linspace(0, edge_hz, 64), np.ones(64), np.ones(64), 1.0)

    edges_hz = np.linspace(signal.chip_rate_hz / 2, _rate_hz(longest) / 2, 12)
    noises_per_m2 = [response_of(signal, flat(edge_hz)).slope_noise_per_m2[role] for edge_hz in edges_hz]
    return flat(float(np.interp(noise_per_m2, noises_per_m2, edges_hz)))
