"""A channel's estimates over time, thinned to what a plot can show."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from gnssrx.arrays import Array, Bools, Floats, Rows, Table
from gnssrx.errors import UsageError

if TYPE_CHECKING:
    from gnssrx.results.folder import Results

_POINTS = 400
_ROWS_AT_ONCE = 1 << 15
_TRUE_ERROR_POINTS, _LEAST_EPOCHS = 12, 5


@dataclass(frozen=True, slots=True)
class History:
    """`carrier` and `delay` have the fields of a stored track, and a row of NaN wherever lock was lost."""

    sat: str
    span_s: tuple[float, float]
    carrier: Array
    delay: Array
    # By the name of the error's column: times, and the RMS around each.
    true_errors: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)


def choose_channel(results: "Results", sat: str | None, signal: str | None) -> tuple[str, str]:
    """The first tracked channel that fits what was named."""
    tracked = list(dict.fromkeys((track.sat, track.signal) for track in results.tracks))
    for channel in tracked:
        if (sat or channel[0]).upper() == channel[0] and (signal or channel[1]).upper() == channel[1]:
            return channel
    if not tracked:
        raise UsageError("These results hold no track: nothing was tracked, or tracking.nc is missing.")
    wanted, choices = " ".join(filter(None, (sat, signal))), ", ".join(map(" ".join, tracked))
    raise UsageError(f"{wanted} was not tracked. Choose from {choices}.")


def rows_of_channel(observables: Table, sat: str, signal: str) -> Bools:
    return (observables["sat"] == sat) & (observables["signal"] == signal)


def capture_span_s(results: "Results") -> tuple[float, float]:
    return 0.0, results.summary["capture"]["duration_s"] or 1.0


def read_history(results: "Results", sat: str, signal: str) -> History:
    tracks = [track for track in results.tracks if (track.sat, track.signal) == (sat, signal)]
    observables = results.observables
    own = rows_of_channel(observables, sat, signal)
    return History(
        sat,
        capture_span_s(results),
        _joined([track.carrier for track in tracks]),
        _joined([track.delay for track in tracks]),
        {
            name: _running_rms(observables["capture_s"][own], column[own])
            for name, column in observables.items()
            if name.startswith("true_")
        },
    )


def _joined(parts: Sequence[Rows]) -> Array:
    step = max(math.ceil(sum(map(len, parts)) / _POINTS), 1)
    stride = step * max(_ROWS_AT_ONCE // step, 1)
    pieces = []
    for rows in parts:
        # A copy, since a view would keep the whole slice that it was taken from.
        pieces += [rows[start : start + stride : step].copy() for start in range(0, len(rows), stride)]
        pieces.append(np.full(1, np.nan, rows.dtype))
    return np.concatenate(pieces)


def _running_rms(capture_s: Floats, errors: Floats) -> tuple[Floats, Floats]:
    known = np.flatnonzero(np.isfinite(errors))
    count = min(max(len(known) // _LEAST_EPOCHS, 1), _TRUE_ERROR_POINTS)
    groups = np.array_split(known, count) if len(known) else []
    return np.array([capture_s[g].mean() for g in groups]), np.array([rms(errors[g]) for g in groups])


def rms(values: Floats) -> float:
    """Of those that are known; NaN if none is."""
    known = values[np.isfinite(values)]
    return math.sqrt(np.mean(known**2)) if len(known) else math.nan
